"""Search errors at narrow beams, beside Kaldi's decoder: python -m benchmarks.search"""

from benchmarks.protocols import KIDS, WORK, decoded, print_head, print_row, subset

EXP, BEAMS = KIDS / "exp/tri1_men", (8, 10, 13)


def main() -> None:
    """Children on the men's model, which fits them poorly. The reference is our search at beam 30."""
    data = subset(KIDS / "data/child_dev", WORK / "kids-first4", lambda utts: utts[:4])
    best = decoded(EXP, data, {"search.beam": 30, "search.max_active": 20000}).hypotheses
    print_head(f"Share of {len(best)} utterances that get the words of the best path, by beam", ["", *BEAMS])
    for engine in ("kaldi", "builtin"):
        runs = (decoded(EXP, data, {"search.beam": beam, "search.max_active": 7000}, engine=engine) for beam in BEAMS)
        found = (run.hypotheses for run in runs)
        print_row(engine, *(100 * sum(own.get(utt) == best[utt] for utt in best) / len(best) for own in found))


if __name__ == "__main__":
    main()
