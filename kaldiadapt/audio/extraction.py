"""From audio to a Kaldi data dir with features and CMVN."""

import functools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldiadapt.arrays import Array
from kaldiadapt.audio.kaldi_features import compute_with_kaldi, require_programs
from kaldiadapt.audio.samples import samples_of
from kaldiadapt.audio.sound_files import from_sound_files, sound_files
from kaldiadapt.audio.sources import Corpus, Utterance, from_manifests, from_wav_scp
from kaldiadapt.audio.tables import carry_over, write_audio_tables, write_speaker_tables
from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.features.mfcc import MfccOptions, compute_mfcc
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.audio import read_audio
from kaldiadapt.io.feature_source import FeatureSource
from kaldiadapt.io.manifests import is_shar, read_cut
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.mfcc_conf import read_framing, read_mfcc_config
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Jobs, Runner
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import Request, needed
from kaldiadapt.runtime.steps import Step

_UNIT_UTTERANCES = 50


@dataclass(frozen=True, eq=False)
class Computed:
    notes: Notes
    feats: dict[str, Array]
    seconds: dict[str, float]  # of each utterance's whole recording


def _options(source: FeatureSource) -> MfccOptions:
    if source.kind == "mfcc":
        return read_mfcc_config(source.config, to_compute=True)
    return read_framing(source.config)


def compute_features(
    inputs: Inputs, unit: list[tuple[str, Utterance]], source: FeatureSource, *, fills_silence: bool
) -> Computed:
    options, result, recording_at = _options(source), Computed(Notes(), {}, {}), functools.lru_cache(1)(read_audio)
    for_kaldi: dict[str, tuple[Array, float]] = {}
    for utt, one in unit:
        with result.notes.trying(utt):
            if one.fault:
                raise UnusableUtteranceError(one.fault)
            if one.location is not None:
                recording, segment = recording_at(one.location), one.segment
            else:
                where = f"{inputs.paths.source}, key '{one.name}'"
                recording, segment = read_cut(one.cut or {}, where, recording_at), None
            remark = functools.partial(result.notes.remark, utt=utt)
            samples = samples_of(recording, segment, options, remark, fills_silence=fills_silence)
            result.seconds[utt] = one.recording_seconds or recording.seconds
            if source.kind == "mfcc" and source.pitch_config is None:
                result.feats[utt] = compute_mfcc(samples, options, zlib.crc32(utt.encode()), one.warp)
            else:
                for_kaldi[utt] = samples, one.warp or options.vtln_warp
    if for_kaldi:
        result.feats.update(compute_with_kaldi(source, options.sample_frequency, for_kaldi))
    for utt in result.seconds:
        if not len(result.feats.get(utt, ())):
            result.feats.pop(utt, None)
            result.notes.skipped[utt] = "its audio is shorter than one frame"
    return result


def _units(utterances: dict[str, Utterance]) -> list[list[tuple[str, Utterance]]]:
    """All that is taken from one recording lies in one unit, so that it is read once."""
    recordings: dict[object, list[tuple[str, Utterance]]] = {}
    for utt, one in utterances.items():
        recordings.setdefault(one.location or (one.segment.recording if one.segment else utt), []).append((utt, one))
    units: list[list[tuple[str, Utterance]]] = [[]]
    for own in recordings.values():
        if len(units[-1]) >= _UNIT_UTTERANCES:
            units.append([])
        units[-1] += own
    return units


def _write_features(corpus: Corpus, out: OutputDir, step: Step[Computed], notes: Notes) -> dict[str, float]:
    """Returns the length of each utterance's recording."""
    cmvn: dict[str, Array] = {}
    frames, seconds = {}, {}

    def matrices() -> Iterator[tuple[str, bytes]]:
        for part in step:
            notes.take([part.notes])
            seconds.update(part.seconds)
            for utt, feats in part.feats.items():
                speaker, frames[utt] = corpus.utterances[utt].speaker, len(feats)
                cmvn[speaker] = cmvn.get(speaker, 0) + cmvn_stats(feats)
                yield utt, encode_matrix(feats)

    def write(name: str, entries: Iterator[tuple[str, bytes]]) -> None:
        offsets = sorted(write_archive(out.staging / f"{name}.ark", entries).items())
        write_rows(out.staging / f"{name}.scp", ((key, f"{out.final / name}.ark:{at}") for key, at in offsets))

    write("feats", matrices())
    write("cmvn", ((speaker, encode_matrix(cmvn[speaker], double=True)) for speaker in sorted(cmvn)))
    write_rows(out.staging / "utt2num_frames", sorted(frames.items()))
    return seconds


def is_audio(path: Path) -> bool:
    """Whether DATA needs its features computed."""
    return path.is_file() or (
        not (path / "feats.scp").is_file() and (is_shar(path) or _kind_of_folder(path) is not None)
    )


def _kind_of_folder(folder: Path) -> str | None:
    if (folder / "wav.scp").is_file():
        return "data dir"
    return "sound files" if not (folder / "words.txt").exists() and any(sound_files(folder)) else None


def extract_features(
    request: Request, source: FeatureSource, out: Path, jobs: Jobs, *, keep_ids: bool, final: Path | None = None
) -> Result:
    """`final` is for a command that goes on to use the features, and will move the folder there.

    Utterances without features then stay in utt2spk and text, so that it counts them, and digital silence is filled.
    """
    paths, origin, options = request.paths, needed(request.paths.source), _options(source)
    kind = _kind_of_folder(origin) if origin.is_dir() and not is_shar(origin) else "manifests"
    if source.kind != "mfcc" or source.pitch_config:
        require_programs(source)
    if request.plan.speakers not in (None, "find") and kind != "sound files":
        raise bad_input(
            origin,
            f"names its own speakers, and --speakers {request.plan.speakers} is for a folder of sound files",
            "Leave it out",
        )
    is_for_a_model = final is not None
    with OutputDir(out, paths.by_role().values(), final=final) as folder:
        if kind == "manifests":
            corpus = from_manifests(origin, paths.supervisions, jobs.allow_pipes)
        elif kind == "sound files":
            corpus = from_sound_files(origin, request.plan.speakers, needs_text=paths.lang is not None)
        else:
            corpus = from_wav_scp(origin, options, jobs.allow_pipes)
        if not keep_ids:
            corpus.sort_by_speaker()
        notes, everyone = Notes(), dict(sorted(corpus.utterances.items()))
        own = {"keep_ids": keep_ids, "is_for_a_model": is_for_a_model}
        folder.begin(
            "make-data", request.recorded(own), [source.config, *sorted(corpus.files, key=str)], corpus.has_pipes
        )
        runner = Runner(Inputs(request), folder, jobs)
        step = runner.run("mfcc", compute_features, _units(everyone), source, fills_silence=is_for_a_model)
        seconds = _write_features(corpus, folder, step, notes)
        notes.require_most_of([utt for utt, one in everyone.items() if not one.is_unpaired], origin)
        kept = {utt: one for utt, one in everyone.items() if utt not in notes.skipped}
        if kind == "data dir":
            carry_over(origin, kept, folder.staging)
        write_audio_tables(kept, seconds, folder.staging, folder.final, options.sample_frequency)
        write_speaker_tables(everyone if is_for_a_model else kept, folder.staging)
        corpus.names.write(folder.staging)
        source.write(folder.staging)
        write_text(folder.staging / "frame_shift", f"{options.seconds_per_frame:.9g}\n")
        return notes.publish(folder, tells_skipped=not is_for_a_model)
