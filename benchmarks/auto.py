"""`auto` without transcripts: python -m benchmarks.auto [methods speakers scales]

The stock side of the last two parts needs KALDI_ROOT.
"""

from benchmarks import stock
from benchmarks.protocols import AN4, DIGITS, KIDS, Run, change, decoded, print_head, print_row, run_parts, worse

TESTS = {
    "kids tri3, child_dev": (KIDS / "exp/tri3", KIDS / "data/child_dev"),
    "kids tri1, child_dev": (KIDS / "exp/tri1", KIDS / "data/child_dev"),
    "an4 tri3, test": (AN4 / "exp/tri3", AN4 / "data/test"),
    "digits tri1, test": (DIGITS / "exp/tri1", DIGITS / "data/test"),
}
SCALES = (0.04, 0.05, 0.0667, 0.0833)


def methods() -> None:
    print_head("Word error rate", ["", "unadapted", "mdl", "auto", "auto --independent"])
    for name, place in TESTS.items():
        choices: list[dict] = [{}, {"adapt": "mdl"}, {"adapt": "auto"}, {"adapt": "auto", "independent": True}]
        print_row(name, *(decoded(*place, **options).wer for options in choices))


def _stock(name: str) -> Run:
    return stock.decode_fmllr(*TESTS[name])


def speakers() -> None:
    print_head("Against steps/decode_fmllr.sh", ["", "stock", "auto less stock", "worse with stock", "worse with auto"])
    for name, place in list(TESTS.items())[:3] if stock.is_present() else []:
        before, theirs, ours = decoded(*place), _stock(name), decoded(*place, adapt="auto")
        print_row(name, theirs.wer, change(theirs, ours), worse(before, theirs), worse(before, ours))


def scales() -> None:
    """Each side keeps its adaptation, and decodes again at each scale."""
    print_head("Word error rate by acoustic scale", ["", "", *map(str, SCALES)])
    for name, place in list(TESTS.items())[:3]:
        sides = {"stock": _stock(name).folder} if stock.is_present() else {}
        for side, adapted in (sides | {"auto": decoded(*place, adapt="auto").folder}).items():
            print_row(name, side, *(decoded(*place, {"search.acwt": scale}, adapted=adapted).wer for scale in SCALES))


if __name__ == "__main__":
    run_parts(methods, speakers, scales)
