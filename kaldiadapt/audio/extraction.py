"""From audio to a Kaldi data dir with MFCCs and CMVN."""

import functools
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.audio.sources import Corpus, Utterance, from_manifests, from_wav_scp
from kaldiadapt.audio.tables import carry_over, write_audio_tables, write_speaker_tables
from kaldiadapt.errors import KaldiAdaptError, UnusableUtteranceError
from kaldiadapt.features.mfcc import MfccOptions, compute_mfcc
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.audio import Recording, read_audio, resampled
from kaldiadapt.io.manifests import is_shar, read_cut
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.mfcc_conf import read_mfcc_config
from kaldiadapt.io.segments import OVERSHOOT_SECONDS, Segment
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import read_text, write_rows, write_text
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Jobs, Runner
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import Paths, Request, needed
from kaldiadapt.runtime.steps import Step, chunks

_UNIT_UTTERANCES = 50


@dataclass(frozen=True, eq=False)
class Computed:
    notes: Notes
    feats: dict[str, Array]


def _samples(recording: Recording, segment: Segment | None, remark: Callable[[str], None]) -> Array:
    samples, rate = recording.samples, recording.rate
    start, end, channel = (segment.start, segment.end, segment.channel) if segment else (0, -1, None)
    seconds, channels = len(samples) / rate, samples.shape[1]
    if not (0 <= start < end < math.inf or (0 <= start < math.inf and end == -1)):
        raise UnusableUtteranceError(f"its segment from {start} to {end} s has no length")
    lacking = recording.missing if end == -1 else min(end - seconds, recording.missing)
    if lacking > min(OVERSHOOT_SECONDS, 0.05 * (seconds - start)):
        raise UnusableUtteranceError(
            f"its audio is cut short or damaged after {seconds:.2f} s, and lacks {recording.missing:.2f} s"
        )
    if lacking > 0:
        remark("have a little less audio than their header says")
    if end > seconds + OVERSHOOT_SECONDS:
        raise UnusableUtteranceError(f"it ends at {end} s, and its recording at {seconds:.2f} s")
    if channel is not None and channel >= channels:
        raise UnusableUtteranceError(f"it names channel {channel}, counted from 0, and its recording has {channels}")
    if channel is None and channels > 1:
        remark("have several channels and no fifth column in segments, so the first was taken")
    part = samples[round(start * rate) : None if end < 0 else round(end * rate), channel or 0]
    if not np.isfinite(part).all():
        raise UnusableUtteranceError("its audio holds NaN or infinity")
    if len(part) > 1 and part.min() == part.max():
        raise UnusableUtteranceError(
            "its audio holds no signal" + (f" in channel {channel or 0}" if channels > 1 else "")
        )
    return part


def _features(utt: str, one: Utterance, recording: Recording, options: MfccOptions, notes: Notes) -> Array:
    def remark(what: str) -> None:
        notes.remark(what, utt)

    samples, rate = _samples(recording, one.segment if one.location else None, remark), options.sample_frequency
    for repair in recording.repairs:
        remark(repair)
    if recording.rate != rate:
        lacks = ", and lack the upper band that the model expects" if recording.rate < rate else ""
        remark(f"were resampled from {recording.rate} Hz to {rate:.0f} Hz{lacks}")
    feats = compute_mfcc(resampled(samples, recording.rate, rate), options, zlib.crc32(utt.encode()), one.warp)
    if not len(feats):
        raise UnusableUtteranceError("its audio is shorter than one frame")
    return feats


def compute_features(inputs: Inputs, unit: list[tuple[str, Utterance]]) -> Computed:
    options, notes, computed = read_mfcc_config(inputs.mfcc_config), Notes(), {}
    recording_at = functools.lru_cache(1)(read_audio)

    def recording_of(one: Utterance) -> Recording:
        if one.location is not None:
            return recording_at(one.location)
        try:
            return read_cut(one.cut or {}, f"{inputs.paths.source}, key '{one.name}'")
        except KaldiAdaptError as error:
            raise UnusableUtteranceError(str(error)) from None

    for utt, one in unit:
        with notes.trying(utt):
            if one.fault:
                raise UnusableUtteranceError(one.fault)
            computed[utt] = _features(utt, one, recording_of(one), options, notes)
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


def extract_features(paths: Paths, out: Path, jobs: Jobs, *, keep_ids: bool, keep_lost: bool = False) -> Result:
    """With `keep_lost`, utterances without features stay in utt2spk and text, so that the next stage counts them."""
    source, config = needed(paths.source), needed(paths.mfcc_config)
    options, is_data_dir = read_mfcc_config(config), source.is_dir() and not is_shar(source)
    with OutputDir(out, paths.by_role().values()) as folder:
        if is_data_dir:
            corpus = from_wav_scp(source, options, jobs.allow_pipes)
        else:
            corpus = from_manifests(source, paths.supervisions, jobs.allow_pipes)
        if not keep_ids:
            corpus.sort_by_speaker()
        request, notes, everyone = Request(paths), Notes(), dict(sorted(corpus.utterances.items()))
        folder.begin(
            "make-data", request.recorded({"keep_ids": keep_ids}), [config, *sorted(corpus.files)], corpus.has_pipes
        )
        units = chunks(list(everyone.items()), _UNIT_UTTERANCES)
        step = Runner(Inputs(request), folder, jobs).run("mfcc", compute_features, units)
        notes.take(part.notes for part in step)
        notes.require_most_of(everyone, source)
        kept = {utt: one for utt, one in everyone.items() if utt not in notes.skipped}
        _write_features(corpus, folder, step)
        write_audio_tables(kept, folder.staging, folder.path, options.sample_frequency)
        write_speaker_tables(everyone if keep_lost else kept, folder.staging)
        if is_data_dir:
            carry_over(source, kept, folder.staging)
        write_text(folder.staging / "conf" / "mfcc.conf", read_text(config))
        write_text(folder.staging / "frame_shift", f"{options.seconds_per_frame:.9g}\n")
        return notes.publish(folder, tells_skipped=not keep_lost)
