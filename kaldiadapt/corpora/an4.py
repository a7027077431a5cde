"""AN4, from Carnegie Mellon University: spelled names, numbers and commands."""

import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from kaldiadapt.corpora.manifests import Item, Manifests, manifests_of
from kaldiadapt.errors import bad_input
from kaldiadapt.io.text import fields, numbered_lines

URL = "https://github.com/cmusphinx/an4/archive/refs/heads/master.tar.gz"
_SUFFIXES = (".wav", ".flac", ".sph")


def _items(corpus: Path, part: str) -> Iterator[Item]:
    audio = {path.stem: path for path in sorted((corpus / "wav").rglob("*")) if path.suffix.lower() in _SUFFIXES}
    table = corpus / "etc" / f"an4_{part}.transcription"
    for number, line in numbered_lines(table):
        match = re.fullmatch(r"(.*)\(((\w+)-(\w+)-\w+)\)", line)
        if match is None or match[2] not in audio:
            fault = f"expected words and the name of a WAV, FLAC or SPHERE file under wav/, found '{line}'"
            raise bad_input(f"{table}, line {number}", fault, "Check that the corpus is whole")
        text = " ".join(word for word in fields(match[1]) if word not in ("<s>", "</s>"))
        yield Item(f"{match[4]}-{match[3]}", match[4], audio[match[2]], text)


def prepare_an4(corpus_dir: str | PathLike[str]) -> Manifests:
    """The parts train and test."""
    return {part: manifests_of(_items(Path(corpus_dir), part)) for part in ("train", "test")}


def lexicon(corpus: Path) -> list[list[str]]:
    rows = (fields(line) for _, line in numbered_lines(corpus / "etc" / "an4.dic"))
    return [[re.sub(r"\(\d+\)$", "", word), *phones] for word, *phones in rows]
