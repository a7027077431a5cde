"""Audio and data dirs as recorders, pipes and people leave them."""

import io
import re
import struct
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.features.mfcc import MfccOptions, compute_mfcc
from kaldiadapt.io.audio import read_audio
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.sources import Location
from kaldiadapt.io.tables import read_archive
from kaldiadapt.io.text import read_table, write_rows, write_text
from tests.helpers import ctm, needs_ffmpeg, needs_kaldi, shell

OPTIONS = MfccOptions(dither=0)
SAMPLES = (3000 * np.random.default_rng(0).standard_normal((32000, 2))).astype(np.int16)


def encoded(samples=SAMPLES[:, 0], rate=16000, kind="WAV", subtype=None):
    soundfile.write(file := io.BytesIO(), samples, rate, subtype, format=kind)
    return file.getvalue()


def with_sizes(data, size):
    return data[:4] + struct.pack("<I", size) + data[8:40] + struct.pack("<I", size) + data[44:]


def made(folder, odd, **tables):
    """Two sound recordings, and one with these bytes."""
    folder.mkdir(exist_ok=True)
    for name, data in {"a": encoded(), "b": encoded(), "odd": odd}.items():
        (folder / f"{name}.wav").write_bytes(data)
    defaults = {
        "wav.scp": [(n, folder / f"{n}.wav") for n in ("a", "b", "odd")],
        "utt2spk": [(n, n) for n in ("a", "b", "odd")],
    }
    for name, rows in (defaults | tables).items():
        write_rows(folder / name, rows)
    write_text(config := folder.parent / "mfcc.conf", "--dither=0\n")
    return kaldiadapt.make_data(folder, folder.parent / "out", mfcc_config=config)


def flac_stream():
    data = bytearray(encoded(kind="FLAC"))
    data[21:42] = bytes([data[21] & 0xF0]) + bytes(20)  # no length and no checksum
    return bytes(data)


WHOLE = {
    "a stream of size 0": (lambda: with_sizes(encoded(), 0), None),
    "a stream of ffmpeg": (lambda: with_sizes(encoded(), 0xFFFFFFFF), None),
    "a stream of sox": (lambda: with_sizes(encoded(), 0x7FFFF000), None),
    "a FLAC stream": (flac_stream, None),
    "tags at the end": (lambda: encoded() + b"LIST" + struct.pack("<I", 9000) + bytes(9000), None),
    "24 bits": (lambda: encoded(subtype="PCM_24"), None),
    "a stale header": (lambda: with_sizes(encoded(), 6400), "too short a length"),
    "floats on the scale of integers": (
        lambda: encoded(SAMPLES[:, 0].astype(float), subtype="FLOAT"),
        "scale of integers",
    ),
    "two channels": (lambda: encoded(SAMPLES), "several channels"),
}
LOST = {
    "is empty": lambda: b"",
    "no audio that we read": lambda: b"<html>Not found</html>",
    "cut short": lambda: encoded()[:20000],
    "or damaged": lambda: encoded(kind="FLAC")[:30000],
    "lacks 1.": lambda: encoded(kind="NIST")[:20000],
    "no signal": lambda: encoded(np.zeros(9000)),
    "NaN": lambda: encoded(np.full(9000, np.nan), subtype="FLOAT"),
    "shorter than one frame": lambda: encoded(SAMPLES[:100, 0]),
}


@pytest.mark.parametrize("kind", WHOLE)
def test_all_the_right_samples_are_read_and_a_repair_is_told(tmp_path, caplog, kind):
    make, told = WHOLE[kind]
    data = DataDir(made(tmp_path / "in", make()).folder)
    assert np.array_equal(data.stored("odd"), compute_mfcc(SAMPLES[:, 0], OPTIONS))
    assert told in caplog.text if told else not caplog.text


@pytest.mark.parametrize("reason", LOST)
def test_a_bad_recording_is_listed_and_stops_nothing(tmp_path, reason):
    result = made(tmp_path / "in", LOST[reason]())
    assert list(result.skipped) == ["odd"] and reason in result.skipped["odd"]


