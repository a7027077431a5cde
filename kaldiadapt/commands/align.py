"""The align command: a Kaldi alignment dir, with word and phone CTM."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldiadapt.adapted_dir.models import models_of
from kaldiadapt.adapted_dir.reader import with_stored_tree
from kaldiadapt.arrays import Array
from kaldiadapt.drivers.dispatch import run_method
from kaldiadapt.drivers.frame import running
from kaldiadapt.drivers.last_pass import Searched, adapted_folder, final_units, search_utterances
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.io.labels import write_alignments
from kaldiadapt.io.text import write_rows
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import PathArg, Paths, Plan, Request
from kaldiadapt.runtime.speech import Transcribed
from kaldiadapt.runtime.steps import Step
from kaldiadapt.settings import Settings

Span = tuple[int, int, str]  # first frame, end frame, label


def _phones(inputs: Inputs, alignment: Array) -> list[Span]:
    transitions = inputs.system.transitions
    starts = transitions.phone_starts(alignment).tolist()
    names = [inputs.lang.phones[phone] for phone in transitions.phone_of_id[alignment[starts]].tolist()]
    return list(zip(starts, [*starts[1:], len(alignment)], names, strict=True))


def _words(phones: list[Span], starts: list[int], words: list[str], pauses: set[str]) -> Iterator[Span]:
    """A word runs up to the next one, less any optional silence at its end."""
    firsts = np.searchsorted([start for start, _, _ in phones], starts, side="right") - 1
    for first, end, word in zip(firsts, [*firsts[1:], len(phones)], words, strict=False):
        last = next((index for index in range(end - 1, first, -1) if phones[index][2] not in pauses), first)
        yield phones[first][0], phones[last][1], word


def _write_ctm(inputs: Transcribed, folder: Path, step: Step[Searched]) -> None:
    shift, lang = inputs.settings.align.frame_shift, inputs.lang
    has_list = (lang.folder / "phones" / "optional_silence.csl").exists()
    pauses = {lang.phones[phone] for phone in lang.phone_list("optional_silence" if has_list else "silence")}

    def rows(*, of_words: bool) -> Iterator[tuple[str, int, str, str, str]]:
        for utt, path in (pair for part in step for pair in part.paths.items()):
            phones = _phones(inputs, path.alignment)
            spans = _words(phones, path.word_frames.tolist(), inputs.text[utt], pauses) if of_words else phones
            for start, end, label in spans:
                yield utt, 1, f"{start * shift:.3f}", f"{(end - start) * shift:.3f}", label

    write_rows(folder / "words.ctm", rows(of_words=True))
    write_rows(folder / "phones.ctm", rows(of_words=False))


def align(
    data: PathArg,
    lang: PathArg,
    exp: PathArg,
    out: PathArg,
    *,
    adapted: PathArg | None = None,
    adapt: str | None = None,
    independent: bool = False,
    train: PathArg | None = None,
    profile_tree: PathArg | None = None,
    mfcc_config: PathArg | None = None,
    settings: Settings | None = None,
    jobs: Jobs | None = None,
) -> Result:
    """Force-align transcripts: as they are, with an `adapted` dir, or adapting first."""
    paths = Paths.checked(
        data=data, lang=lang, exp=exp, adapted=adapted, train=train, profile_tree=profile_tree, mfcc_config=mfcc_config
    )
    plan = Plan(adapt, independent=independent)
    plan.check(paths)
    request = Request(paths, with_stored_tree(settings, paths.profile_tree), plan)
    with running("align", Transcribed, request, out, jobs) as runner:
        inputs, staging, notes = runner.inputs, runner.out.staging, Notes()
        inputs.open_now("text", "aligner")
        if adapt:
            run_method(runner, Notes())  # the last pass reports what still cannot be aligned
        folder = adapted_folder(runner)
        step = runner.run("align", search_utterances, final_units(inputs, folder), folder)
        notes.take(part.notes for part in step)
        notes.require_some_use(inputs.data)
        write_alignments(staging, ((utt, path.alignment) for part in step for utt, path in part.paths.items()))
        _write_ctm(inputs, staging, step)
        copy_structure(inputs.exp, staging)
        write_system(staging, inputs.system)
        models = models_of(inputs, folder)
        if not adapt and (models.adaptation is None or models.adaptation.kind == "transform"):
            models.write_speaker_transforms(staging)
        return notes.publish(runner.out)
