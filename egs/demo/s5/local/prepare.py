"""Usage: prepare.py CORPUS OUT UTTERANCES. Synthesises the corpus, and writes its cuts and lexicon."""

import sys
from pathlib import Path

from kaldiadapt.cli.guard import guarded
from kaldiadapt.corpora import manifests, synthetic
from kaldiadapt.io.text import write_rows


def main() -> int:
    corpus, out = map(Path, sys.argv[1:3])
    manifests.write_cuts(synthetic.prepare_synthetic(corpus, int(sys.argv[3])), out)
    write_rows(out / "lexicon.txt", synthetic.lexicon())
    return 0


sys.exit(guarded(main))