def test_another_rate_is_named(tmp_path, caplog):
    made(tmp_path / "in", encoded(rate=8000))
    assert "from 8000 Hz to 16000 Hz, and lack the upper band" in caplog.text


def test_segments_take_their_channel_and_odd_ones_are_listed(tmp_path):
    rows = [("s0", "odd", 0.5, 1, 0), ("s1", "odd", 0.5, 1, 1), ("s2", "odd", 1, -1, 1), ("s3", "a", 1, 2.1)]
    rows += [("s4", "odd", 0, 1, 2), ("s5", "a", 1, 1), ("s6", "gone", 0, 1)]
    result = made(tmp_path / "in", encoded(SAMPLES), segments=rows, utt2spk=[(row[0], "s") for row in rows])
    assert set(result.skipped) == {"s4", "s5", "s6"} and read_table(result.folder / "segments")["s1"] == "odd 0.5 1.0 1"
    for utt, part in {"s0": SAMPLES[8000:16000, 0], "s1": SAMPLES[8000:16000, 1], "s2": SAMPLES[16000:, 1]}.items():
        assert np.array_equal(DataDir(result.folder).stored(utt), compute_mfcc(part, OPTIONS))


def test_warps_are_honoured_and_other_tables_follow_their_keys(tmp_path):
    tables = {
        "utt2warp": [("a", 1.0), ("b", 0.9), ("odd", 1)],
        "spk2gender": [("a", "f"), ("odd", "m")],
        "stm": [["x"]],
    }
    out = made(tmp_path / "in", b"", **tables).folder
    assert np.array_equal(DataDir(out).stored("b"), compute_mfcc(SAMPLES[:, 0], OPTIONS, warp=0.9))
    assert not np.allclose(DataDir(out).stored("b"), DataDir(out).stored("a"), atol=0.5)
    assert read_table(out / "spk2gender") == {"a": "f"} and (out / "stm").exists() and not (out / "a.wav").exists()


@pytest.mark.parametrize(
    "changes", [{}, {"use_energy": False, "htk_compat": True}, {"snip_edges": False, "raw_energy": False}]
)
def test_a_warp_next_to_none_gives_the_librarys_cepstra(changes):
    options, samples = replace(OPTIONS, **changes), np.tile(SAMPLES[:, 0], 10)
    assert_allclose(compute_mfcc(samples, options, warp=1.000001), compute_mfcc(samples, options), atol=0.01)


@needs_kaldi
@pytest.mark.parametrize("warp", [0.85, 1.2])
def test_warped_cepstra_equal_kaldis(tmp_path, warp):
    (tmp_path / "a.wav").write_bytes(encoded())
    shell(f"echo a a.wav | compute-mfcc-feats --dither=0 --vtln-warp={warp} scp:- ark:out", cwd=tmp_path)
    theirs = read_archive(tmp_path / "out", parse_matrix)["a"]
    assert_allclose(compute_mfcc(SAMPLES[:, 0], OPTIONS, warp=warp), theirs, atol=0.01)


def test_an_utterance_lost_with_its_audio_counts_in_the_error_rate(toy, tmp_path):
    made(tmp_path / "in", b"", text=[(name, "bat") for name in ("a", "b", "odd")])
    result = toy.decoded(tmp_path / "d", tmp_path / "in")
    assert "is empty" in result.skipped["odd"] and (result.score.words, result.score.missing) == (3, 1)
    assert list(read_table(result.folder / "skipped.txt")) == ["odd"]


def test_a_run_that_loses_most_of_its_items_fails(tmp_path):
    with pytest.raises(kaldiadapt.KaldiAdaptError, match=r"2 of its 3 utterances .* status 3"):
        made(
            tmp_path / "in", b"", **{"wav.scp": [("a", tmp_path / "in/a.wav"), ("b", "exit 3 |"), ("odd", "exit 3 |")]}
        )


