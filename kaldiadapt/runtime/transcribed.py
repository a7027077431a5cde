"""Inputs with transcripts: the only ones from which `text` can be reached."""

import contextlib
from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from kaldiadapt.arrays import Array, concatenated_ranges
from kaldiadapt.errors import UnusableUtteranceError, bad_input, log
from kaldiadapt.features.mfcc import MfccOptions
from kaldiadapt.io.datadir import DataDir, read_data_text
from kaldiadapt.io.expdir import read_tree
from kaldiadapt.io.mfcc_conf import read_mfcc_config
from kaldiadapt.io.spelling import DictionarySpeller, Speller, Spelt, shown
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.runtime.labelling import (
    Labelled,
    LabellingInputs,
    SearchFor,
    SearchOptions,
    SearchResult,
    lattice_bytes,
)
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import evenly
from kaldiadapt.search.aligner import Aligner
from kaldiadapt.search.engine import NO_LIMIT, Beam, RawLattice
from kaldiadapt.search.fit import DOUBTFUL, PLAINLY_FITS, PLAINLY_WRONG, Fit, shortfall, text_fit
from kaldiadapt.search.lattices.boundaries import LATTICE_BEAM, boundary_prior, boundary_shifts
from kaldiadapt.search.long.anchors import AnchorFinder
from kaldiadapt.search.long.pieces import LongAligner

_LEAST_UNSPOKEN, _LEAST_UNMATCHED_FRAMES, _MOST_GAPS = 3, 50, 3
_SAMPLE, _SHORT_FRAMES = 41, 300
_LABEL_BEAM_SHARE = 2 / 3  # of the beam for boundaries, which leaves room for a lattice
_LATTICE_MARGIN, _NARROWEST_FOR_LATTICES = 10.0, 30.0


