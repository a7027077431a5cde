"""Adaptation inside a running program, one utterance at a time."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from threadpoolctl import ThreadpoolController

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError, UnusableUtteranceError
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.bundles import Bundle, damaged_if_odd, read_bundle, write_bundle
from kaldiadapt.io.config import with_values
from kaldiadapt.methods.factory import SECTIONS, new_learner, tree_arrays
from kaldiadapt.methods.statistics import prefixed, under
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.settings import Settings
from kaldiadapt.stages.adapt import require_choice
from kaldiadapt.stages.adaptation import Adaptation, require_base
from kaldiadapt.stages.context import Context, PathArg, Request, given_paths
from kaldiadapt.stages.export import write_speaker_system
from kaldiadapt.stages.notes import Notes
from kaldiadapt.stages.running import running

_KIND = "kaldiadapt-online"


class OnlineAdapter:
    """Follows one speaker with pooled, mdl or fmllr. It keeps statistics of a fixed size, and no speech.

    `lang` is needed for transcripts and `graph` for speech without any; give at least one. `prior` is a result of
    `adapt --method pooled --train DATA`, whose prior from the training speakers is then used.
    """

    def __init__(
        self,
        exp: PathArg,
        *,
        lang: PathArg | None = None,
        graph: PathArg | None = None,
        method: str = "pooled",
        prior: PathArg | None = None,
        settings: Settings | None = None,
    ) -> None:
        require_choice("The method", method, tuple(SECTIONS))
        if lang is None and graph is None:
            raise KaldiAdaptError("The phone lists come from a lang or graph dir. Give lang= or graph=.")
        self._context = Context(Request(given_paths(exp=exp, lang=lang, graph=graph), settings or Settings()))
        self._method, self._settings, system = method, self._context.settings, self._context.system
        self._one_thread = functools.partial(ThreadpoolController().limit, limits=1)
        with self._one_thread():
            self._shared = tree_arrays(system, method, self._settings)
            if prior is not None:
                source = Adaptation(Path(prior))
                source.check(system)
                if "prior.frames" not in source.shared.arrays:
                    raise KaldiAdaptError(f"{prior}: holds no prior. Make it with adapt --method pooled --train DATA.")
                self._shared |= prefixed(under(source.shared.arrays, "prior."), "prior.")
            self._learner = new_learner(system, method, self._settings, self._shared)
        self._cmvn = np.zeros((2, system.pipeline.stored_dim(system.gmm.dim) + 1))

    @property
    def frames(self) -> int:
        """How many it has learned from."""
        return self._learner.frames

    @property
    def report(self) -> dict[str, Any]:
        """What the current estimate chose, and its gain per frame."""
        with self._one_thread():
            return dict(self._learner.estimate().report)

    @property
    def model(self) -> AcousticModel:
        """From all the speech so far. Its `gmm` has the arrays `means`, `variances` and `weights`."""
        with self._one_thread():
            return self._learner.estimate().model

    def _prepared(self, feats: npt.ArrayLike, cmvn: npt.ArrayLike | None) -> tuple[Array, Array]:
        """The model's input, and the running CMVN statistics with this utterance added."""
        frames, dim = np.asarray(feats, np.float32), self._cmvn.shape[1] - 1
        if frames.ndim != 2 or frames.shape[1] != dim or not len(frames) or not (np.abs(frames) < 1e18).all():
            fault = f"Expected finite features of shape (frames, {dim}), found {frames.shape} or NaN"
            raise KaldiAdaptError(f"{fault}. Pass them as feats.scp holds them, before CMVN and deltas.")
        running_stats = self._cmvn + cmvn_stats(frames)
        stats = running_stats if cmvn is None else np.asarray(cmvn, np.float64)
        if stats.shape != self._cmvn.shape or not np.isfinite(stats).all() or stats[0, -1] <= 0:
            raise KaldiAdaptError(f"Expected CMVN statistics of shape {self._cmvn.shape} with a count. Correct them.")
        return self._context.system.pipeline(frames, stats), running_stats

    def _recognised(self, inputs: Array, lattice: bool) -> tuple[list[str], Posteriors]:
        if "graph" not in self._context.paths:
            raise KaldiAdaptError("Speech without a transcript or an alignment must be decoded. Give graph=.")
        found = self._context.decoder.decode(self.model, inputs, lattice)
        if len(found.path.alignment) != len(inputs):
            raise UnusableUtteranceError("No path through the graph is as long as this utterance. Leave it out.")
        return [self._context.graph_dir.words[word] for word in found.path.words], found.posteriors

    def decode(self, feats: npt.ArrayLike, *, cmvn: npt.ArrayLike | None = None) -> list[str]:
        """Recognise with the current model, and learn nothing."""
        with self._one_thread():
            return self._recognised(self._prepared(feats, cmvn)[0], lattice=False)[0]

    def update(
        self,
        feats: npt.ArrayLike,
        *,
        transcript: str | Sequence[str] | None = None,
        alignment: npt.ArrayLike | None = None,
        cmvn: npt.ArrayLike | None = None,
    ) -> list[str] | None:
        """Learn from one utterance. With no labels it is decoded first, and its words are returned.

        Without `cmvn` (Kaldi's 2-row statistics), the speech so far gives them. After an error nothing has changed.
        """
        context, words = self._context, None
        with self._one_thread():
            (inputs, running_stats), model = self._prepared(feats, cmvn), self._learner.working
            if alignment is not None:
                ids = np.asarray(alignment, np.int64)
                if ids.shape != (len(inputs),) or not context.system.transitions.is_path(ids):
                    raise KaldiAdaptError(f"Expected {len(inputs)} transition-ids of this model. Align with it again.")
                states = Posteriors.from_alignment(ids)
            elif transcript is not None:
                if not context.has_transcripts:
                    raise KaldiAdaptError("A transcript needs the lexicon. Give lang=.")
                numbers, _ = context.lang.encode(
                    transcript.split() if isinstance(transcript, str) else list(transcript)
                )
                states = Posteriors.from_alignment(context.aligner.align(model, inputs, numbers).alignment)
            else:
                (words, states), model = self._recognised(inputs, lattice=True), self.model
            self._learner.observe(inputs, states, model)
        self._cmvn = running_stats
        return words

    def save(self, path: PathArg) -> None:
        """Write the state to one file, atomically."""
        system = self._context.system
        meta = {"method": self._method, "settings": dataclasses.asdict(self._settings)}
        meta |= {"base_name": system.name, "base_fingerprint": system.fingerprint}
        arrays = prefixed(self._learner.saved(), "state.") | prefixed(self._shared, "shared.") | {"cmvn": self._cmvn}
        write_bundle(Path(path), _KIND, Bundle(meta, arrays))

    def load(self, path: PathArg) -> None:
        """Go on from a saved state, under the method and the method's settings that it was saved with."""
        source, system = Path(path), self._context.system
        bundle = read_bundle(source, _KIND)
        with damaged_if_odd(source), self._one_thread():
            require_base(source, bundle.meta["base_name"], bundle.meta["base_fingerprint"], system)
            method, shared = bundle.meta["method"], under(bundle.arrays, "shared.")
            settings = with_values(Settings(), bundle.meta["settings"], str(source))
            if method not in SECTIONS or bundle.arrays["cmvn"].shape != self._cmvn.shape:
                raise ValueError("its method or its CMVN statistics are not valid")
            learner = new_learner(system, method, settings, shared)
            learner.restore(under(bundle.arrays, "state."))
        self._method, self._settings, self._shared = method, settings, shared
        self._learner, self._cmvn = learner, bundle.arrays["cmvn"]

    def export(self, out: PathArg) -> None:
        """Write the current model as an exp dir, adapted transitions included."""
        context = self._context
        with running("export", context.paths, out, self._settings, None, frames=self.frames) as runner:
            write_speaker_system(runner.out.staging, context.paths["exp"], context.system, self.model)
            Notes().publish(runner.out)
