"""The score command."""

from pathlib import Path

from kaldiadapt.errors import bad_input, log
from kaldiadapt.io.text import keyed_like, read_transcripts
from kaldiadapt.runtime.request import PathArg
from kaldiadapt.search.wer import Score, count_errors, warn_of_spelling


def score(reference: PathArg, hypothesis: PathArg) -> Score:
    """Count word errors, as compute-wer does.

    Args:
        reference: A file in Kaldi's text format, or a data dir.
        hypothesis: A file in that format, or a decode dir.
    """
    ref, hyp = (
        Path(path) / name if Path(path).is_dir() else Path(path)
        for path, name in ((reference, "text"), (hypothesis, "hyp.txt"))
    )
    references, hypotheses = read_transcripts(ref), read_transcripts(hyp)
    references = keyed_like(references, hypotheses)
    strangers = sorted(set(hypotheses) - set(references))
    if not references or (hypotheses and len(strangers) == len(hypotheses)):
        raise bad_input(hyp, f"expected the utterances of {ref}, found none of them", "Check both paths")
    if strangers:
        log.warning("%d hypotheses, such as '%s', have no reference and are not scored", len(strangers), strangers[0])
    warn_of_spelling(references, hypotheses, hyp)
    return count_errors(references, hypotheses)
