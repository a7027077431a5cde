"""The info command."""

import json
import tempfile
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

from kaldiadapt.adapted_dir.reader import MANIFEST, Adaptation
from kaldiadapt.audio.sound_files import from_sound_files, sound_files
from kaldiadapt.errors import bad_input
from kaldiadapt.io.bundles import damaged_if_odd
from kaldiadapt.io.datadir import SKIPPED, read_utt2spk
from kaldiadapt.io.expdir import read_system
from kaldiadapt.io.fsts import read_fst
from kaldiadapt.io.labels import label_files
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.lexicons import read_lexicon
from kaldiadapt.io.manifests import blamed_on, is_shar, read_cuts, require_lhotse
from kaldiadapt.io.models import parse_model
from kaldiadapt.io.records import read_record
from kaldiadapt.io.regtrees import parse_regtree
from kaldiadapt.io.tables import numbered_files
from kaldiadapt.io.text import read_table, read_text
from kaldiadapt.io.tokens import Reader, read_object
from kaldiadapt.io.trees import parse_tree
from kaldiadapt.mfa.archive import Archive, is_archive
from kaldiadapt.mfa.conversion import unpack
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.output import RECORD, RECORD_KIND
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


def _of_adaptation(folder: Path) -> dict[str, Any]:
    adaptation = Adaptation(folder)
    choices = Counter(str(report.get("choice")) for report in adaptation.reports.values())
    return {
        "kind": "adapted dir",
        "method": adaptation.method,
        "stages": ",".join(adaptation.stages),
        "per": adaptation.per,
        "acoustic_scale": adaptation.acwt or "not chosen",
        "online": adaptation.is_online,
        "base_model": adaptation.record["base"]["name"],
        "adapted": len(adaptation.reports),
        "choices": "; ".join(f"{choice} ({count})" for choice, count in choices.most_common(10)),
        "speakers": adaptation.reports,
    }


def _of_data(folder: Path) -> dict[str, Any]:
    speakers, has_features = read_utt2spk(folder), (folder / "feats.scp").exists()
    facts = {"kind": "data dir", "utterances": len(speakers), "speaker_count": len(set(speakers.values()))}
    return facts | {"has_text": (folder / "text").exists(), "has_features": has_features}


def _of_lang(folder: Path) -> dict[str, Any]:
    lang = Lang(folder)
    facts: dict[str, Any] = {"kind": "lang dir", "words": len(lang.words), "has_grammar": (folder / "G.fst").exists()}
    if (folder / "HCLG.fst").exists():
        graph = read_fst(folder / "HCLG.fst")
        facts = {"kind": "graph dir", "words": len(lang.words), "states": graph.num_states, "arcs": len(graph.arcs)}
    return facts


def _of_decoding(folder: Path) -> dict[str, Any]:
    facts: dict[str, Any] = {"kind": "decode dir", "lattice_files": len(numbered_files(folder, "lat", ".gz"))}
    if (folder / "hyp.txt").exists():
        facts["hypotheses"] = len(read_table(folder / "hyp.txt"))
    return facts | ({"score": read_text(folder / "wer").partition("\n")[0]} if (folder / "wer").exists() else {})


def _of_corpus(folder: Path) -> dict[str, Any]:
    found = from_sound_files(folder, None, needs_text=False).utterances.values()
    facts = {
        "kind": "folder of sound files",
        "utterances": len(found),
        "speaker_count": len({one.speaker for one in found}),
    }
    return facts | {"without_text": sum(one.text is None for one in found)}


def _of_cuts(path: Path) -> dict[str, Any]:
    with blamed_on(path, "Check it with `lhotse validate`"):
        items = read_cuts(path) if path.is_dir() else list(require_lhotse().load_manifest(path))
        seconds = round(sum(item.duration for item in items), 1)
    return {
        "kind": f"lhotse manifest of {type(items[0]).__name__ if items else 'nothing'}",
        "items": len(items),
        "seconds": seconds,
    }


def _of_record(folder: Path) -> dict[str, Any]:
    record = read_record(folder / RECORD, RECORD_KIND)
    with damaged_if_odd(folder / RECORD):
        skipped = len(read_table(folder / SKIPPED)) if (folder / SKIPPED).exists() else 0
        return {"made_by": f"kaldiadapt {record['version']} {record['command']}", "skipped": skipped}


def _of_folder(folder: Path) -> dict[str, Any]:
    """A folder may be several things at once. The last that fits names its kind."""
    views = [
        (RECORD, lambda _: {"kind": "output folder"}),
        ("trans.1", lambda _: {"kind": "dir with speaker transforms"}),
        ("lat.1.gz hyp.txt", _of_decoding),
        ("feats.scp wav.scp", _of_data),
        ("words.txt", _of_lang),
        ("final.mdl", _of_exp),
        (MANIFEST, _of_adaptation),
        (RECORD, _of_record),
    ]
    facts: dict[str, Any] = {}
    for names, describe in views:
        facts |= describe(folder) if any((folder / name).exists() for name in names.split()) else {}
    if not facts and (is_shar(folder) or any(sound_files(folder))):
        return _of_cuts(folder) if is_shar(folder) else _of_corpus(folder)
    if not facts:
        raise bad_input(folder, "is no folder of Kaldi's, MFA's, lhotse's or ours", "Name one such as exp/tri3")
    return facts


def _of_state(path: Path) -> dict[str, Any]:
    with damaged_if_odd(path), zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("header.json"))
        facts = {name: header["meta"][name] for name in ("method", "base_name", "version") if name in header["meta"]}
        return {"kind": f"{header['format']}, format {header['format_version']}"} | facts


def info(path: PathArg) -> dict[str, Any]:
    """Facts about any folder, model, archive, manifest or dictionary that we read or write, as plain data.

    The key "kind" says what it is. For an adapted dir, "speakers" has each one's report.
    """
    target = existing(path, "path")
    if target.suffix == ".npz":
        return _of_state(target)
    if is_archive(target):
        with tempfile.TemporaryDirectory(prefix="kaldiadapt-") as folder:
            facts = _of_exp(unpack(target, Path(folder)))
        return facts | {"kind": "MFA model", "mfa_version": str(Archive(target).meta.get("version", "unknown"))}
    if target.is_dir():
        return _of_folder(target)
    if {".json", ".jsonl"} & set(target.suffixes):
        return _of_cuts(target)
    if target.suffix in (".dict", ".dic") or target.name.startswith("lexicon"):
        entries = read_lexicon(target)
        facts = {"kind": "dictionary", "words": len({entry.word for entry in entries}), "pronunciations": len(entries)}
        return facts | {"phones": len({phone for entry in entries for phone in entry.phones})}
    return read_object(target, _of_file)
