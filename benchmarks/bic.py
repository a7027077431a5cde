"""BIC beside its controls on kids/tri1 and adult_dev: python -m benchmarks.bic [RULE ...]"""

import csv
import sys

from benchmarks.protocols import KIDS, Run, change, decoded, once, print_head, print_row

EXP, DEV = KIDS / "exp/tri1", KIDS / "data/adult_dev"
BUDGETS = [600 * average for average in (3, 5, 8, 13)]


def swept(rule: str) -> dict[int, tuple[float, Run]]:
    """{Gaussians: (held-out log-likelihood, decoding)}"""
    inputs = KIDS / "data/train", KIDS / "data/lang", EXP
    folder, seconds = once("bic", *inputs, rule=rule, sweep=BUDGETS, dev=DEV, graph=EXP / "graph")
    with (folder / "sweep.tsv").open() as file:
        rows = {row["gaussians"]: float(row["held_out_loglike"]) for row in csv.DictReader(file, delimiter="\t")}
    return {int(size): (loglike, Run(DEV, folder / "sweep" / size, seconds)) for size, loglike in rows.items()}


def main(rules: list[str]) -> None:
    sweeps, stock = {rule: swept(rule) for rule in rules}, decoded(EXP, DEV)
    print_head("Held-out log-likelihood per frame / word error rate", ["rule", *BUDGETS])
    for rule, sweep in sweeps.items():
        print_row(rule, *(f"{loglike:.2f} / {run.wer:.1f}" for loglike, run in sweep.values()))
    print_head(f"Change in word error rate. The stock model has {stock.wer:.1f}", ["", *BUDGETS])
    for rule in (rule for rule in rules if rule in ("bic", "cv")):
        for control in (control for control in rules if control in ("uniform", "power")):
            print_row(f"{rule} less {control}", *(change(sweeps[control][n][1], sweeps[rule][n][1]) for n in BUDGETS))
        print_row(f"{rule} less stock", *(change(stock, sweeps[rule][size][1]) for size in BUDGETS))


if __name__ == "__main__":
    main(sys.argv[1:] or ["uniform", "power", "bic", "cv"])
