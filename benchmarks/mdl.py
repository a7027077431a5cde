"""The MDL cut beside fixed cuts, as in Wang and Zhao: python -m benchmarks.mdl"""

from benchmarks.protocols import SIZES, Overrides, print_head, print_row, supervised

# The fixed cuts keep MDL's prior, so that only the choice of structure differs.
ROWS: dict[str, tuple[str, Overrides]] = {
    "MDL": ("mdl", {}),
    "shallow tree, full matrices": ("mdl", {"mdl.depth": 2, "mdl.forms": ["full"]}),
    "deep tree, block diagonal": ("mdl", {"mdl.depth": 5, "mdl.forms": ["block"]}),
    "plain global fMLLR": ("fmllr", {}),
}

if __name__ == "__main__":
    columns = [(task, count) for task, counts in SIZES.items() for count in counts]
    print_head("Supervised word error rate", ["", *(f"{task} {count}" for task, count in columns)])
    for name, (method, overrides) in ROWS.items():
        print_row(name, *(supervised(task, count, method, overrides).wer for task, count in columns))
