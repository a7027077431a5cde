"""Usage: prepare.py OUT [CORPUS]. Writes AN4's cuts, lexicon and language model, and downloads it if need be."""

import sys
from pathlib import Path

from kaldiadapt.cli.guard import guarded
from kaldiadapt.corpora import an4, download, manifests
from kaldiadapt.io.text import read_text, write_rows, write_text


def main() -> int:
    out, corpus = Path(sys.argv[1]), Path(sys.argv[2]) if sys.argv[2:] else download.download(an4.URL, Path("corpus"))
    manifests.write_cuts(an4.prepare_an4(corpus), out)
    write_rows(out / "lexicon.txt", an4.lexicon(corpus))
    write_text(out / "lm.arpa", read_text(corpus / "etc" / "an4.lm"))
    return 0


sys.exit(guarded(main))
