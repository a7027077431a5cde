"""The make-data command: from audio to a Kaldi data dir with MFCCs and CMVN."""

import functools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.features.mfcc import compute_mfcc
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.audio import read_audio, resampled
from kaldiadapt.io.bundles import Bundle
from kaldiadapt.io.datadir import group_by_value
from kaldiadapt.io.manifests import load_cut
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.mfcc_conf import read_mfcc_config
from kaldiadapt.io.sources import Location
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import read_text, write_rows, write_text
from kaldiadapt.stages.audio_sources import Corpus, from_manifests, from_wav_scp, write_audio_tables
from kaldiadapt.stages.context import Context, PathArg, Request, given_paths
from kaldiadapt.stages.jobs import Jobs, Runner, Step, chunks
from kaldiadapt.stages.notes import Notes, Result
from kaldiadapt.stages.output import OutputDir

Unit = list[tuple[str, dict[str, Any]]]
_UNIT_UTTERANCES = 50
_OVERSHOOT_SECONDS = 0.5  # extract-segments' own


def compute_features(context: Context, unit: Unit) -> Bundle:
    options, notes, arrays = read_mfcc_config(context.paths["mfcc_config"]), Notes(), {}
    recording = functools.lru_cache(1)(read_audio)

    def samples_of(audio: dict[str, Any], where: str) -> Array:
        if "cut" in audio:
            return load_cut(audio["cut"], options.sample_frequency, where)
        location = Location(audio["target"], audio["offset"], "", Path(audio["folder"]))
        samples, rate = recording(location, f"{context.paths['source'] / 'wav.scp'}, key '{audio['recording']}'")
        start, end = audio.get("start", 0), audio.get("end", -1)
        if end > len(samples) / rate + _OVERSHOOT_SECONDS:
            raise UnusableUtteranceError(f"it ends at {end} s, and its recording at {len(samples) / rate:.2f} s")
        part = samples[round(start * rate) : None if end < 0 else round(end * rate)]
        return resampled(part, rate, options.sample_frequency)

    for index, (utt, audio) in enumerate(unit):
        with notes.trying(utt):
            samples = samples_of(audio, f"{context.paths['source']}, key '{utt}'")
            feats = compute_mfcc(samples, options, zlib.crc32(utt.encode()))
            if not len(feats):
                raise UnusableUtteranceError("its audio is shorter than one frame")
            arrays[str(index)] = feats
    return Bundle(notes.to_meta(), arrays)


def _write_features(corpus: Corpus, out: OutputDir, units: list[Unit], step: Step) -> None:
    cmvn: dict[str, Array] = {}
    frames = {}

    def matrices() -> Iterator[tuple[str, bytes]]:
        for unit, part in zip(units, step, strict=True):
            for index, (utt, _) in enumerate(unit):
                if (feats := part.arrays.get(str(index))) is not None:
                    speaker, frames[utt] = corpus.utterances[utt].speaker, len(feats)
                    cmvn[speaker] = cmvn.get(speaker, 0) + cmvn_stats(feats)
                    yield utt, encode_matrix(feats)

    def write(name: str, entries: Iterator[tuple[str, bytes]]) -> None:
        offsets = write_archive(out.staging / f"{name}.ark", entries)
        write_rows(out.staging / f"{name}.scp", ((key, f"{out.path / name}.ark:{at}") for key, at in offsets.items()))

    write("feats", matrices())
    write("cmvn", ((speaker, encode_matrix(cmvn[speaker], double=True)) for speaker in sorted(cmvn)))
    write_rows(out.staging / "utt2num_frames", frames.items())


def make_data(
    source: PathArg,
    out: PathArg,
    *,
    supervisions: PathArg | None = None,
    mfcc_config: PathArg = "conf/mfcc.conf",
    keep_ids: bool = False,
    jobs: Jobs | None = None,
) -> Result:
    """`source` is a manifest of lhotse cuts, one of recordings (with `supervisions`), or a data dir with wav.scp."""
    paths, jobs = given_paths(source=source, supervisions=supervisions, mfcc_config=mfcc_config), jobs or Jobs()
    options = read_mfcc_config(paths["mfcc_config"])
    with OutputDir(Path(out), paths.values()) as folder:
        if paths["source"].is_dir():
            corpus = from_wav_scp(paths["source"], jobs.allow_pipes)
        else:
            corpus = from_manifests(paths["source"], paths.get("supervisions"), jobs.allow_pipes)
        if not keep_ids:
            corpus.sort_by_speaker()
        request, notes = Request(paths, options={"keep_ids": keep_ids}), Notes()
        folder.begin("make-data", request.to_json(), [paths["mfcc_config"], *sorted(corpus.files)], corpus.has_pipes)
        units = chunks([(utt, corpus.utterances[utt].audio) for utt in sorted(corpus.utterances)], _UNIT_UTTERANCES)
        step = Runner(Context(request), folder, jobs).run("mfcc", compute_features, units)
        notes.take(part.meta for part in step)
        corpus.utterances = {utt: one for utt, one in sorted(corpus.utterances.items()) if utt not in notes.skipped}
        if not corpus.utterances:
            raise bad_input(source, "holds no usable audio", "Check the path")
        _write_features(corpus, folder, units, step)
        write_audio_tables(corpus, folder.staging, folder.path, options.sample_frequency)
        speakers = {utt: one.speaker for utt, one in corpus.utterances.items()}
        write_rows(folder.staging / "utt2spk", speakers.items())
        write_rows(folder.staging / "spk2utt", ((key, *utts) for key, utts in group_by_value(speakers).items()))
        if text := [(utt, one.text) for utt, one in corpus.utterances.items() if one.text is not None]:
            write_rows(folder.staging / "text", text)
        write_text(folder.staging / "conf" / "mfcc.conf", read_text(paths["mfcc_config"]))
        return notes.publish(folder)
