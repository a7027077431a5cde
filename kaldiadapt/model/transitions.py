"""HMM topologies and the transition model, which gives transition-ids their meaning."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldiadapt.arrays import Array, offsets_of

NO_PDF = -1
_PROBABILITY_FLOOR = 0.01  # gmm-est's


@dataclass(frozen=True)
class HmmState:
    forward_class: int
    self_loop_class: int
    transitions: tuple[tuple[int, float], ...]  # (next state, probability)


@dataclass(frozen=True)
class Topology:
    entries: tuple[tuple[HmmState, ...], ...]
    entry_of_phone: dict[int, int]

    def states(self, phone: int) -> tuple[HmmState, ...]:
        return self.entries[self.entry_of_phone[phone]]

    @property
    def is_hmm(self) -> bool:
        """Whether every state emits from one pdf, so that triples describe the model."""
        return all(state.forward_class == state.self_loop_class for entry in self.entries for state in entry)


@dataclass(frozen=True, eq=False)
class TransitionModel:
    """Arrays named `*_of_id` are indexed by transition-id; index 0 is the unused epsilon."""

    topology: Topology
    tuples: Array  # [transition states, 4]: phone, HMM state, forward pdf, self-loop pdf
    log_probs: Array  # [ids + 1]

    @property
    def num_ids(self) -> int:
        return len(self.log_probs) - 1

    @cached_property
    def _arcs(self) -> list[tuple[tuple[int, float], ...]]:
        return [self.topology.states(phone)[state].transitions for phone, state in self.tuples[:, :2].tolist()]

    @cached_property
    def first_id(self) -> Array:
        """[transition states + 1]: each transition state's first id."""
        return offsets_of([len(arcs) for arcs in self._arcs]) + 1

    @cached_property
    def state_of_id(self) -> Array:
        return np.concatenate([[0], np.repeat(np.arange(len(self.tuples)), np.diff(self.first_id))])

    @cached_property
    def target_of_id(self) -> Array:
        return np.array([-1] + [target for arcs in self._arcs for target, _ in arcs])

    @cached_property
    def phone_of_id(self) -> Array:
        return self.tuples[self.state_of_id, 0]

    @cached_property
    def is_self_loop(self) -> Array:
        return self.target_of_id == self.tuples[self.state_of_id, 1]

    @cached_property
    def ends_phone(self) -> Array:
        last_state = np.array([len(self.topology.states(phone)) - 1 for phone in self.tuples[:, 0].tolist()])
        return self.target_of_id == last_state[self.state_of_id]

    @cached_property
    def loop_after_id(self) -> Array:
        """The self-loop of the same state, or 0."""
        loops, of_state = np.flatnonzero(self.is_self_loop), np.zeros(len(self.tuples), np.int64)
        of_state[self.state_of_id[loops]] = loops
        return np.append(0, of_state[self.state_of_id[1:]])

    @cached_property
    def phone_begun_by_id(self) -> Array:
        """The phone, for the forward arcs of a first state; else 0."""
        begins = (self.tuples[self.state_of_id, 1] == 0) & ~self.is_self_loop & (self.target_of_id >= 0)
        return np.where(begins, self.phone_of_id, 0)

    @cached_property
    def pdf_of_id(self) -> Array:
        return self.tuples[self.state_of_id, 2 + self.is_self_loop].astype(np.int32)

    @property
    def num_pdfs(self) -> int:
        return int(self.tuples[:, 2:].max()) + 1

    def with_topology_probs(self) -> "TransitionModel":
        probs = [1.0] + [prob for arcs in self._arcs for _, prob in arcs]
        return replace(self, log_probs=np.log(probs).astype(np.float32))

    def _state_totals(self, values: Array) -> Array:
        return np.bincount(self.state_of_id[1:], values[1:])[self.state_of_id]

    def costs(self, transition_scale: float, self_loop_scale: float) -> Array:
        """The graph cost of each id, with Kaldi's two scales."""
        log_probs = self.log_probs.astype(np.float64)
        log_leave = np.log(np.maximum(1 - self._state_totals(np.exp(log_probs) * self.is_self_loop), 1e-10))
        forward = self_loop_scale * log_leave + transition_scale * (log_probs - log_leave)
        return -np.where(self.is_self_loop, self_loop_scale * log_probs, forward)

    def updated(self, counts: Array, prior_frames: float) -> "TransitionModel":
        """The posterior mean under a Dirichlet prior of `prior_frames` frames at today's probabilities."""
        masses = counts + prior_frames * np.exp(self.log_probs.astype(np.float64))
        probs = np.maximum(masses / self._state_totals(masses), _PROBABILITY_FLOOR)
        log_probs = np.where(self._state_totals(counts) > 0, np.log(probs / self._state_totals(probs)), self.log_probs)
        log_probs[0] = 0
        updated = replace(self, log_probs=log_probs.astype(np.float32))
        vars(updated).update(vars(self) | vars(updated))  # no cached table depends on the probabilities
        return updated

    def pdf_mask(self, phones: frozenset[int]) -> Array:
        """[pdfs]: true where one of `phones` uses the pdf."""
        mask = np.zeros(self.num_pdfs, bool)
        mask[self.tuples[np.isin(self.tuples[:, 0], list(phones)), 2:]] = True
        return mask

    @cached_property
    def pdf_owners(self) -> Array:
        """[pdfs, 2]: the lowest (phone, HMM state) that uses each pdf. Position variants of a phone share one."""
        owners = np.zeros((self.num_pdfs, 2), np.int64)
        rows = self.tuples[np.lexsort((self.tuples[:, 1], self.tuples[:, 0]))]
        pdfs, first = np.unique(rows[:, 2:].ravel(), return_index=True)
        owners[pdfs] = rows[first // 2, :2]
        return owners

    def phone_starts(self, alignment: Array) -> Array:
        """The first frame of each phone. As in Kaldi's graphs, a state's self-loops follow its forward arc."""
        forward = np.flatnonzero(~self.is_self_loop[alignment])
        return np.concatenate([[0], forward[1:][self.ends_phone[alignment[forward[:-1]]]]]).astype(np.int64)

    def can_follow(self, before: Array, after: Array) -> Array:
        """For pairs of ids that are not self-loops."""
        entered = self.tuples[self.state_of_id[after], 1]
        within = (entered == self.target_of_id[before]) & (self.phone_of_id[before] == self.phone_of_id[after])
        return np.where(self.ends_phone[before], entered == 0, within)

    def is_path(self, alignment: Array) -> bool:
        """Whether these ids can follow one another, which those of another tree almost never can."""
        if len(alignment) == 0 or alignment.min() < 1 or alignment.max() > self.num_ids:
            return len(alignment) == 0
        forward = alignment[~self.is_self_loop[alignment]]
        changes = np.diff(self.state_of_id[alignment]) != 0
        loops = self.is_self_loop[alignment]
        loops_attach = not (changes & loops[1:]).any() or not (changes & loops[:-1]).any()
        return loops_attach and bool(self.can_follow(forward[:-1], forward[1:]).all())
