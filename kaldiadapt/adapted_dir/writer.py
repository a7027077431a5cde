"""Writing an adapted dir from what the jobs of any method found."""

import dataclasses
import itertools
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from kaldiadapt import __version__
from kaldiadapt.adapted_dir.models import search_with, start_source
from kaldiadapt.adapted_dir.reader import (
    CLASS_TRANSFORMS,
    MANIFEST,
    MANIFEST_KIND,
    MODEL_TRANSFORMS,
    SHARED,
    START,
    Adaptation,
    KaldiTransforms,
    opened,
)
from kaldiadapt.adapted_dir.results import ModelSpec, SpeakerResult, StageResult
from kaldiadapt.adapted_dir.state import STATE_KIND
from kaldiadapt.adapted_dir.stock_script import write_kaldi_script
from kaldiadapt.adapted_dir.word_counts import WordCounts
from kaldiadapt.arrays import Array
from kaldiadapt.errors import log
from kaldiadapt.io.bundles import Bundle, write_bundle
from kaldiadapt.io.expdir import EXP_FILES, write_system
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.models import emit_gmm
from kaldiadapt.io.records import write_record
from kaldiadapt.io.regtrees import emit_class_transforms, emit_regtree
from kaldiadapt.io.tables import numbered_files, write_archive
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.io.tokens import encode
from kaldiadapt.methods.report import Report
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import FeatureTransforms
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import Untranscribed
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import chunks

_PLAIN_TRANSFORMS = "trans.1"
_UNIT_MEGABYTES = 25


def _write_transforms(
    folder: Path, name: str, system: System, tree: RegressionTree | None, keyed: Iterable[tuple[str, FeatureTransforms]]
) -> None:
    dim = system.gmm.dim
    if tree is not None:
        (folder / "regtree").write_bytes(encode((tree, system.gmm.offsets), emit_regtree))
        entries = ((key, encode(one.as_classes(dim, tree.num_leaves), emit_class_transforms)) for key, one in keyed)
        write_archive(folder / CLASS_TRANSFORMS, entries)
        return
    write_archive(folder / name, ((key, encode_matrix(one.as_classes(dim, 1).matrices[0])) for key, one in keyed))
    if name == _PLAIN_TRANSFORMS:
        write_text(folder / "num_jobs", "1\n")


def _copy_start(start: Adaptation | KaldiTransforms, target: Path) -> None:
    """What its models are expanded from, so that the result does not depend on the user's folder."""
    names = [MANIFEST, SHARED, START, "state", "regtree", CLASS_TRANSFORMS, MODEL_TRANSFORMS]
    names = names if isinstance(start, Adaptation) else []
    paths = [start.folder / name for name in [*names, *(EXP_FILES if start.kind == "system" else ())]]
    target.mkdir()
    for path in filter(Path.exists, [*paths, *numbered_files(start.folder, "trans")]):
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file():
                copy = target / file.relative_to(start.folder)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)


def expand(inputs: Inputs, keys: list[str], folder: Path) -> dict[str, Array]:
    return {key: np.frombuffer(encode(opened(inputs, folder).model(key).gmm, emit_gmm), np.uint8) for key in keys}


def _write_models(runner: Runner, keys: list[str]) -> None:
    """An archive while that is small. Beyond, and for an MFA model, each entry is a pipe that expands the state."""
    inputs, out, gmm = runner.inputs, runner.out, runner.inputs.system.gmm
    megabytes = gmm.num_gauss * (2 * gmm.dim + 2) * 4e-6
    if len(keys) * megabytes > inputs.settings.output.max_archive_megabytes or inputs.paths.archive:
        # The script for stock Kaldi sets the variable, so that the folder can be moved.
        export = shlex.join([sys.executable, "-m", "kaldiadapt", "export", "--quiet", "--"])
        start = f'd={shlex.quote(str(out.path))}; {export} "${{KALDIADAPT_ADAPTED:-$d}}"'
        write_rows(out.staging / "models.scp", ((key, start, shlex.quote(key), "- |") for key in keys))
        return
    step = runner.run("models", expand, chunks(keys, max(min(int(_UNIT_MEGABYTES / megabytes), 5), 1)), out.staging)
    entries = ((key, encoded.tobytes()) for part in step for key, encoded in part.items())
    offsets = write_archive(out.staging / "models.ark", entries)
    write_rows(out.staging / "models.scp", ((key, f"{out.path / 'models.ark'}:{at}") for key, at in offsets.items()))


