"""Choosing a speaker's basis, and whether to refine it, by the likelihood of folds that are left out."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from kaldiadapt.arrays import Array
from kaldiadapt.methods.auto.bases import UNADAPTED_BASIS, Basis
from kaldiadapt.methods.auto.speaker import Fold, SpeakerModels
from kaldiadapt.model.acoustic import AcousticModel

_LONG_UTTERANCE, _STRETCHES = 1000, 4  # frames, and the parts that it is cut into


@dataclass(frozen=True, eq=False)
class Selection:
    basis: Basis
    is_refined: bool
    transform: Array | None
    models: list[AcousticModel]  # for each fold
    gains: dict[str, float] = field(default_factory=dict)  # log-likelihood per frame, over the unadapted model's

    @property
    def name(self) -> str:
        return _refined_name(self.basis) if self.is_refined else self.basis.name


def _refined_name(basis: Basis) -> str:
    return f"{basis.name}+speaker"


def _per_frame(models: list[AcousticModel], folds: list[Fold]) -> float:
    pairs = zip(models, folds, strict=True)
    total = sum(model.gaussian_posteriors(fold.feats, fold.states, 1.0)[1] for model, fold in pairs)
    return total / sum(len(fold.feats) for fold in folds)


def select(speaker: SpeakerModels, folds: list[Fold], *, always_refine: bool) -> Selection:
    # A lone recording can still earn a transform, on stretches of itself.
    is_lone = len(folds) == 1 and len(folds[0].feats) >= _LONG_UTTERANCE
    parts = folds[0].cut(_STRETCHES) if is_lone else folds
    scores, transforms = {}, {}
    for basis in speaker.bases:
        # A transform is shared by all sounds, so it cannot learn single errors back: the one in use hears every fold.
        *held_out, transforms[basis] = speaker.transforms(basis, parts, [*range(len(parts)), None])
        scores[basis.name] = _per_frame([speaker.model(basis, one, refined=False) for one in held_out], parts)

    def finished(basis: Basis) -> tuple[float, Selection]:
        transform = transforms[basis]
        bare = [speaker.model(basis, transform, refined=False)] * len(folds)
        refined = [speaker.model(basis, transform, refined=True, fold=fold) for fold in range(len(folds))]
        before = _per_frame(bare, folds) if basis.is_transformed or is_lone else scores[basis.name]
        gain = _per_frame(refined, folds) - before
        scores[_refined_name(basis)] = scores[basis.name] + gain
        # A single utterance gives a tie. Its statistics are kept for later speech: their prior bounds the harm.
        is_refined = always_refine or gain >= 0
        chosen = Selection(basis, is_refined, transform, refined if is_refined else bare)
        return scores[chosen.name], chosen

    def best(bases: Iterable[Basis]) -> Basis:
        return max(bases, key=lambda basis: scores[basis.name])

    # The profile's wide variances flatter it until the speaker's own means are known, so a win is checked after that.
    finalists = dict.fromkeys([best(basis for basis in speaker.bases if not basis.is_warped), best(speaker.bases)])
    _, chosen = max(map(finished, finalists), key=lambda pair: pair[0])
    baseline = scores[UNADAPTED_BASIS.name]
    return replace(chosen, gains={name: round(score - baseline, 4) for name, score in sorted(scores.items())})
