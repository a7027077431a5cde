"""Usage: prepare.py OUT CORPUS LM. Writes the cuts, lexicon and language model, and downloads what is named as ''."""

import sys
from pathlib import Path

from lhotse.recipes import download_librispeech, prepare_librispeech

from kaldiadapt.cli.guard import guarded
from kaldiadapt.corpora.download import download_file
from kaldiadapt.corpora.manifests import write_cuts
from kaldiadapt.errors import bad_input
from kaldiadapt.io.lexicons import read_lexicon
from kaldiadapt.io.sources import Source
from kaldiadapt.io.text import decode_text, write_rows, write_text

PARTS = "train-clean-5", "dev-clean-2"
LM_URL, LEXICON, ARPA = "https://www.openslr.org/resources/11", "librispeech-lexicon.txt", "3-gram.pruned.3e-7.arpa.gz"


def main() -> int:
    out, corpus, lm = Path(sys.argv[1]), Path(sys.argv[2] or download_librispeech("corpus")), Path(sys.argv[3] or "lm")
    for name in () if sys.argv[3] else (LEXICON, ARPA):
        download_file(f"{LM_URL}/{name}", lm / name)
    for path in (*(corpus / part for part in PARTS), lm / LEXICON, lm / ARPA):
        if not path.exists():
            raise bad_input(path, "is missing", "Name its folder with --corpus or --lm")
    manifests = prepare_librispeech(corpus, dataset_parts=PARTS)
    for supervision in (one for part in manifests.values() for one in part["supervisions"]):
        supervision.speaker = supervision.id.rpartition("-")[0]  # a chapter, as in Kaldi's recipe
    write_cuts(manifests, out)
    entries = {(entry.word, *(phone.rstrip("012") for phone in entry.phones)) for entry in read_lexicon(lm / LEXICON)}
    write_rows(out / "lexicon.txt", sorted(entries))
    write_text(out / "lm.arpa", decode_text(Source(lm / ARPA).data[:], lm / ARPA))
    return 0


sys.exit(guarded(main))