def _write_reports(folder: Path, method: str, reports: dict[str, Report]) -> None:
    rows = ((key, report.frames, report.choice, report.gain_per_frame) for key, report in reports.items())
    write_rows(folder / "speakers.tsv", [("speaker", "frames", "choice", "gain_per_frame"), *rows], "\t")
    nodes = [(key, node) for key, report in reports.items() for node in report.cut or ()]
    if nodes:
        cuts = [(key, node.node, node.depth, node.leaves, node.frames, node.form) for key, node in nodes]
        write_rows(folder / "cuts.tsv", [("speaker", "node", "depth", "leaves", "frames", "form"), *cuts], "\t")
    unchanged = [key for key, report in reports.items() if not report.changed]
    if unchanged:
        message = "%s changed nothing for %d of %d, such as '%s': their speech does not support a change"
        log.warning(message, method, len(unchanged), len(reports), unchanged[0])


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

    def add(self, result: SpeakerResult, per: str, state: int | None) -> None:
        self.specs |= {key: replace(spec, state=state) for key, spec in result.specs.items()}
        self.reports[result.key], model = result.report, result.model or result.key
        if per == "corpus":
            self.default = model
        else:
            (self.utt2model if per == "utterance" else self.spk2model)[result.key] = model
        self.utt2model |= result.utt2model

    def inherit(self, start: Adaptation | KaldiTransforms) -> dict[str, str]:
        """Speakers whom this stage has not met keep the start's model. Returns its key there, by its key here."""
        speakers = {name: key for name, key in start.spk2model.items() if name not in self.spk2model}
        keys = {key: f"{START}/{key}" for key in [*speakers.values(), start.default] if key is not None}
        self.spk2model |= {name: keys[key] for name, key in speakers.items()}
        self.default = keys.get(start.default or "")
        for key, own in keys.items():
            spec = start.specs[key]
            self.specs[own] = ModelSpec(unchanged=True, start=None if spec.unchanged and not spec.start else key)
        return {own: key for key, own in keys.items()}


def _write_manifest(inputs: Inputs, folder: Path, stage: StageResult, kind: str, index: _Index) -> None:
    system, start = inputs.system, start_source(inputs)
    manifest = {
        "version": __version__,
        "method": stage.method,
        "stages": [*(start.stages if start else ()), stage.method],
        "kind": kind,
        "stage_kind": stage.kind,
        "per": inputs.plan.per,
        "default": index.default,
        "base": {
            "name": system.name,
            "fingerprint": system.fingerprint,
            "silence_phones": sorted(system.silence_phones),
        },
        "online": inputs.plan.online,
        "acoustic_scale": stage.acwt or (start.acwt if start else None),
        "speakers_found": inputs.paths.speakers is not None,
        "settings": dataclasses.asdict(inputs.settings),
        "models": {key: index.specs[key].plain() for key in sorted(index.specs)},
        "spk2model": dict(sorted(index.spk2model.items())),
        "utt2model": dict(sorted(index.utt2model.items())),
        "speakers": {key: index.reports[key].plain() for key in sorted(index.reports)},
    }
    write_record(folder / MANIFEST, MANIFEST_KIND, manifest)


