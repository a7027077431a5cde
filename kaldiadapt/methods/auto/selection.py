"""Choosing a speaker's basis, and whether to refine it, by the likelihood of speech that is left out.

A basis is scored with transforms that have not heard the part they score. The profile node has heard all parts,
which matters little for a choice among a few nodes. The refinement is scored on folds that its means, weights and
variances have not heard, but the transform before it has.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.auto.chains import UNADAPTED_BASIS, Basis
from kaldiadapt.methods.auto.speaker import SpeakerBases
from kaldiadapt.methods.auto.statistics import Fold, SpeakerStats
from kaldiadapt.model.acoustic import AcousticModel

_LONG_UTTERANCE = 1000  # frames
_PARTS = 4  # into which the speech is cut to score a basis
_JUDGED_FOLDS = 2  # on which a refinement is scored


@dataclass(frozen=True, eq=False)
class Selection:
    basis: Basis
    is_refined: bool
    transform: Array | None
    stats: SpeakerStats
    gains: dict[str, float] = field(default_factory=dict)  # log-likelihood per frame, over the unadapted model's

    @property
    def name(self) -> str:
        return _refined_name(self.basis) if self.is_refined else self.basis.name


def _refined_name(basis: Basis) -> str:
    return f"{basis.name}+speaker"


def _per_frame(models: Iterator[AcousticModel], folds: list[Fold]) -> float:
    total = sum(next(models).gaussian_posteriors(fold.feats, fold.states, 1.0)[1] for fold in folds)
    return total / sum(len(fold.feats) for fold in folds)


def _parts(folds: list[Fold]) -> list[Fold]:
    if len(folds) == 1:  # a lone recording can still earn a transform, on stretches of itself
        return folds[0].cut(_PARTS) if len(folds[0].feats) >= _LONG_UTTERANCE else folds
    return [
        Fold.joined(folds[part[0] : part[-1] + 1])
        for part in np.array_split(np.arange(len(folds)), min(len(folds), _PARTS))
    ]


def select(speaker: SpeakerBases, folds: list[Fold], entry: Array, *, always_refine: bool) -> Selection:
    parts, scores, transforms = _parts(folds), {}, {}
    for basis in speaker.bases:
        *held_out, transforms[basis] = speaker.transforms(basis, parts, [*range(len(parts)), None])
        scores[basis.name] = _per_frame((speaker.bare(basis, one) for one in held_out), parts)
    judged = list(range(0, len(folds), -(-len(folds) // _JUDGED_FOLDS)))
    judges = [folds[fold] for fold in judged]

    def finished(basis: Basis) -> tuple[float, Selection]:
        transform = transforms[basis]
        own = speaker.statistics(folds, entry, transform)
        # An enrolment may be of another microphone, or badly aligned, so its statistics must earn their place too.
        offers = [own] if own.enrolled is None else [own, replace(own, enrolled=None)]
        fits = [_per_frame(map(speaker.refiner(basis, transform, one).model, judged), judges) for one in offers]
        stats = offers[int(np.argmax(fits))]
        gain = max(fits) - _per_frame(itertools.repeat(speaker.bare(basis, transform)), judges)
        scores[_refined_name(basis)] = scores[basis.name] + gain
        # A single utterance gives a tie. Its statistics are kept for later speech: their prior bounds the harm.
        chosen = Selection(basis, always_refine or gain >= 0, transform, stats)
        return scores[chosen.name], chosen

    def best(bases: Iterable[Basis]) -> Basis:
        return max(bases, key=lambda basis: scores[basis.name])

    # An enrolment's statistics fit only the space in which they were kept.
    earlier = speaker.enrolment.basis if speaker.enrolment else None
    allowed = [basis for basis in speaker.bases if earlier is None or basis.is_transformed == earlier.is_transformed]
    # The profile's wide variances flatter it until the speaker's own means are known, so a win is checked after that.
    finalists = dict.fromkeys([best(basis for basis in allowed if not basis.is_warped), best(allowed)])
    _, chosen = max(map(finished, finalists), key=lambda pair: pair[0])
    baseline = scores[UNADAPTED_BASIS.name]
    return replace(chosen, gains={name: round(score - baseline, 4) for name, score in sorted(scores.items())})
