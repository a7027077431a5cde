"""Inputs with transcripts: the only ones from which `text` can be reached."""

import contextlib
from collections import Counter
from functools import cached_property

import numpy as np

from kaldiadapt.arrays import Array, concatenated_ranges
from kaldiadapt.errors import UnusableUtteranceError, bad_input, log
from kaldiadapt.io.datadir import DataDir, read_data_text
from kaldiadapt.io.expdir import read_tree
from kaldiadapt.io.spelling import Speller, Spelt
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
from kaldiadapt.search.engine import NO_LIMIT, Beam, BestPath
from kaldiadapt.search.fit import PLAINLY_WRONG, misfit, shortfall
from kaldiadapt.search.long.anchors import AnchorFinder
from kaldiadapt.search.long.pieces import LongAligner

_LATTICE_MIN_ACTIVE = 200  # that of Kaldi's lattice decoders
_SAMPLE, _SHORT_FRAMES = 41, 300


class Transcribed(LabellingInputs):
    """States come from forced alignment."""

    has_transcripts = True

    @cached_property
    def speller(self) -> Speller:
        return Speller(self.lang.spoken_ids, is_lenient=self.settings.text.match_spelling)

    def _spelt(self, data: DataDir) -> dict[str, Spelt]:
        path, text = data.folder / "text", read_data_text(data.folder)
        spelt = {utt: self.speller.spelt(words) for utt, words in text.items() if utt in data.speaker_of}
        unknown = Counter(word for one in spelt.values() for word, n in zip(one.words, one.ids, strict=True) if not n)
        if unknown:
            share = unknown.total() / sum(len(one.ids) for one in spelt.values())
            commonest = ", ".join(f"{word} ({count})" for word, count in unknown.most_common(5))
            fault = f"{share:.1%} of its words are not in the lexicon, most often {commonest}"
            if 2 * sum(count for word, count in unknown.items() if self.speller.has_likeness(word)) > unknown.total():
                fault += "; most differ from its words only in letter case or punctuation"
            if share > self.settings.text.most_unknown:
                raise bad_input(path, fault, f"Spell them as {self.lang.folder / 'words.txt'} does, or add them")
            log.warning("%s: %s", path, fault)
        return spelt

    @cached_property
    def text(self) -> dict[str, Spelt]:
        return self._spelt(self.data)

    @cached_property
    def dev_text(self) -> dict[str, Spelt]:
        return self._spelt(self.dev)

    @cached_property
    def aligner(self) -> Aligner:
        system, settings = self.system, self.settings
        pauses = self.lang.pauses if settings.align.boost_silence != 1 else frozenset()
        return Aligner(self.lang.lexicon, read_tree(self.exp, system), system.transitions, settings.align, pauses)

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
            raise bad_input(self.data.folder / "text", "does not fit the speech", cure)

    def _check_fit(
        self, model: AcousticModel, utt: str, feats: Array, path: BestPath, notes: Notes, needs: SearchFor
    ) -> None:
        """A pass that learns leaves such an utterance out. The last one gives its alignment, with a warning."""
        most, system = self.settings.text.most_misfit, self.system
        if needs is SearchFor.PATH or most == 1:
            return
        if (found := misfit(self.aligner, model, feats, self.word_ids(utt, notes), path, system.is_silent_pdf)) > most:
            if needs is not SearchFor.OUTPUT:
                raise UnusableUtteranceError(
                    f"its text does not fit its speech ({found:.2f}, where text.most_misfit is {most})"
                )
            notes.remark("have text that does not seem to fit their speech", utt)

    def _searched_long(self, model: AcousticModel, utt: str, feats: Array, notes: Notes) -> Labelled:
        path, unmatched = self._long_aligner.align(model, feats, self.word_ids(utt, notes))
        if len(unmatched.frames) or len(unmatched.words):
            notes.remark("have speech or text that the other lacks, which was left out", utt)
        states = Posteriors.from_alignment(path.alignment)
        states.weights[concatenated_ranges(unmatched.frames[:, 0], np.diff(unmatched.frames).ravel())] = 0
        return Labelled(
            utt, feats, states, SearchResult(path, unmatched=unmatched), path.score / self.settings.align.acwt
        )

    def search_utterance(
        self,
        model: AcousticModel,
        utt: str,
        feats: Array,
        notes: Notes,
        needs: SearchFor,
        options: SearchOptions | None = None,
    ) -> Labelled:
        words, search, acwt = self.word_ids(utt, notes), self.settings.search, self.settings.align.acwt
        if words and len(feats) * self.frame_shift > self.settings.text.long_seconds:
            return self._searched_long(model, utt, feats, notes)
        if needs in (SearchFor.OUTPUT, SearchFor.ALL) and self.plan.lattices:
            beam = Beam(acwt, search.beam, search.max_active or NO_LIMIT, search.lattice_beam, _LATTICE_MIN_ACTIVE)
            raw = self.aligner.search(model, feats, words, beam)
            phones = self.system.transitions.phone_begun_by_id[raw.arcs["ilabel"]]
            outcome = SearchResult(raw.path, lattice_bytes(utt, raw, beam.lattice, notes, phones))
        else:
            outcome = SearchResult(self.aligner.align(model, feats, words))
        self._check_fit(model, utt, feats, outcome.path, notes, needs)
        return Labelled(
            utt, feats, Posteriors.from_alignment(outcome.path.alignment), outcome, outcome.path.score / acwt
        )