class Transcribed(LabellingInputs):
    """States come from forced alignment."""

    has_transcripts = True

    @cached_property
    def speller(self) -> Speller:
        if self.paths.dictionary:
            return DictionarySpeller(self.lang.spoken_ids)
        return Speller(self.lang.spoken_ids, is_lenient=self.settings.text.match_spelling)

    def _spelt(self, data: DataDir) -> dict[str, Spelt]:
        path, text = data.origin or data.folder / "text", read_data_text(data.folder)
        lexicon = self.paths.dictionary or self.lang.folder / "words.txt"
        spelt = {utt: self.speller.spelt(words) for utt, words in text.items() if utt in data.speaker_of}
        unknown = Counter(word for one in spelt.values() for word, n in zip(one.words, one.ids, strict=True) if not n)
        if unknown:
            share = unknown.total() / sum(len(one.ids) for one in spelt.values())
            commonest = ", ".join(f"{shown(word)} ({count})" for word, count in unknown.most_common(5))
            fault = f"{share:.1%} of its words are not in the lexicon, most often {commonest}"
            if 2 * sum(count for word, count in unknown.items() if self.speller.has_likeness(word)) > unknown.total():
                fault += "; most differ from its words only in letter case or punctuation"
            if share > self.settings.text.most_unknown:
                raise bad_input(path, fault, f"Spell them as {lexicon} does, or add them")
            log.warning("%s: %s; unknown_words.txt lists them", path, fault)
        return spelt

    @cached_property
    def text(self) -> dict[str, Spelt]:
        return self._spelt(self.data)

    @cached_property
    def dev_text(self) -> dict[str, Spelt]:
        return self._spelt(self.dev)

    @property
    def has_posterior_boundaries(self) -> bool:
        method = self.settings.boundaries.method
        return method == "posterior" or (method == "auto" and self.paths.archive is not None)

    @property
    def holds_out(self) -> bool:
        """Means that come from an alignment pull the next one towards its errors."""
        return self.has_posterior_boundaries and self.plan.ctm

    @cached_property
    def aligner(self) -> Aligner:
        system, settings = self.system, self.settings
        pauses = self.lang.pauses if settings.align.boost_silence != 1 else frozenset()
        names = ("acwt", "transition_scale", "self_loop_scale", "beam") if self.has_posterior_boundaries else ()
        own = replace(settings.align, **{name: getattr(settings.boundaries, name) for name in names})
        self.lang.check_words()
        return Aligner(self.lang.lexicon, read_tree(self.exp, system), system.transitions, own, pauses)

    @cached_property
    def _long_aligner(self) -> LongAligner:
        return LongAligner(
            self.aligner,
            AnchorFinder(self.lang, read_tree(self.exp, self.system), self.system.transitions),
            self.lang.pauses,
        )

    def word_ids(self, utt: str, notes: Notes, text: dict[str, Spelt] | None = None) -> list[int]:
        spelt = (self.text if text is None else text).get(utt)
        if spelt is None:
            raise UnusableUtteranceError("it has no entry in text")
        notes.unknown_words.update(word for word, number in zip(spelt.words, spelt.ids, strict=True) if not number)
        if spelt.is_respelt:
            notes.remark("have words that were matched to the lexicon's regardless of letter case or punctuation", utt)
        if spelt.ambiguous:
            notes.remark("have unknown words that differ from the lexicon's only in letter case or punctuation", utt)
        return self.lang.encode(spelt)

    def require_sound_labels(self) -> None:
        """Single words are too short to judge one by one, but a sample of them shows a text of other speech."""
        self.open_now("aligner", "text")
        model, shares = self.system.unadapted, []
        for utt in evenly(list(self.text), _SAMPLE) if self.settings.text.most_misfit < 1 else ():
            with contextlib.suppress(UnusableUtteranceError):  # the pass itself reports it
                if self.text[utt].ids and len(self.data.stored(utt)) < _SHORT_FRAMES:
                    feats = self.data.features(utt, self.system)
                    path = self.aligner.align(model, feats, self.word_ids(utt, Notes()))
                    shares.append(shortfall(model, feats, path.alignment, self.system.is_silent_pdf)[1])
        if len(shares) >= _SAMPLE // 2 and np.median(shares) > PLAINLY_WRONG:
            cure = "Check that each line has the right id, or set text.most_misfit to 1"
            raise bad_input(self.data.origin or self.data.folder / "text", "its text does not fit the speech", cure)

    def _fit(self, model: AcousticModel, feats: Array, words: list[int], raw: RawLattice, needs: SearchFor) -> Fit:
        if needs is SearchFor.PATH or self.settings.text.most_misfit == 1:
            return Fit()
        is_silence = self.system.is_silent_pdf
        return text_fit(self.aligner, model, feats, words, raw, is_silence, with_worst=needs is SearchFor.OUTPUT)

    def _between_anchors(
        self, model: AcousticModel, utt: str, feats: Array, words: list[int], needs: SearchFor
    ) -> Labelled:
        path, unmatched, shifts = self._long_aligner.align(model, feats, words, self._boundary_prior(utt, needs))
        states = Posteriors.from_alignment(path.alignment)
        states.weights[concatenated_ranges(unmatched.frames[:, 0], np.diff(unmatched.frames).ravel())] = 0
        outcome = SearchResult(path, unmatched=unmatched, shifts=shifts)
        return Labelled(utt, feats, states, outcome, path.score / self.aligner.settings.acwt)

    def _repaired(
        self, model: AcousticModel, utt: str, feats: Array, words: list[int], needs: SearchFor
    ) -> Labelled | None:
        """A short utterance aligned as a long one is, if it proves to be its text and some speech besides."""
        if not words or self.plan.is_drop_in or self.settings.text.most_misfit == 1 or not self.lang.has_disambiguation:
            return None
        with contextlib.suppress(UnusableUtteranceError):
            found = self._between_anchors(model, utt, feats, words, needs)
            assert found.outcome is not None and found.outcome.unmatched is not None
            is_kept, unspoken = found.states.weights > 0, len(found.outcome.unmatched.words)
            # A word or two that were not found are more likely spoken in a way that the model does not know.
            is_changed = unspoken >= _LEAST_UNSPOKEN or (not unspoken and (~is_kept).sum() >= _LEAST_UNMATCHED_FRAMES)
            # Scraps of a wrong text can be found all over any speech.
            gaps = len(found.outcome.unmatched.frames) + (np.diff(found.outcome.unmatched.words, prepend=-9) > 1).sum()
            if (
                is_changed
                and gaps <= _MOST_GAPS
                and is_kept.any()
                and len(words) - unspoken >= max(len(words) / 2, min(len(words), 3))
            ):
                kept = feats[is_kept], found.outcome.path.alignment[is_kept]
                if shortfall(model, *kept, self.system.is_silent_pdf)[1] < PLAINLY_FITS:
                    return found
        return None

    def _boundary_prior(self, utt: str, needs: SearchFor) -> Array | None:
        if needs is not SearchFor.OUTPUT or not self.has_posterior_boundaries:
            return None
        stored, source = self.data.stored(utt), self.feature_source
        if source is None or source.kind != "mfcc":
            return np.ones(len(stored) + 1)
        return boundary_prior(stored, self._mfcc_options, self.settings.boundaries.change_power)

    @cached_property
    def _mfcc_options(self) -> MfccOptions:
        return read_mfcc_config(self.mfcc_config)

    def _whole(self, model: AcousticModel, utt: str, feats: Array, notes: Notes, needs: SearchFor) -> Labelled:
        words, search, own = self.word_ids(utt, notes), self.settings.search, self.aligner.settings
        if needs in (SearchFor.OUTPUT, SearchFor.ALL) and self.plan.lattices:
            # Kaldi keeps 200 states, most of them hopeless. A wider beam loses no more paths, in a third of the time.
            width = max(search.beam + _LATTICE_MARGIN, _NARROWEST_FOR_LATTICES)
            beam = Beam(own.acwt, width, search.max_active or NO_LIMIT, search.lattice_beam)
            raw = self.aligner.search(model, feats, words, beam)
            phones = self.system.transitions.phone_begun_by_id[raw.arcs["ilabel"]]
            outcome = SearchResult(raw.path, lattice_bytes(utt, raw, beam.lattice, notes, phones))
        elif (prior := self._boundary_prior(utt, needs)) is not None:
            raw = self.aligner.search(model, feats, words, Beam(own.acwt, own.beam, lattice=LATTICE_BEAM))
            graph, begins_phone = self.aligner.network(words).graph, self.system.transitions.phone_begun_by_id > 0
            outcome = SearchResult(raw.path, shifts=boundary_shifts(raw, graph, begins_phone, prior))
        else:
            share = _LABEL_BEAM_SHARE if self.has_posterior_boundaries else 1
            raw = self.aligner.search(model, feats, words, Beam(own.acwt, share * own.beam))
            outcome = SearchResult(raw.path)
        outcome = replace(outcome, fit=self._fit(model, feats, words, raw, needs))
        return Labelled(utt, feats, Posteriors.from_alignment(raw.path.alignment), outcome, raw.path.score / own.acwt)

    def search_utterance(
        self,
        model: AcousticModel,
        utt: str,
        feats: Array,
        notes: Notes,
        needs: SearchFor,
        options: SearchOptions | None = None,
    ) -> Labelled:
        """A pass that learns leaves out a text that does not fit. The last one gives its alignment, with a warning."""
        words, most = self.word_ids(utt, notes), self.settings.text.most_misfit
        if not words and most < 1:  # no test tells mismatched speech from noise, and speech must not train silence
            if needs is not SearchFor.OUTPUT:
                raise UnusableUtteranceError("its transcript is empty")
            notes.remark("have an empty transcript, and were aligned as silence", utt)
        if words and len(feats) * self.frame_shift > self.settings.text.long_seconds:
            found = self._between_anchors(model, utt, feats, words, needs)
        else:
            found = self._whole(model, utt, feats, notes, needs)
            assert found.outcome is not None and found.outcome.fit is not None
            if found.outcome.fit.misfit > most or found.outcome.fit.worst > DOUBTFUL:
                found = self._repaired(model, utt, feats, words, needs) or found
        assert found.outcome is not None
        unmatched, fit = found.outcome.unmatched, found.outcome.fit or Fit()
        if unmatched is not None and (len(unmatched.frames) or len(unmatched.words)):
            notes.remark("have speech or text that the other lacks, which was left out", utt)
        if fit.misfit > most and needs is not SearchFor.OUTPUT:
            fault = f"its text does not fit its speech ({fit.misfit:.2f}, where text.most_misfit is {most})"
            raise UnusableUtteranceError(fault)
        if fit.misfit > most:
            notes.remark("have text that does not seem to fit their speech", utt)
        return found
