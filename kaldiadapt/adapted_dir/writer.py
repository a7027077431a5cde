"""Writing an adapted dir from what the jobs of any method found."""

import dataclasses
import shlex
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from kaldiadapt.adapted_dir.reader import MANIFEST, MANIFEST_KIND, MODEL_TRANSFORMS, SHARED, opened
from kaldiadapt.adapted_dir.results import ModelSpec, SpeakerResult, StageResult
from kaldiadapt.adapted_dir.state import STATE_KIND
from kaldiadapt.adapted_dir.stock_script import write_kaldi_script
from kaldiadapt.adapted_dir.word_counts import WordCounts
from kaldiadapt.arrays import Array
from kaldiadapt.errors import log
from kaldiadapt.io.bundles import Bundle, write_bundle
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.models import emit_gmm
from kaldiadapt.io.records import write_record
from kaldiadapt.io.regtrees import emit_class_transforms, emit_regtree
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.io.tokens import encode
from kaldiadapt.methods.report import Report
from kaldiadapt.model.transforms import ClassTransforms, identity
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import Untranscribed
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import chunks

_PLAIN_TRANSFORMS = "trans.1"
_UNIT_MEGABYTES = 25


def _write_transforms(inputs: Inputs, folder: Path, findings: StageResult, name: str) -> None:
    system, unchanged = inputs.system, identity(inputs.system.gmm.dim)
    keyed = ((key, finding) for finding in findings.speakers for key in sorted(finding.specs))
    if findings.kind == "regtree":
        (tree,) = findings.shared.regtrees.values()
        (folder / "regtree").write_bytes(encode((tree, system.gmm.offsets), emit_regtree))
        nothing = ClassTransforms(unchanged[None], np.zeros(tree.num_leaves, np.int64))
        entries = ((key, encode(one.class_transforms or nothing, emit_class_transforms)) for key, one in keyed)
        write_archive(folder / "regtree_trans.ark", entries)
    elif findings.kind == "transform" or any(finding.transform is not None for finding in findings.speakers):
        entries = ((key, encode_matrix(unchanged if one.transform is None else one.transform)) for key, one in keyed)
        write_archive(folder / name, entries)
        if name == _PLAIN_TRANSFORMS:
            write_text(folder / "num_jobs", "1\n")


def expand(inputs: Inputs, keys: list[str], folder: Path) -> dict[str, Array]:
    return {key: np.frombuffer(encode(opened(inputs, folder).model(key).gmm, emit_gmm), np.uint8) for key in keys}


def _write_models(runner: Runner, keys: list[str]) -> None:
    """An archive while that is small. Beyond, each entry is a pipe that expands the compact state."""
    inputs, out, gmm = runner.inputs, runner.out, runner.inputs.system.gmm
    megabytes = gmm.num_gauss * (2 * gmm.dim + 2) * 4e-6
    if len(keys) * megabytes > inputs.settings.output.max_archive_megabytes:
        start = [sys.executable, "-m", "kaldiadapt", "export", "--quiet", "--", str(out.path)]
        write_rows(out.staging / "models.scp", ((key, shlex.join([*start, key, "-"]), "|") for key in keys))
        return
    step = runner.run("models", expand, chunks(keys, max(min(int(_UNIT_MEGABYTES / megabytes), 5), 1)), out.staging)
    entries = ((key, encoded.tobytes()) for part in step for key, encoded in part.items())
    offsets = write_archive(out.staging / "models.ark", entries)
    write_rows(out.staging / "models.scp", ((key, f"{out.path / 'models.ark'}:{at}") for key, at in offsets.items()))


def _write_reports(folder: Path, reports: dict[str, Report]) -> None:
    rows = ((key, report.frames, report.choice, report.gain_per_frame) for key, report in reports.items())
    write_rows(folder / "speakers.tsv", [("speaker", "frames", "choice", "gain_per_frame"), *rows], "\t")
    nodes = [(key, node) for key, report in reports.items() for node in report.cut or ()]
    if nodes:
        cuts = [(key, node.node, node.depth, node.leaves, node.frames, node.form) for key, node in nodes]
        write_rows(folder / "cuts.tsv", [("speaker", "node", "depth", "leaves", "frames", "form"), *cuts], "\t")
    unchanged = [key for key, report in reports.items() if not report.changed]
    if unchanged:
        message = "Adaptation changed nothing for %d of %d, such as '%s': their speech does not support a change"
        log.warning(message, len(unchanged), len(reports), unchanged[0])


