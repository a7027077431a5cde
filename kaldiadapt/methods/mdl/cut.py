"""The description length of a node's transform, and the cut that makes their sum least."""

from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.fmllr.estimation import FmllrStats, Solution
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.transforms import identity

# Of each free parameter: the paper's (1 - log 4) / 2, and the normaliser of a Gaussian prior.
PARAMETER_COST = 0.5 * (1 - np.log(4) + np.log(2 * np.pi))
_SWEEPS, _TOLERANCE = 20, 1.0


@dataclass(frozen=True, eq=False)
class Choice:
    """A node's best form. `length` is in nats, relative to leaving its frames untransformed."""

    form: str
    transform: Array
    jacobian: float  # its log |A|
    length: float
    gain: float
    surprise: float  # the part of `length` that is the transform's distance from the prior's centre


def best_form(
    data: FmllrStats,
    prior: FmllrStats,
    centre: Array,
    blocks: dict[str, int | None],
    penalty: float,
    full_information: float | None = None,
    centre_jacobian: float | None = None,
) -> Choice:
    """`prior` is pseudo-data whose best transform is `centre`. A block size of None stands for no change.

    The last two save time where they are known: the prior's information on a full matrix, and the centre's log |A|.
    """
    dim, posterior = len(centre), data + prior
    least, ceiling = np.inf, np.inf
    # Each form holds the poorer ones. None of those fits better, so most need not be solved.
    for name, block in sorted(blocks.items(), key=lambda item: 1 if item[1] is None else -item[1]):
        size = 0.0 if block is None else PARAMETER_COST * dim * (block + 1)
        if penalty * size - ceiling > least:
            continue
        if block is None:
            found = Solution(identity(dim), 0.0, 0.0, posterior.objective(identity(dim), 0.0))
        else:
            found = estimation.solve(posterior, block, centre, _SWEEPS, _TOLERANCE)
        ceiling = found.objective
        if block is not None and penalty * size - ceiling <= least:
            known = full_information if block == dim else None
            size += 0.5 * (found.information - (estimation.log_information(prior, block) if known is None else known))
        if not penalty * size - ceiling > least:
            least, form, complexity, best = penalty * size - ceiling, name, size, found
    of_prior = prior.objective(best.transform, best.jacobian)
    gain = 0.0 if blocks[form] is None else best.objective - of_prior - data.objective(identity(dim), 0.0)
    surprise = prior.objective(centre, centre_jacobian) - of_prior
    return Choice(form, best.transform, best.jacobian, surprise - gain + penalty * complexity, gain, surprise)


def optimal_cut(tree: RegressionTree, lengths: Array) -> list[int]:
    """The nodes that cover every leaf once with the least total length. A tie goes to the parent."""
    best, cuts = lengths.astype(np.float64), [[node] for node in range(tree.num_nodes)]
    for node in range(tree.num_leaves, tree.num_nodes):
        below = best[tree.children[node]].sum()
        if below < best[node]:
            best[node], cuts[node] = below, [member for child in tree.children[node] for member in cuts[child]]
    return sorted(cuts[tree.root])
