"""Writing an adapted dir from what the jobs of any method found."""

import dataclasses
import shlex
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kaldiadapt.io.bundles import Bundle, write_bundle
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.models import emit_gmm
from kaldiadapt.io.records import write_record
from kaldiadapt.io.regtrees import emit_class_transforms, emit_regtree
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.io.tokens import encode
from kaldiadapt.methods.statistics import under
from kaldiadapt.model.transforms import ClassTransforms, identity
from kaldiadapt.stages.adaptation import MANIFEST, MANIFEST_KIND, SHARED, STATE_KIND, opened
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.jobs import Runner, Step, chunks
from kaldiadapt.stages.kaldi_script import write_kaldi_script
from kaldiadapt.stages.notes import Notes
from kaldiadapt.stages.output import log

_COLUMNS = ("frames", "choice", "gain_per_frame")


@dataclass
class Findings:
    """Each bundle is one speaker's.

    Its meta has the notes, `key`, `report`, `models` (key: spec), and perhaps `model`, `utt2model` and `hyps`.
    Its arrays are `state.*`, and `transform.N` or `matrices.N` and `classes.N` for its N-th model.
    """

    method: str
    kind: str
    speakers: Step | list[Bundle]
    shared: Bundle = field(default_factory=Bundle)


def _keyed_arrays(speakers: Iterable[Bundle], *names: str) -> Iterator[tuple[str, list[Any]]]:
    for bundle in speakers:
        for index, key in enumerate(sorted(bundle.meta["models"])):
            yield key, [bundle.arrays.get(f"{name}.{index}") for name in names]


def _write_transforms(context: Context, folder: Path, findings: Findings) -> None:
    system, unchanged = context.system, identity(context.system.gmm.dim)
    if findings.kind == "regtree":
        tree = system.regtree(context.settings.mdl.leaves)
        (folder / "regtree").write_bytes(encode((tree, system.gmm.offsets), emit_regtree))
        nothing = ClassTransforms(unchanged[None], np.zeros(tree.num_leaves, np.int64))
        pairs = _keyed_arrays(findings.speakers, "matrices", "classes")
        found = ((key, nothing if parts[0] is None else ClassTransforms(*parts)) for key, parts in pairs)
        write_archive(folder / "regtree_trans.ark", ((key, encode(one, emit_class_transforms)) for key, one in found))
    elif findings.kind == "transform" or any("transform.0" in bundle.arrays for bundle in findings.speakers):
        pairs = _keyed_arrays(findings.speakers, "transform")
        write_archive(folder / "trans.1", ((key, encode_matrix(unchanged if m is None else m)) for key, (m,) in pairs))
        write_text(folder / "num_jobs", "1\n")


def expand(context: Context, keys: list[str], folder: str) -> Bundle:
    gmms = (opened(context, folder).model(key).gmm for key in keys)
    return Bundle({}, {str(i): np.frombuffer(encode(gmm, emit_gmm), np.uint8) for i, gmm in enumerate(gmms)})


def _write_models(runner: Runner, keys: list[str]) -> None:
    """An archive while that is small. Beyond, each entry is a pipe that expands the compact state."""
    context, out, gmm = runner.context, runner.out, runner.context.system.gmm
    if len(keys) * gmm.num_gauss * (2 * gmm.dim + 2) * 4e-6 > context.settings.output.max_archive_megabytes:
        start = [sys.executable, "-m", "kaldiadapt", "export", "--quiet", "--", str(out.path)]
        write_rows(out.staging / "models.scp", ((key, shlex.join([*start, key, "-"]), "|") for key in keys))
        return
    units = chunks(keys, 5)
    step = runner.run("models", expand, units, folder=str(out.staging))
    parts = zip(units, step, strict=True)
    entries = ((key, part.arrays[str(i)].tobytes()) for unit, part in parts for i, key in enumerate(unit))
    offsets = write_archive(out.staging / "models.ark", entries)
    write_rows(out.staging / "models.scp", ((key, f"{out.path / 'models.ark'}:{at}") for key, at in offsets.items()))


