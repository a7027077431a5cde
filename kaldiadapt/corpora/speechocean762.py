"""speechocean762 (Zhang et al., Interspeech 2021): English sentences read by Mandarin-speaking adults and children."""

import math
from collections import Counter
from itertools import pairwise
from os import PathLike
from pathlib import Path

from kaldiadapt.corpora.manifests import Item, Manifests, manifests_of
from kaldiadapt.errors import bad_input
from kaldiadapt.io.text import fields, numbered_lines, read_table, read_transcripts

URL = "https://www.openslr.org/resources/101/speechocean762.tar.gz"
_ADULT_AGE = 18
_UNIGRAM_SHARE = 0.3


def _speakers(folder: Path) -> tuple[list[str], list[str]]:
    """Adults and children, each sorted."""
    ages = read_table(folder / "spk2age", columns=1)
    if not all(age.isdecimal() for age in ages.values()):
        raise bad_input(
            folder / "spk2age", "expected ages in years, found other text", "Check that the corpus is whole"
        )
    adults = [speaker for speaker, age in ages.items() if int(age) >= _ADULT_AGE]
    return adults, [speaker for speaker in ages if speaker not in adults]


def _items(folder: Path, speakers: list[str]) -> list[Item]:
    audio, text, items = read_table(folder / "wav.scp"), read_transcripts(folder / "text"), []
    for utt, speaker in read_table(folder / "utt2spk", columns=1).items():
        if speaker in speakers:
            if utt not in audio or utt not in text:
                raise bad_input(folder, f"'{utt}' is missing from wav.scp or text", "Check that the corpus is whole")
            items.append(Item(f"{speaker}-{utt}", speaker, folder.parent / audio[utt], " ".join(text[utt])))
    return items


def prepare_speechocean762(corpus_dir: str | PathLike[str]) -> Manifests:
    """Of the official training set: its adults (train), and its children in turn (child_dev, child_pool).

    Of the official test set only every third adult is used (adult_dev). Parts without speakers are left out.
    """
    train, test = Path(corpus_dir) / "train", Path(corpus_dir) / "test"
    adults, children = _speakers(train)
    parts = {"train": (train, adults), "child_dev": (train, children[::2]), "child_pool": (train, children[1::2])}
    if test.exists():
        parts["adult_dev"] = test, _speakers(test)[0][::3]
    return {name: manifests_of(_items(*source)) for name, source in parts.items() if source[1]}


def lexicon(corpus: Path) -> list[tuple[str, ...]]:
    """Without stress marks."""
    rows = (fields(line) for _, line in numbered_lines(corpus / "resource" / "lexicon.txt"))
    return sorted({(word, *(phone.rstrip("012") for phone in phones)) for word, *phones in rows})


def prompt_bigram(corpus: Path) -> str:
    """In ARPA form, from all prompts, test prompts too: it compares acoustic models, and is not open dictation."""
    texts = [words for path in sorted(corpus.glob("t*/text")) for words in read_transcripts(path).values()]
    pairs = Counter(pair for words in texts for pair in pairwise(["<s>", *words, "</s>"]))
    histories: Counter[str] = Counter()
    counts: Counter[str] = Counter()
    for (first, second), count in pairs.items():
        histories[first] += count
        counts[second] += count
    unigram, backoff = {word: count / pairs.total() for word, count in counts.items()}, math.log10(_UNIGRAM_SHARE)
    lines = ["\\data\\", f"ngram 1={len(unigram) + 1}", f"ngram 2={len(pairs)}", "", "\\1-grams:"]
    lines += [f"-99\t<s>\t{backoff:.5f}"]
    lines += [
        f"{math.log10(p):.5f}\t{word}" + f"\t{backoff:.5f}" * (word != "</s>") for word, p in sorted(unigram.items())
    ]
    lines += ["", "\\2-grams:"]
    for (first, second), count in sorted(pairs.items()):
        mixed = (1 - _UNIGRAM_SHARE) * count / histories[first] + _UNIGRAM_SHARE * unigram[second]
        lines.append(f"{math.log10(mixed):.5f}\t{first} {second}")
    return "\n".join([*lines, "", "\\end\\", ""])
