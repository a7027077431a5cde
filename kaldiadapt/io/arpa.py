"""ARPA language models, as a G.fst for a lang dir."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

from kaldiadapt.errors import KaldiAdaptError, bad_input, log
from kaldiadapt.io.fsts import read_fst
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.sources import Source
from kaldiadapt.io.spelling import Speller, shown
from kaldiadapt.io.text import decode_text, fields, write_rows
from kaldiadapt.model.graph import Graph

_MARKS = ("<s>", "</s>")


def _text(path: Path) -> bytes:
    """arpa2fst compares bytes, so words in another encoding are merely words that the lexicon lacks."""
    data = Source(path).data[:]
    try:
        return decode_text(data, path).encode()
    except KaldiAdaptError:
        if b"\0" in data:
            raise
        return data


def _unigrams(text: bytes) -> dict[str, float]:
    """Their probabilities. A line that is malformed is left for the real reader to name."""
    section, found = re.search(rb"(?ms)^\\1-grams:.*?$(.*?)^\\(2-grams:|end\\)", text), {}
    for line in section[1].decode(errors="surrogateescape").split("\n") if section else ():
        if len(parts := fields(line)) > 1 and parts[1] not in _MARKS and re.fullmatch(r"[-+\d.eE]+", parts[0]):
            with contextlib.suppress(ValueError):
                found[parts[1]] = 10 ** min(float(parts[0]), 0)
    return found


def _symbols(path: Path, unigrams: dict[str, float], lang: Lang) -> dict[str, int]:
    """The lang dir's, with the model's spelling for each word that the two spell in another case or Unicode form."""
    speller, names = Speller(lang.spoken_ids), dict(lang.words)
    strangers = [word for word in unigrams if word not in lang.word_ids]
    matched = []
    for word in strangers:
        spelt = speller.spelt([word])
        if spelt.words == [word] and spelt.ids[0] and names[spelt.ids[0]] not in unigrams:
            names[spelt.ids[0]] = word
            matched.append(word)
    if ordinary := [word for word in matched if word.lower() != "<unk>"]:
        log.warning(
            "%s: %d words, such as '%s', were matched regardless of letter case", path, len(ordinary), ordinary[0]
        )
    if lost := sorted(set(strangers) - set(matched) - {"<unk>", "<UNK>"}, key=lambda word: (-unigrams[word], word)):
        share = sum(unigrams[word] for word in lost) / max(sum(unigrams.values()), 1e-30)
        example = shown(lost[0].encode(errors="surrogateescape").decode(errors="replace"))
        fault = f"{len(lost)} of its {len(unigrams)} words, such as '{example}', are not in the lexicon"
        fault += f", and have {share:.0%} of its probability"
        if share > 0.99:
            raise bad_input(path, fault, "Use the same spelling, letter case and encoding in both")
        log.warning("%s: %s; their n-grams are left out", path, fault)
    return {word: number for number, word in sorted(names.items())}


def read_arpa(path: Path, lang: Lang, work: Path) -> Graph:
    """kaldilm is Kaldi's arpa2fst. It runs in a process of its own, since it aborts on a faulty model."""
    text = _text(path)
    (work / "lm.arpa").write_bytes(text)
    write_rows(work / "words.txt", _symbols(path, _unigrams(text), lang).items())
    (work / "G.fst").unlink(missing_ok=True)
    script = "import kaldilm; kaldilm.arpa2fst('lm.arpa', 'G.fst', disambig_symbol='#0', read_symbol_table='words.txt')"
    done = subprocess.run([sys.executable, "-c", script], cwd=work, capture_output=True, text=True, errors="replace")
    if done.returncode or not (work / "G.fst").exists():
        last = [line for line in done.stderr.splitlines() if "[E]" in line or "line " in line][-1:] or [done.stderr]
        place = re.search(r"line (\d+) \[(.*)\]:? *(.*)", last[0])
        if place:
            raise bad_input(
                f"{path}, line {place[1]}", f"{place[3].rstrip('. ')}, in '{place[2][:80]}'", "Correct the line"
            )
        raise bad_input(
            path, f"expected an ARPA model with <s> and </s> ({' '.join(last[0].split()[-25:])})", "Correct it"
        )
    return read_fst(work / "G.fst")