def _write_reports(folder: Path, reports: dict[str, dict[str, Any]]) -> None:
    rows = ((key, *(report[name] for name in _COLUMNS)) for key, report in reports.items())
    write_rows(folder / "speakers.tsv", [("speaker", *_COLUMNS), *rows], "\t")
    names = ("node", "depth", "leaves", "frames", "form")
    cuts = [(key, *(node[name] for name in names)) for key, report in reports.items() for node in report.get("cut", ())]
    if cuts:
        write_rows(folder / "cuts.tsv", [("speaker", *names), *cuts], "\t")
    profiles = {key: report["profile"] for key, report in reports.items() if "profile" in report}
    if profiles:
        dimensions = sorted({name for profile in profiles.values() for name in profile}, reverse=True)
        rows = ((key, *(profile.get(name, "") for name in dimensions)) for key, profile in profiles.items())
        write_rows(folder / "profiles.tsv", [("speaker", *dimensions), *rows], "\t")
    unchanged = [key for key, report in reports.items() if not report["changed"]]
    if unchanged:
        message = "Adaptation changed nothing for %d of %d, such as '%s': their speech does not support a change"
        log.warning(message, len(unchanged), len(reports), unchanged[0])


def _write_warps(folder: Path, per: str, reports: dict[str, dict[str, Any]]) -> None:
    """Kaldi's factor warps the speaker's features towards the model, and ours the model towards the speaker."""
    warps = [
        (key, f"{1 / report['profile'].get('warp', 1):.4f}") for key, report in reports.items() if "profile" in report
    ]
    if warps:
        write_rows(folder / ("utt2warp" if per == "utterance" else "spk2warp"), warps)


def write_adaptation(runner: Runner, findings: Findings, notes: Notes) -> dict[str, list[int]] | None:
    """Returns the hypotheses, if the method made its own on the way."""
    context, folder, system = runner.context, runner.out.staging, runner.context.system
    per = context.options["per"]
    hyps: dict[str, list[int]] = {}
    tables: dict[str, dict[str, Any]] = {"models": {}, "spk2model": {}, "utt2model": {}, "speakers": {}}
    default = None
    for index, bundle in enumerate(findings.speakers):
        meta, state = bundle.meta, under(bundle.arrays, "state.")
        notes.take([meta])
        if state:
            (folder / "state").mkdir(exist_ok=True)
            write_bundle(folder / "state" / f"{index}.npz", STATE_KIND, Bundle({}, state), durable=False)
        tables["models"] |= {key: spec | ({"state": index} if state else {}) for key, spec in meta["models"].items()}
        tables["speakers"][meta["key"]], model = meta["report"], meta.get("model", meta["key"])
        if per == "corpus":
            default = model
        else:
            tables["utt2model" if per == "utterance" else "spk2model"][meta["key"]] = model
        tables["utt2model"] |= meta.get("utt2model", {})
        hyps |= meta.get("hyps", {})
    tables = {name: dict(sorted(table.items())) for name, table in tables.items()}
    base = {"name": system.name, "fingerprint": system.fingerprint, "silence_phones": sorted(system.silence_phones)}
    manifest = {"method": findings.method, "kind": findings.kind, "per": per, "default": default, "base": base}
    manifest |= {"online": context.options.get("online", False), "settings": dataclasses.asdict(context.settings)}
    write_record(folder / MANIFEST, MANIFEST_KIND, manifest | tables)
    write_bundle(folder / SHARED, STATE_KIND, findings.shared)
    copy_structure(context.paths["exp"], folder / "base")
    write_system(folder / "base", system)
    _write_reports(folder, tables["speakers"])
    _write_warps(folder, per, tables["speakers"])
    if findings.kind != "system":
        for name in ("spk2model", "utt2model"):
            write_rows(folder / name, tables[name].items())
        _write_transforms(context, folder, findings)
        if findings.kind == "models":
            _write_models(runner, list(tables["models"]))
        write_kaldi_script(folder, findings.kind, system.pipeline, context.settings.search, default)
    return hyps or None