def _with_states_written(results: Iterable[SpeakerResult], folder: Path) -> Iterator[tuple[int, SpeakerResult]]:
    """Each with the number of its file. One is written while the next is read."""
    with ThreadPoolExecutor(1) as writer:
        written = writer.submit(lambda: None)
        for number, result in enumerate(results):
            if result.state:
                folder.mkdir(exist_ok=True)
                written.result()
                written = writer.submit(
                    write_bundle, folder / f"{number}.npz", STATE_KIND, Bundle({}, result.state), durable=False
                )
            yield number, result
        written.result()


def write_stage(runner: Runner, stage: StageResult, notes: Notes, *, stands_alone: bool = True) -> None:
    """Write what our own commands read of an adapted dir.

    Unless it stands alone, the folder is also a decode or alignment dir, where trans.N means something else.
    """
    inputs, folder, index, start = runner.inputs, runner.out.staging, _Index(), start_source(runner.inputs)
    # Speakers often enrol with the same prompts, whose words would look common.
    words = WordCounts(is_pooled=not inputs.plan.independent and isinstance(inputs, Untranscribed))
    tree = stage.shared.regtrees[inputs.settings.mdl.leaves] if stage.kind == "regtree" else None
    has_transforms = stage.kind == "transform"
    owners: dict[str, str] = {}  # one speaker for each model, since several may share it
    for number, result in _with_states_written(stage.speakers, folder / "state"):
        notes.take([result.notes])
        owners |= dict.fromkeys(result.specs, result.key)
        index.add(result, inputs.plan.per, number if result.state else None)
        tree, has_transforms = tree or result.transforms.regtree, has_transforms or bool(result.transforms)
        if result.words:
            words.by_key[result.key] = dict(sorted(result.words.items()))
            words.recognised.update(result.recognised)
    if inputs.paths.data:
        notes.account_for(inputs.data)
    inherited = index.inherit(start) if start and inputs.plan.per != "corpus" else {}
    has_models = stage.kind == "models"
    if start and any(spec.start for spec in index.specs.values()):
        _copy_start(start, folder / START)
        tree, has_models = tree or start.regtree, has_models or start.kind not in ("transform", "regtree")
    kind = "+".join(["models"] * has_models + ["regtree"] * (tree is not None)) or "transform"
    (start.words if start and not words.by_key else words).write(folder)
    _write_manifest(inputs, folder, stage, "system" if stage.kind == "system" else kind, index)
    write_bundle(folder / SHARED, STATE_KIND, stage.shared.to_bundle())
    reports = dict(sorted(index.reports.items()))
    _write_reports(folder, stage.method, reports)
    _write_profiles(folder, inputs.plan.per, reports)
    if stage.kind != "system" and (tree is not None or has_transforms or inherited):
        own = ((key, one.transforms) for one in stage.speakers for key in sorted(one.specs) if owners[key] == one.key)
        others = ((key, start.model(there).transforms) for key, there in inherited.items() if start)
        name = _PLAIN_TRANSFORMS if stands_alone else MODEL_TRANSFORMS
        _write_transforms(folder, name, inputs.system, tree, itertools.chain(own, others))


def write_for_kaldi(runner: Runner, *, stands_alone: bool = True) -> None:
    """After the last `write_stage`: the base system, the expanded models, and the script that decodes with them."""
    inputs, folder = runner.inputs, runner.out.staging
    result = opened(inputs, folder)
    inputs.copy_structure(folder / "base")
    write_system(folder / "base", inputs.system)
    if result.kind == "system":
        return
    write_rows(folder / "spk2model", result.spk2model.items())
    write_rows(folder / "utt2model", result.utt2model.items())
    if "models" in result.kind:
        _write_models(runner, list(result.specs))
    write_rows(folder / "unchanged", ([key] for key, spec in result.specs.items() if spec.unchanged and not spec.start))
    transforms = _PLAIN_TRANSFORMS if stands_alone else MODEL_TRANSFORMS
    write_kaldi_script(
        folder,
        result.kind,
        inputs.system,
        search_with(inputs, result),
        result.default,
        transforms,
        has_own_speakers=bool(inputs.paths.speakers) and result.per != "corpus",
    )
