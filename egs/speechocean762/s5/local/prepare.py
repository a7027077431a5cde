"""Usage: prepare.py OUT [CORPUS]. Writes the cuts, lexicon and language model, and downloads the corpus if need be."""

import sys
from pathlib import Path

from kaldiadapt.cli.guard import guarded
from kaldiadapt.corpora import download, manifests, speechocean762
from kaldiadapt.io.text import write_rows, write_text


def main() -> int:
    corpus = Path(sys.argv[2]) if sys.argv[2:] else download.download(speechocean762.URL, Path("corpus"))
    out = Path(sys.argv[1])
    manifests.write_cuts(speechocean762.prepare_speechocean762(corpus), out)
    write_rows(out / "lexicon.txt", speechocean762.lexicon(corpus))
    write_text(out / "lm.arpa", speechocean762.prompt_bigram(corpus))
    return 0


sys.exit(guarded(main))
