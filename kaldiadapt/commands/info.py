"""The info command."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from kaldiadapt.adapted_dir.reader import MANIFEST, Adaptation
from kaldiadapt.io.expdir import read_system
from kaldiadapt.io.labels import label_files
from kaldiadapt.io.models import parse_model
from kaldiadapt.io.regtrees import parse_regtree
from kaldiadapt.io.tokens import Reader, read_object
from kaldiadapt.io.trees import parse_tree
from kaldiadapt.mfa.archive import Archive, is_archive
from kaldiadapt.mfa.conversion import unpack
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.request import PathArg, existing


def _of_model(model: AcousticModel) -> dict[str, Any]:
    gmm, transitions = model.gmm, model.transitions
    sizes = {"pdfs": gmm.num_pdfs, "gaussians": gmm.num_gauss, "dimension": gmm.dim}
    return sizes | {"phones": len(transitions.topology.entry_of_phone), "transition_ids": transitions.num_ids}


def _of_file(reader: Reader) -> dict[str, Any]:
    if reader.peek() == "ContextDependency":
        tree = parse_tree(reader)
        return {"kind": "tree", "pdfs": tree.num_pdfs, "context_width": tree.width, "central_position": tree.centre}
    if reader.peek() == "<REGTREE>":
        regtree, _ = parse_regtree(reader)
        return {"kind": "regression tree", "leaves": regtree.num_leaves, "gaussians": len(regtree.leaf_of_gauss)}
    return {"kind": "model"} | _of_model(parse_model(reader))


def _of_exp(folder: Path) -> dict[str, Any]:
    system = read_system(folder)
    return {
        "kind": "exp dir",
        **_of_model(system.unadapted),
        "features": "deltas" if system.pipeline.matrix is None else "lda",
        "stored_dimension": system.pipeline.stored_dim(system.gmm.dim),
        "sat": system.is_sat,
        "has_alignments": bool(label_files(folder)),
        "fingerprint": system.fingerprint,
    }


def info(path: PathArg) -> dict[str, Any]:
    """Facts about a model, tree, regression tree, exp dir or adapted dir, as plain data."""
    target = existing(path, "path")
    if is_archive(target):
        with tempfile.TemporaryDirectory(prefix="kaldiadapt-") as folder:
            facts = _of_exp(unpack(target, Path(folder)))
        return facts | {"kind": "MFA model", "mfa_version": str(Archive(target).meta.get("version", "unknown"))}
    if target.is_file():
        return read_object(target, _of_file)
    facts = _of_exp(target) if (target / "final.mdl").exists() or not (target / MANIFEST).exists() else {}
    if (target / MANIFEST).exists():
        adaptation = Adaptation(target)
        choices = Counter(str(report.get("choice")) for report in adaptation.reports.values())
        facts |= {
            "kind": "adapted dir",
            "method": adaptation.method,
            "stages": ",".join(adaptation.stages),
            "per": adaptation.per,
            "online": adaptation.is_online,
        }
        facts |= {"base_model": adaptation.record["base"]["name"], "adapted": len(adaptation.reports)}
        facts["choices"] = "; ".join(f"{choice} ({count})" for choice, count in choices.most_common(10))
        facts["speakers"] = adaptation.reports
    return facts