def _write_profiles(folder: Path, per: str, reports: dict[str, Report]) -> None:
    """Kaldi's factor warps the speaker's features towards the model, and ours the model towards the speaker."""
    profiles = {key: report.profile for key, report in reports.items() if report.profile is not None}
    if profiles:
        dimensions = sorted({name for profile in profiles.values() for name in profile}, reverse=True)
        rows = ((key, *(profile.get(name, "") for name in dimensions)) for key, profile in profiles.items())
        write_rows(folder / "profiles.tsv", [("speaker", *dimensions), *rows], "\t")
        warps = ((key, f"{1 / profile.get('warp', 1):.4f}") for key, profile in profiles.items())
        write_rows(folder / ("utt2warp" if per == "utterance" else "spk2warp"), warps)


@dataclass
class _Index:
    """Which model is whose."""

    specs: dict[str, ModelSpec] = field(default_factory=dict)
    reports: dict[str, Report] = field(default_factory=dict)
    spk2model: dict[str, str] = field(default_factory=dict)
    utt2model: dict[str, str] = field(default_factory=dict)
    default: str | None = None

    def add(self, finding: SpeakerResult, per: str, state: int | None) -> None:
        self.specs |= {key: replace(spec, state=state) for key, spec in finding.specs.items()}
        self.reports[finding.key], model = finding.report, finding.model or finding.key
        if per == "corpus":
            self.default = model
        else:
            (self.utt2model if per == "utterance" else self.spk2model)[finding.key] = model
        self.utt2model |= finding.utt2model


def _write_manifest(inputs: Inputs, folder: Path, findings: StageResult, index: _Index) -> None:
    system = inputs.system
    manifest = {
        "method": findings.method,
        "kind": findings.kind,
        "per": inputs.plan.per,
        "default": index.default,
        "base": {
            "name": system.name,
            "fingerprint": system.fingerprint,
            "silence_phones": sorted(system.silence_phones),
        },
        "online": inputs.plan.online,
        "settings": dataclasses.asdict(inputs.settings),
        "models": {key: index.specs[key].plain() for key in sorted(index.specs)},
        "spk2model": dict(sorted(index.spk2model.items())),
        "utt2model": dict(sorted(index.utt2model.items())),
        "speakers": {key: index.reports[key].plain() for key in sorted(index.reports)},
    }
    write_record(folder / MANIFEST, MANIFEST_KIND, manifest)


def write_adaptation(runner: Runner, findings: StageResult, notes: Notes, *, stands_alone: bool = True) -> None:
    """Unless it stands alone, the folder is also a decode or alignment dir, where trans.N means something else."""
    inputs, folder, system, index = runner.inputs, runner.out.staging, runner.inputs.system, _Index()
    transforms = _PLAIN_TRANSFORMS if stands_alone else MODEL_TRANSFORMS
    # Speakers often enrol with the same prompts, whose words would look common.
    words = WordCounts(is_pooled=not inputs.plan.independent and isinstance(inputs, Untranscribed))
    for number, finding in enumerate(findings.speakers):
        notes.take([finding.notes])
        if finding.state:
            (folder / "state").mkdir(exist_ok=True)
            write_bundle(folder / "state" / f"{number}.npz", STATE_KIND, Bundle({}, finding.state), durable=False)
        index.add(finding, inputs.plan.per, number if finding.state else None)
        if finding.words:
            words.by_key[finding.key] = dict(sorted(finding.words.items()))
            words.recognised.update(finding.recognised)
    if inputs.paths.data:
        notes.account_for(inputs.data)
    words.write(folder)
    _write_manifest(inputs, folder, findings, index)
    write_bundle(folder / SHARED, STATE_KIND, findings.shared.to_bundle())
    copy_structure(inputs.exp, folder / "base")
    write_system(folder / "base", system)
    reports = dict(sorted(index.reports.items()))
    _write_reports(folder, reports)
    _write_profiles(folder, inputs.plan.per, reports)
    if findings.kind != "system":
        write_rows(folder / "spk2model", sorted(index.spk2model.items()))
        write_rows(folder / "utt2model", sorted(index.utt2model.items()))
        _write_transforms(inputs, folder, findings, transforms)
        if findings.kind == "models":
            _write_models(runner, sorted(index.specs))
        write_rows(folder / "unchanged", ([key] for key in sorted(index.specs) if index.specs[key].unchanged))
        write_kaldi_script(folder, findings.kind, system, inputs.search, index.default, transforms)