def test_times_follow_the_frame_shift_and_lie_in_the_recording(own, tmp_path):
    plain = ctm(kaldiadapt.align(own.test, own.lang, own.exp, tmp_path / "a").folder / "words.ctm")
    utts = list(read_table(own.test / "utt2spk"))
    write_text(own.test / "conf/mfcc.conf", "--sample-frequency=22050\n--frame-shift=5\n")
    write_rows(own.test / "segments", ((utt, "call", 10 * place, -1) for place, utt in enumerate(utts)))
    write_text(own.test / "reco2file_and_channel", "call tape B\n")
    out = kaldiadapt.align(own.test, own.lang, own.exp, tmp_path / "b").folder
    expected = [10 * utts.index(row[0]) + float(row[2]) * 100 * 110 / 22050 for row in plain]
    assert {tuple(row[:2]) for row in ctm(out / "words.ctm")} == {("tape", "B")}
    assert_allclose([float(row[2]) for row in ctm(out / "words.ctm")], expected, atol=1e-3)
    grid = (out / "textgrids/tape.TextGrid").read_text()
    assert re.findall(r'name = "(.*)"', grid) == [f"{who} - {tier}" for who in "xyz" for tier in ("words", "phones")]


def without_length_frame(data):
    return data[data.index(data[:2], data.index(b"Xing") + 120) :]


def mp3(samples, rate):
    soundfile.write(file := io.BytesIO(), samples, rate, format="MP3", bitrate_mode="VARIABLE", compression_level=0.5)
    return file.getvalue()


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (22050, 2), (44100, 1), (48000, 2)])
@pytest.mark.parametrize("tag", [b"", b"ID3\x04\0\0\0\0\x01\0" + bytes(128)])
def test_an_mp3_gives_one_whole_decode_whether_or_not_it_states_its_length(tmp_path, rate, channels, tag):
    samples = np.tile(SAMPLES[:, :channels], (5, 1)) * (np.arange(160_000) < 20_000)[:, None] + SAMPLES[:1, :1]
    (tmp_path / "a.mp3").write_bytes(tag + mp3(samples, rate))
    (tmp_path / "b.mp3").write_bytes(tag + without_length_frame(mp3(samples, rate)))
    stated, unstated = (read_audio(Location(str(tmp_path / name))) for name in ("a.mp3", "b.mp3"))
    assert_allclose(stated.samples / 32768, soundfile.read(tmp_path / "a.mp3", always_2d=True)[0], atol=1e-6)
    assert len(samples) <= len(unstated.samples) < len(samples) + 4000 and not unstated.missing


@needs_ffmpeg
@pytest.mark.parametrize("name", ["a.m4a", "a.mkv"])
def test_other_containers_go_through_ffmpeg(tmp_path, monkeypatch, name):
    (tmp_path / "a.wav").write_bytes(encoded())
    shell(f"ffmpeg -v error -i a.wav -c:a alac {name}", cwd=tmp_path)
    assert np.array_equal(read_audio(Location(str(tmp_path / name))).samples[:, 0], SAMPLES[:, 0])
    monkeypatch.setenv("PATH", "")
    assert "install ffmpeg" in made(tmp_path / "in", (tmp_path / name).read_bytes()).skipped["odd"]


def test_the_only_channel_with_a_signal_is_taken(tmp_path, caplog):
    data = DataDir(made(tmp_path / "in", encoded(np.column_stack([SAMPLES[:, 1] // 2000, SAMPLES[:, 0]]))).folder)
    assert np.array_equal(data.stored("odd"), data.stored("a")) and "only in channel 2" in caplog.text


def test_a_pipe_may_stop_reading_early_and_runs_once_for_all_its_segments(tmp_path):
    pipe = f"echo >> {tmp_path}/runs; (cat {tmp_path}/in/a.wav; yes) | head -c {len(encoded())} |"
    rows = [(f"s{number:03d}", "odd", number / 100, number / 100 + 0.5) for number in range(120)]
    tables = {"wav.scp": [("odd", pipe)], "segments": rows, "utt2spk": [(row[0], "s") for row in rows]}
    assert made(tmp_path / "in", b"", **tables).skipped == {} and (tmp_path / "runs").read_text() == "\n"
