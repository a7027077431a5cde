"""Plain global fMLLR, as gmm-est-fmllr gives it: maximum likelihood, with a minimum count."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.fmllr.estimation import ClassStats
from kaldiadapt.methods.fmllr.single import block_size, collect_global, prior_frame
from kaldiadapt.methods.learner import Estimate, Learner
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.report import Report
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import identity
from kaldiadapt.settings import Settings

_RIDGE_FRAMES = 1e-6  # keeps constant features from making the estimate singular


class GlobalFmllrLearner(Learner[ClassStats]):
    """W = argmax count log|A| + sum_d (w_d . k_d - w_d' G_d w_d / 2), a row at a time (Gales, 1998)."""

    kind = "transform"
    group_frames = 20_000
    posterior_floor = 1e-5
    memory: Array  # the transform as last settled

    def __init__(self, system: System, settings: Settings, prior: SpeakerPrior | None = None) -> None:
        super().__init__(system, settings)
        self.iterations = settings.fmllr.iterations
        self.stats, self.memory = ClassStats.empty(1, system.gmm.dim), identity(system.gmm.dim).astype(np.float32)

    def _named_arrays(self) -> dict[str, Array]:
        return self.stats.named_arrays() | {"transform": self.memory}

    def collect(self, model: AcousticModel, feats: Array, states: Posteriors) -> ClassStats:
        if not self.settings.fmllr.silence_weight:  # silence has the largest mixtures, so it pays not to score it
            states = states.scaled(~self.system.is_silent_pdf[self.system.transitions.pdf_of_id[states.ids]])
        return super().collect(model, feats, states.without_zeros())

    def accumulate(self, feats: Array, gaussians: Posteriors, states: Posteriors) -> ClassStats:
        return collect_global(self.system, feats, gaussians, self.settings.fmllr.silence_weight)

    def _solve(self) -> Estimate:
        system, settings, data = self.system, self.settings.fmllr, self.stats[0]
        form, transform = "unchanged", identity(system.gmm.dim)
        if data.count > settings.min_frames and settings.form != "unchanged":
            form, block = settings.form, block_size(settings.form, system)
            ridge = prior_frame(system, settings.silence_weight).scaled(_RIDGE_FRAMES)
            transform = estimation.solve(data + ridge, system.gmm.dim if block is None else block)[0]
        gain = (data.objective(transform) - data.objective(identity(system.gmm.dim))) / max(data.count, 1)
        report = Report(changed=form != "unchanged", gain_per_frame=round(gain, 4), choice=form)
        return Estimate(system.with_transform(transform.astype(np.float32)), report)

    def _settle(self, model: AcousticModel) -> None:
        self.memory = np.array(model.transform)

    def _settled_model(self) -> AcousticModel:
        return self.system.with_transform(self.memory)
