"""From audio to a Kaldi data dir with MFCCs and CMVN."""

import functools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldiadapt.arrays import Array
from kaldiadapt.audio.sources import Corpus, Cut, Stretch, from_manifests, from_wav_scp, write_audio_tables
from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.features.mfcc import compute_mfcc
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.audio import read_audio, resampled
from kaldiadapt.io.datadir import group_by_value
from kaldiadapt.io.manifests import load_cut
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.mfcc_conf import read_mfcc_config
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import read_text, write_rows, write_text
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Jobs, Runner
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import Paths, Request, needed
from kaldiadapt.runtime.steps import Step, chunks

Unit = list[tuple[str, Stretch | Cut]]
_UNIT_UTTERANCES = 50
_OVERSHOOT_SECONDS = 0.5  # extract-segments' own


@dataclass(frozen=True, eq=False)
class Computed:
    notes: Notes
    feats: dict[str, Array]


def compute_features(inputs: Inputs, unit: Unit) -> Computed:
    options, notes, computed = read_mfcc_config(inputs.mfcc_config), Notes(), {}
    source, recording = needed(inputs.paths.source), functools.lru_cache(1)(read_audio)

    def samples_of(audio: Stretch | Cut, where: str) -> Array:
        if isinstance(audio, Cut):
            return load_cut(audio.plain, options.sample_frequency, where)
        samples, rate = recording(audio.location, f"{source / 'wav.scp'}, key '{audio.recording}'")
        start, end = audio.times or (0, -1)
        if end > len(samples) / rate + _OVERSHOOT_SECONDS:
            raise UnusableUtteranceError(f"it ends at {end} s, and its recording at {len(samples) / rate:.2f} s")
        part = samples[round(start * rate) : None if end < 0 else round(end * rate)]
        return resampled(part, rate, options.sample_frequency)

    for utt, audio in unit:
        with notes.trying(utt):
            samples = samples_of(audio, f"{source}, key '{utt}'")
            feats = compute_mfcc(samples, options, zlib.crc32(utt.encode()))
            if not len(feats):
                raise UnusableUtteranceError("its audio is shorter than one frame")
            computed[utt] = feats
    return Computed(notes, computed)


def _write_features(corpus: Corpus, out: OutputDir, step: Step[Computed]) -> None:
    cmvn: dict[str, Array] = {}
    frames = {}

    def matrices() -> Iterator[tuple[str, bytes]]:
        for utt, feats in (pair for part in step for pair in part.feats.items()):
            speaker, frames[utt] = corpus.utterances[utt].speaker, len(feats)
            cmvn[speaker] = cmvn.get(speaker, 0) + cmvn_stats(feats)
            yield utt, encode_matrix(feats)

    def write(name: str, entries: Iterator[tuple[str, bytes]]) -> None:
        offsets = write_archive(out.staging / f"{name}.ark", entries)
        write_rows(out.staging / f"{name}.scp", ((key, f"{out.path / name}.ark:{at}") for key, at in offsets.items()))

    write("feats", matrices())
    write("cmvn", ((speaker, encode_matrix(cmvn[speaker], double=True)) for speaker in sorted(cmvn)))
    write_rows(out.staging / "utt2num_frames", frames.items())


def extract_features(paths: Paths, out: Path, jobs: Jobs, *, keep_ids: bool) -> Result:
    source, config = needed(paths.source), needed(paths.mfcc_config)
    options = read_mfcc_config(config)
    with OutputDir(out, paths.by_role().values()) as folder:
        if source.is_dir():
            corpus = from_wav_scp(source, jobs.allow_pipes)
        else:
            corpus = from_manifests(source, paths.supervisions, jobs.allow_pipes)
        if not keep_ids:
            corpus.sort_by_speaker()
        request, notes = Request(paths), Notes()
        folder.begin(
            "make-data", request.recorded({"keep_ids": keep_ids}), [config, *sorted(corpus.files)], corpus.has_pipes
        )
        units = chunks([(utt, corpus.utterances[utt].audio) for utt in sorted(corpus.utterances)], _UNIT_UTTERANCES)
        step = Runner(Inputs(request), folder, jobs).run("mfcc", compute_features, units)
        notes.take(part.notes for part in step)
        corpus.utterances = {utt: one for utt, one in sorted(corpus.utterances.items()) if utt not in notes.skipped}
        if not corpus.utterances:
            raise bad_input(source, "holds no usable audio", "Check the path")
        _write_features(corpus, folder, step)
        write_audio_tables(corpus, folder.staging, folder.path, options.sample_frequency)
        speakers = {utt: one.speaker for utt, one in corpus.utterances.items()}
        write_rows(folder.staging / "utt2spk", speakers.items())
        write_rows(folder.staging / "spk2utt", ((key, *utts) for key, utts in group_by_value(speakers).items()))
        if text := [(utt, one.text) for utt, one in corpus.utterances.items() if one.text is not None]:
            write_rows(folder.staging / "text", text)
        write_text(folder.staging / "conf" / "mfcc.conf", read_text(config))
        return notes.publish(folder)
