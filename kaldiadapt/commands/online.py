"""Adaptation inside a running program, one utterance at a time."""

import dataclasses
import functools
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from threadpoolctl import ThreadpoolController

from kaldiadapt import __version__
from kaldiadapt.adapted_dir.reader import Adaptation, require_base
from kaldiadapt.adapted_dir.state import SharedState, packed, prefixed, restore_learner, under
from kaldiadapt.arrays import Array
from kaldiadapt.drivers.command import running
from kaldiadapt.errors import KaldiAdaptError, UnusableUtteranceError, require_choice
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.bundles import Bundle, damaged_if_odd, read_bundle, write_bundle
from kaldiadapt.io.config import stored_settings
from kaldiadapt.io.expdir import write_speaker_system
from kaldiadapt.methods.table import METHODS, learner_names
from kaldiadapt.mfa.conversion import with_exp_dir, with_lang_dir
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import Start
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.request import PathArg, Paths, Request
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.search.engine import Beam
from kaldiadapt.settings import Settings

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
        require_choice("The method", method, learner_names())
        if lang is None and graph is None:
            raise KaldiAdaptError("The phone lists come from a lang or graph dir. Give lang= or graph=.")
        request = Request(Paths.checked(exp=exp, lang=lang, graph=graph), settings or Settings())
        self._converted = tempfile.TemporaryDirectory(prefix="kaldiadapt-")  # lives as long as the adapter
        request = with_exp_dir(request, Path(self._converted.name, "exp"))
        self._inputs = Transcribed(with_lang_dir(request, Path(self._converted.name, "lang")))
        self._method, self._settings, system = method, self._inputs.settings, self._inputs.system
        self._one_thread = functools.partial(ThreadpoolController().limit, limits=1)
        with self._one_thread():
            kind = METHODS[method].learner_class()
            self._shared = SharedState.with_trees(system, kind.tree_sizes(self._settings))
            if prior is not None:
                source = Adaptation(Path(prior))
                source.check(system)
                if source.shared.prior is None:
                    raise KaldiAdaptError(f"{prior}: holds no prior. Make it with adapt --method pooled --train DATA.")
                self._shared = replace(self._shared, prior=source.shared.prior)
            self._learner = self._shared.new_learner(kind, Start.of(system), self._settings)
        self._cmvn = np.zeros((2, system.pipeline.stored_dim(system.gmm.dim) + 1))

    @property
    def frames(self) -> int:
        """How many it has learned from."""
        return self._learner.frames

    @property
    def report(self) -> dict[str, Any]:
        """What the current estimate chose, and its gain per frame."""
        with self._one_thread():
            return self._learner.estimate().report.plain()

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
        return self._inputs.system.pipeline(frames, stats), running_stats

    def _recognised(self, model: AcousticModel, frames: Array, *, lattice: bool) -> tuple[list[str], Posteriors]:
        if self._inputs.paths.graph is None:
            raise KaldiAdaptError("Speech without a transcript or an alignment must be decoded. Give graph=.")
        inputs, search = self._inputs, self._inputs.search
        found = inputs.decoder.decode(model, frames, Beam.of(search, lattice=lattice))
        if len(found.path.alignment) != len(frames):
            raise UnusableUtteranceError("No path through the graph is as long as this utterance. Leave it out.")
        states = found.states(inputs.system.transitions, search.posterior_scale)
        return [inputs.graph_dir.words[word] for word in found.path.words], states

    def decode(self, feats: npt.ArrayLike, *, cmvn: npt.ArrayLike | None = None) -> list[str]:
        """Recognise with the current model, and learn nothing.

        Args:
            feats: [frames, dim], as feats.scp holds them.
            cmvn: [2, dim + 1], as for `update`.

        Returns:
            The words.
        """
        with self._one_thread():
            return self._recognised(self.model, self._prepared(feats, cmvn)[0], lattice=False)[0]

    def update(
        self,
        feats: npt.ArrayLike,
        *,
        transcript: str | Sequence[str] | None = None,
        alignment: npt.ArrayLike | None = None,
        cmvn: npt.ArrayLike | None = None,
    ) -> list[str] | None:
        """Learn from one utterance. After an error nothing has changed.

        Args:
            feats: [frames, dim], as feats.scp holds them: before CMVN and deltas.
            transcript: Its words.
            alignment: [frames] transition-ids, in place of a transcript.
            cmvn: [2, dim + 1], Kaldi's statistics of the speaker. By default those of the speech so far.

        Returns:
            The words, if the utterance had to be decoded for lack of a transcript and an alignment.
        """
        inputs, words = self._inputs, None

        def label(model: AcousticModel) -> Posteriors:
            nonlocal words
            if alignment is not None:
                ids = np.asarray(alignment, np.int64)
                if ids.shape != (len(frames),) or not inputs.system.transitions.is_path(ids):
                    raise KaldiAdaptError(f"Expected {len(frames)} transition-ids of this model. Align with it again.")
                return Posteriors.from_alignment(ids)
            if transcript is None:
                words, states = self._recognised(model, frames, lattice=True)
                return states
            if inputs.paths.lang is None:
                raise KaldiAdaptError("A transcript needs the lexicon. Give lang=.")
            spelt = inputs.speller.spelt(transcript.split() if isinstance(transcript, str) else list(transcript))
            return Posteriors.from_alignment(inputs.aligner.align(model, frames, inputs.lang.encode(spelt)).alignment)

        with self._one_thread():
            frames, running_stats = self._prepared(feats, cmvn)
            self._learner.observe(frames, label, has_transcript=alignment is not None or transcript is not None)
        self._cmvn = running_stats
        return words

    def save(self, path: PathArg) -> None:
        """Write the state to one file, atomically."""
        system = self._inputs.system
        meta = {"version": __version__, "method": self._method, "settings": dataclasses.asdict(self._settings)}
        meta |= {"base_name": system.name, "base_fingerprint": system.fingerprint}
        arrays = prefixed(packed(self._learner.saved()), "state.") | {"cmvn": self._cmvn}
        arrays |= prefixed(self._shared.to_bundle().arrays, "shared.")
        write_bundle(Path(path), _KIND, Bundle(meta, arrays))

    def load(self, path: PathArg) -> None:
        """Go on from a saved state, under the method and the method's settings that it was saved with."""
        source, system = Path(path), self._inputs.system
        bundle = read_bundle(source, _KIND)
        with damaged_if_odd(source), self._one_thread():
            require_base(source, bundle.meta["base_name"], bundle.meta["base_fingerprint"], system)
            method, shared = (
                bundle.meta["method"],
                SharedState.from_bundle(Bundle({}, under(bundle.arrays, "shared.")), system),
            )
            settings = stored_settings(bundle.meta["settings"], source)
            if method not in learner_names() or bundle.arrays["cmvn"].shape != self._cmvn.shape:
                raise ValueError("its method or its CMVN statistics are not valid")
            learner = shared.new_learner(METHODS[method].learner_class(), Start.of(system), settings)
            restore_learner(learner, under(bundle.arrays, "state."))
        self._method, self._settings, self._shared = method, settings, shared
        self._learner, self._cmvn = learner, bundle.arrays["cmvn"]

    def export(self, out: PathArg) -> None:
        """Write the current model as an exp dir, adapted transitions included."""
        inputs = self._inputs
        with running("export", Inputs, Request(inputs.paths, self._settings), out, frames=self.frames) as runner:
            write_speaker_system(runner.out.staging, inputs.exp, inputs.system, self.model)
            Notes().publish(runner.out)
