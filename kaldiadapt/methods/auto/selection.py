"""Choosing a speaker's chain of stages, and whether pooled follows it, by held-out likelihood.

A chain's transforms are scored on speech that they were not estimated from. The profile node was chosen on all the
speech, which matters little for a choice among a few nodes. The pooled stage is scored on folds that its means,
weights and variances were not estimated from, though the transforms before it were.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.auto.chains import Chain
from kaldiadapt.methods.auto.speaker import SpeakerChains
from kaldiadapt.methods.auto.statistics import Fold, SpeakerStats
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.transforms import FeatureTransforms

_LONG_UTTERANCE = 1000  # frames
_PARTS = 4  # into which the speech is cut to score a chain
_JUDGED_FOLDS = 2  # on which the pooled stage is scored


@dataclass(frozen=True, eq=False)
class Selection:
    chain: Chain
    has_pooled: bool
    transforms: FeatureTransforms
    stats: SpeakerStats
    gains: dict[str, float] = field(default_factory=dict)  # log-likelihood per frame, over the unadapted model's

    @property
    def name(self) -> str:
        return self.chain.name(self.has_pooled)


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


def _sums_alone(speaker: SpeakerChains, speech: Fold, entry: Array) -> SpeakerStats:
    """For a speaker with too little speech for the pooled stage. Squares would double the state and say little."""
    return speaker.statistics([speech], entry, None)


def estimated_again(speaker: SpeakerChains, folds: list[Fold], entry: Array, earlier: Selection) -> Selection:
    """The same chain from new labels, for a speaker without the pooled stage."""
    whole = Fold.joined(folds)
    (transforms,) = speaker.transforms(earlier.chain, [whole], [None])
    return replace(earlier, transforms=transforms, stats=_sums_alone(speaker, whole, entry))


def select(
    speaker: SpeakerChains, folds: list[Fold], entry: Array, pooled: bool | None, among: Collection[Chain] = ()
) -> Selection:
    """`entry` is the transform through which the speaker's statistics entered the cohort.

    `pooled` says whether that stage follows the chain. None leaves it to the held-out likelihood.
    `among`, if given, are the only chains that compete with the unadapted model.
    """
    parts, scores, transforms = _parts(folds), {}, {}
    candidates = [chain for chain in speaker.candidates if not among or chain in (Chain(), *among)]
    tests = list(range(len(parts)))
    if among and len(candidates) == 2 and len(parts) == _PARTS:  # one part shows whether to adapt at all
        parts, tests = [Fold.joined(parts[:-1]), parts[-1]], [1]
    for chain in candidates:
        *held_out, transforms[chain] = speaker.transforms(chain, parts, [*tests, None])
        scores[chain.name()] = _per_frame((speaker.model(chain, one) for one in held_out), [parts[n] for n in tests])
    judged = list(range(0, len(folds), -(-len(folds) // _JUDGED_FOLDS)))
    judges = [folds[fold] for fold in judged]

    def with_pooled(chain: Chain) -> Selection:
        if pooled is False:
            return Selection(chain, False, transforms[chain], _sums_alone(speaker, Fold.joined(folds), entry))
        own = speaker.statistics(folds, entry, transforms[chain])
        # An enrolment may be of another microphone, or badly aligned, so its statistics must earn their place too.
        offers = [own] if own.enrolled is None else [own, replace(own, enrolled=None)]
        fits = [_per_frame(map(speaker.fold_models(chain, transforms[chain], one), judged), judges) for one in offers]
        gain = max(fits) - _per_frame(itertools.repeat(speaker.model(chain, transforms[chain])), judges)
        scores[chain.name(with_pooled=True)] = scores[chain.name()] + gain
        # A single utterance gives a tie. Its statistics are kept for later speech: their prior bounds the harm.
        return Selection(chain, pooled or gain >= 0, transforms[chain], offers[int(np.argmax(fits))])

    def best(chains: Iterable[Chain]) -> Chain:
        return max(chains, key=lambda chain: scores[chain.name()])

    # An enrolment's statistics fit only the space in which they were kept.
    earlier = speaker.enrolment
    allowed = [c for c in candidates if earlier is None or (c.transform is None) == (earlier.transform is None)]
    # On speech that fits poorly, any model with large variances scores well, and profile nodes have them. So the best
    # chain without a profile also gets its means adapted, and the two are compared once more.
    finalists = dict.fromkeys([best(chain for chain in allowed if chain.source != "profile"), best(allowed)])
    chosen = max(map(with_pooled, finalists), key=lambda one: scores[one.name])
    baseline = scores[Chain().name()]
    return replace(chosen, gains={name: round(score - baseline, 4) for name, score in sorted(scores.items())})
