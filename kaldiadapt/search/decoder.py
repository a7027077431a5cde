"""Decoding with a lattice, for the passes that need to know how sure each frame is."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.graph import Graph
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.search import kernels
from kaldiadapt.search.kernels import FRONT, LINKS, TOKENS
from kaldiadapt.search.viterbi import BestPath, Searcher
from kaldiadapt.settings import SearchSettings

_FIRST_ROOM = 1 << 21


@dataclass(frozen=True, eq=False)
class Recognition:
    path: BestPath
    posteriors: Posteriors  # the path's transition-ids, weighted by confidence if a lattice was asked for


class Decoder:
    def __init__(self, graph: Graph, transitions: TransitionModel, settings: SearchSettings) -> None:
        self._settings, self._transitions, self._graph = settings, transitions, graph
        levels = graph.epsilon_levels()
        self._library = None
        if levels is None or settings.backend == "kaldi-decoder":
            self._library = Searcher(graph, transitions)
            return
        is_epsilon = graph.arcs["ilabel"] == 0
        self._arcs = graph.arcs[np.argsort(2 * graph.sources + is_epsilon, kind="stable")]
        self._emits = self._arcs["ilabel"] > 0
        epsilons = np.bincount(graph.sources[is_epsilon], minlength=graph.num_states)
        self._states = np.zeros(graph.num_states, kernels.STATE)
        self._states["first"], self._states["end"] = graph.offsets[:-1], graph.offsets[1:]
        self._states["epsilon"] = graph.offsets[1:] - epsilons
        self._levels = np.where(epsilons > 0, levels + 1, 0).astype(np.int16)
        self._steps = np.zeros(len(self._arcs), kernels.STEP)
        self._pdfs, columns = np.unique(transitions.pdf_of_id[self._arcs["ilabel"][self._emits]], return_inverse=True)
        self._steps["column"][self._emits] = columns
        self._steps["weight"], self._steps["target"] = np.minimum(self._arcs["weight"], 1e25), self._arcs["target"]
        room = _FIRST_ROOM + len(self._arcs)
        self._tokens, self._links = np.empty(room, kernels.TOKEN), np.empty(room, kernels.LINK)

    def decode(self, model: AcousticModel, feats: Array, lattice: bool = False) -> Recognition:
        settings = self._settings
        if self._library is not None:
            path = self._library.search(model, feats, settings.acwt, settings.beam, settings.max_active)
            return Recognition(path, Posteriors.from_alignment(path.alignment))
        keep = settings.lattice_beam if lattice else 0.0
        used, removed = self._search(model.loglike_blocks(feats, self._pdfs), keep)
        newest = self._tokens[used[FRONT] : used[TOKENS]]
        finals = self._graph.finals[newest["state"]]
        is_complete = bool(np.isfinite(finals).any())
        if not is_complete:
            finals = np.zeros_like(finals)
        totals = newest["cost"] + finals
        if len(totals) == 0:
            path = BestPath.along(self._arcs[:0], -np.inf, False)
            return Recognition(path, Posteriors.from_alignment(path.alignment))
        kernels.prune(self._tokens, self._links, used, totals - totals.min(), keep)
        tokens, links = self._tokens[: used[TOKENS]], self._links[: used[LINKS]]
        arcs = self._arcs[kernels.best_arcs(tokens, links, used[FRONT] + totals.argmin())]
        path = BestPath.along(arcs, -(removed + float(totals.min())), is_complete)
        if not lattice:
            return Recognition(path, Posteriors.from_alignment(path.alignment))
        end_costs = np.concatenate([np.full(used[FRONT], np.inf), finals])
        frames, weights = kernels.link_posteriors(links, self._emits, end_costs, settings.posterior_scale)
        emits = self._emits[links["arc"]]
        states = Posteriors(len(feats), frames[emits], self._arcs["ilabel"][links["arc"][emits]], weights[emits])
        return Recognition(path, states.along(path.alignment, self._transitions.pdf_of_id))

    def _search(self, blocks: Iterable[Array], keep: float) -> tuple[Array, float]:
        settings, graph = self._settings, (self._states, self._steps, self._levels)
        used, removed = np.array([0, 1, 0]), 0.0
        self._tokens[0], self._states["token"][self._graph.start] = (self._graph.start, 0), 0
        kernels.close_frame(*graph, self._tokens, self._links, used, 1e20, keep)
        for block in blocks:
            costs = np.multiply(block, np.float32(-settings.acwt), order="C")
            while len(costs) and used[FRONT] < used[TOKENS]:
                limits = float(settings.beam), settings.max_active, keep
                done, cost = kernels.advance(*graph, self._tokens, self._links, used, costs, *limits)
                costs, removed = costs[done:], removed + cost
                if len(costs):
                    self._make_room(used, keep)
        return used, removed

    def _make_room(self, used: Array, keep: float) -> None:
        kernels.prune(self._tokens, self._links, used, np.zeros(used[TOKENS] - used[FRONT], np.float32), keep)
        room = 2 * used.max() + len(self._steps)
        if room > len(self._links):
            tokens, links = np.empty(2 * room, kernels.TOKEN), np.empty(2 * room, kernels.LINK)
            tokens[: used[TOKENS]], links[: used[LINKS]] = self._tokens[: used[TOKENS]], self._links[: used[LINKS]]
            self._tokens, self._links = tokens, links
