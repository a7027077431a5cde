"""Beside the Montreal Forced Aligner: python -m benchmarks.mfa [boundaries archive planted]

Set MFA to its command, such as ENVIRONMENT/bin/mfa. Without it, only our side is measured. Needs sox.
"""

import csv
import importlib.util
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.protocols import JOBS, SHARED, WORK, once, print_head, print_row, run_parts

DICTIONARY, MODEL, TIMIT = (
    SHARED / "systems/mfa/english.dict",
    SHARED / "systems/mfa/libri_mfa.zip",
    SHARED / "corpora/timit",
)
CONDITIONS = ("clean", "high", "phone")
MFA = os.environ.get("MFA") or shutil.which("mfa")


def _scorer() -> Any:
    sys.dont_write_bytecode = True  # the reference material is only read
    spec = importlib.util.spec_from_file_location("boundaries", SHARED / "boundaries.py")
    assert spec is not None and spec.loader is not None
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def corpus(condition: str) -> Path:
    if not (folder := WORK / f"timit-{condition}").exists():
        _scorer().corpus(condition, TIMIT, folder)
    return folder


def _error(condition: str, grids: Path | None) -> float | str:
    return "" if grids is None else _scorer().score(condition, TIMIT, grids)["phones"]["ms"]


def mfa_command(*arguments: object) -> list[str]:
    places = f"PATH={Path(str(MFA)).parent}:{os.environ['PATH']}", f"MFA_ROOT_DIR={WORK / 'mfa'}"
    return [
        "env",
        "-u",
        "PYTHONPATH",
        *places,
        str(MFA),
        *map(str, arguments),
        "-j",
        str(JOBS.nj),
        "--clean",
        "--quiet",
    ]


def _by_mfa(condition: str, model: Path) -> Path | None:
    out = WORK / f"mfa-{condition}-{model.parent.name}"
    if MFA and not out.exists():
        subprocess.run(mfa_command("align", corpus(condition), DICTIONARY, model, out), check=True, capture_output=True)
    return out if MFA else None


def boundaries() -> None:
    print_head("Mean error of phone boundaries, in ms", ["", *CONDITIONS])
    print_row("mfa align", *(_error(name, _by_mfa(name, MODEL)) for name in CONDITIONS))
    ways: dict[str, dict[str, Any]] = {
        "align": {},
        "align --independent": {"independent": True},
        "align --no-adapt": {"adapt": "none"},
        "align, boundaries on frames": {"overrides": {"boundaries.method": "frames"}},
    }
    for way, options in ways.items():
        print_row(
            way, *(_error(name, once("align", corpus(name), DICTIONARY, MODEL, **options)[0]) for name in CONDITIONS)
        )


def archive() -> None:
    print_head("The same, from mfa align with the model.zip of adapt --per corpus", ["", *CONDITIONS])
    folders = {name: once("adapt", corpus(name), DICTIONARY, MODEL, per="corpus")[0] for name in CONDITIONS}
    print_row("mfa align", *(_error(name, _by_mfa(name, folder / "model.zip")) for name, folder in folders.items()))


def _spoil(kind: str, words: list[str], other: list[str]) -> list[str]:
    middle, longest = len(words) // 2, max(range(len(words)), key=lambda place: len(words[place]))
    spoilt = {
        "another text": other,
        "half missing": words[:middle],
        "three more words": [*words[:middle], *other[:3], *words[middle:]],
    }
    return spoilt.get(kind) or [*words[:longest], max(other, key=len), *words[longest + 1 :]]


def planted() -> None:
    """Of 80 transcripts, four are spoilt in each way."""
    kinds = ("another text", "half missing", "three more words", "one wrong word")
    print_head(
        "Spoilt transcripts that check.tsv lists, of 4", ["", *kinds, "among its first 16 rows", "others listed"]
    )
    for condition in CONDITIONS:
        folder = WORK / f"timit-{condition}-planted"
        shutil.copytree(corpus(condition), folder, dirs_exist_ok=True)
        texts = {path: path.read_text().split() for path in sorted(folder.glob("*/*.lab"))}
        drawn = random.Random(0).sample([path for path in texts if "-sa" not in path.name], 32)
        kind_of = {path.stem: kinds[number % 4] for number, path in enumerate(drawn[:16])}
        for path, other in zip(drawn[:16], drawn[16:], strict=True):
            path.write_text(" ".join(_spoil(kind_of[path.stem], texts[path], texts[other])))
        with (once("align", folder, DICTIONARY, MODEL)[0] / "check.tsv").open() as file:
            listed = [kind_of.get(Path(row["file"]).name) for row in csv.DictReader(file, delimiter="\t")]
        print_row(condition, *map(listed.count, kinds), sum(map(bool, listed[:16])), listed.count(None))


if __name__ == "__main__":
    run_parts(boundaries, archive, planted)
