"""The align command: a Kaldi alignment dir, with word and phone CTM."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.io.alignments import encode_alignment
from kaldiadapt.io.bundles import Bundle
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.model.transforms import identity
from kaldiadapt.settings import Settings
from kaldiadapt.stages.adapt import check_request, run_method, with_stored_tree
from kaldiadapt.stages.adaptation import models_of
from kaldiadapt.stages.context import Context, PathArg, given_paths
from kaldiadapt.stages.decode import adapted_folder, final_units
from kaldiadapt.stages.jobs import Jobs, Step
from kaldiadapt.stages.notes import Notes, Result
from kaldiadapt.stages.running import running
from kaldiadapt.stages.speech import labelled

Span = tuple[int, int, str]  # first frame, end frame, label


def align_utterances(context: Context, utts: list[str], adapted: str | None) -> Bundle:
    models, notes, word_frames, arrays = models_of(context, adapted), Notes(), {}, {}
    for index, utt in enumerate(utts):
        for speech in labelled(context, models[utt], [utt], notes, is_first=False):
            assert speech.path is not None
            arrays[str(index)], word_frames[utt] = speech.path.alignment, speech.path.word_frames.tolist()
    return Bundle(notes.to_meta() | {"word_frames": word_frames}, arrays)


def alignments_of(units: list[list[str]], step: Step) -> Iterator[tuple[str, Array]]:
    """From results that hold each alignment under its utterance's place in the unit."""
    for utts, part in zip(units, step, strict=True):
        yield from ((utt, part.arrays[str(index)]) for index, utt in enumerate(utts) if str(index) in part.arrays)


def write_alignments(folder: Path, alignments: Iterable[tuple[str, Array]]) -> None:
    write_archive(folder / "ali.1.gz", ((utt, encode_alignment(alignment)) for utt, alignment in alignments))
    write_text(folder / "num_jobs", "1\n")


def write_speaker_transforms(context: Context, folder: Path, adapted: str | None = None) -> None:
    """Keyed by speaker, as the scripts that go on from an alignment dir expect."""
    models, unchanged = models_of(context, adapted), identity(context.system.gmm.dim)
    firsts = {speaker: utts[0] for speaker, utts in context.data.utterances_of.items()}
    if any(models.key(utt) is not None for utt in firsts.values()):
        found = ((speaker, models[utt].transform) for speaker, utt in firsts.items())
        write_archive(folder / "trans.1", ((key, encode_matrix(unchanged if m is None else m)) for key, m in found))


def _phones(context: Context, alignment: Array) -> list[Span]:
    transitions = context.system.transitions
    starts = transitions.phone_starts(alignment).tolist()
    names = [context.lang.phones[phone] for phone in transitions.phone_of_id[alignment[starts]].tolist()]
    return list(zip(starts, [*starts[1:], len(alignment)], names, strict=True))


def _words(phones: list[Span], starts: list[int], words: list[str], pauses: set[str]) -> Iterator[Span]:
    """A word runs up to the next one, less any optional silence at its end."""
    firsts = np.searchsorted([start for start, _, _ in phones], starts, side="right") - 1
    for first, end, word in zip(firsts, [*firsts[1:], len(phones)], words, strict=False):
        last = next((index for index in range(end - 1, first, -1) if phones[index][2] not in pauses), first)
        yield phones[first][0], phones[last][1], word


def _write_ctm(context: Context, folder: Path, units: list[list[str]], step: Step) -> None:
    shift, lang = context.settings.align.frame_shift, context.lang
    has_list = (lang.folder / "phones" / "optional_silence.csl").exists()
    pauses = {lang.phones[phone] for phone in lang.phone_list("optional_silence" if has_list else "silence")}
    starts = {utt: frames for part in step for utt, frames in part.meta["word_frames"].items()}

    def rows(of_words: bool) -> Iterator[tuple[str, int, str, str, str]]:
        for utt, alignment in alignments_of(units, step):
            phones = _phones(context, alignment)
            for start, end, label in (
                _words(phones, starts[utt], context.data.text[utt], pauses) if of_words else phones
            ):
                yield utt, 1, f"{start * shift:.3f}", f"{(end - start) * shift:.3f}", label

    write_rows(folder / "words.ctm", rows(True))
    write_rows(folder / "phones.ctm", rows(False))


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
    paths = given_paths(data=data, lang=lang, exp=exp, adapted=adapted, train=train)
    paths |= given_paths(profile_tree=profile_tree, mfcc_config=mfcc_config)
    check_request(adapt, paths)
    options = {"method": adapt, "per": "speaker", "online": False, "independent": independent}
    with running("align", paths, out, with_stored_tree(settings, paths), jobs, **options) as runner:
        context, staging, notes = runner.context, runner.out.staging, Notes()
        _ = context.data.text, context.aligner  # opened once, before the jobs fork
        if adapt:
            run_method(runner, adapt, Notes())  # the last pass reports what still cannot be aligned
        folder = adapted_folder(runner, adapt)
        units = final_units(context, folder)
        step = runner.run("align", align_utterances, units, adapted=folder)
        notes.take(part.meta for part in step)
        notes.require_some_use(context.data)
        write_alignments(staging, alignments_of(units, step))
        _write_ctm(context, staging, units, step)
        copy_structure(context.paths["exp"], staging)
        write_system(staging, context.system)
        adaptation = models_of(context, folder).adaptation
        if not adapt and (adaptation is None or adaptation.kind == "transform"):
            write_speaker_transforms(context, staging, folder)
        return notes.publish(runner.out)
