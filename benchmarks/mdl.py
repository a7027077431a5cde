"""The MDL cut beside fixed cuts, as in Wang and Zhao: python -m benchmarks.mdl [digits kids]"""

import sys

from benchmarks.protocols import SIZES, Overrides, print_head, print_row, supervised

# The fixed cuts keep MDL's prior, so that only the choice of structure differs.
ROWS: dict[str, tuple[str, Overrides]] = {
    "MDL": ("mdl", {}),
    "MDL, the paper's ten layers": ("mdl", {"mdl.leaves": 512}),
    "MDL, the paper's penalty": ("mdl", {"mdl.penalty": 1}),
    "shallow tree, full matrices": ("mdl", {"mdl.depth": 2, "mdl.forms": ["full"]}),
    "deep tree, block diagonal": ("mdl", {"mdl.depth": 5, "mdl.forms": ["block"]}),
    "plain global fMLLR": ("fmllr", {}),
}

if __name__ == "__main__":
    columns = [(task, count) for task in sys.argv[1:] or SIZES for count in SIZES[task]]
    print_head("Supervised word error rate", ["", *(f"{task} {count}" for task, count in columns)])
    for name, (method, overrides) in ROWS.items():
        print_row(name, *(supervised(task, count, method, overrides).wer for task, count in columns))
