"""lhotse manifests that are padded, windowed, mixed, sharded, or at odds with one another."""

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.features.mfcc import MfccOptions, compute_mfcc
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.segments import Place, read_places
from kaldiadapt.io.text import write_rows, write_text

lhotse = pytest.importorskip("lhotse", reason="lhotse is not installed")
SAMPLES = (3000 * np.random.default_rng(0).standard_normal(96000)).astype(np.int16)
SPANS = {"s-a": (0.5, 1.5), "s-b": (2.5, 3.5), "s-c": (4.5, 6.0)}


@pytest.fixture
def parts(tmp_path):
    soundfile.write(tmp_path / "m.wav", SAMPLES, 16000)
    write_text(tmp_path / "mfcc.conf", "--dither=0\n")
    recordings = lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file(tmp_path / "m.wav")])
    segments = [lhotse.SupervisionSegment(u, "m", a, b - a, 0, "bat", speaker="s") for u, (a, b) in SPANS.items()]
    return recordings, segments


def cuts_of(parts):
    return lhotse.CutSet.from_manifests(parts[0], lhotse.SupervisionSet.from_segments(parts[1]))


def made(folder, source, **options):
    return kaldiadapt.make_data(source, folder / "data", mfcc_config=folder / "mfcc.conf", **options)


def assert_true_features(folder):
    for utt, (start, end) in SPANS.items():
        expected = compute_mfcc(SAMPLES[int(16000 * start) : int(16000 * end)], MfccOptions(dither=0))
        assert_allclose(DataDir(folder).stored(utt), expected, atol=0.01)


SHAPES = {
    "padded": lambda cuts: cuts.trim_to_supervisions().to_eager().pad(duration=3, direction="left"),
    "windowed": lambda cuts: cuts.cut_into_windows(1.0).filter(lambda cut: cut.supervisions),
    "truncated": lambda cuts: cuts.truncate(max_duration=5, offset_type="start"),
    "appended": lambda cuts: lhotse.CutSet.from_cuts([lhotse.cut.append_cuts(list(cuts.trim_to_supervisions())[::-1])]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_supervision_comes_whole_and_keeps_its_time_in_the_recording(parts, tmp_path, shape):
    SHAPES[shape](cuts_of(parts)).to_file(tmp_path / "cuts.jsonl")
    data = made(tmp_path, tmp_path / "cuts.jsonl").folder
    assert_true_features(data)
    assert read_places(data) == {utt: Place("m", "1", start) for utt, (start, _) in SPANS.items()}
    write_rows(tmp_path / "result/words.ctm", ((utt, 1, 0.25, 0.5, "bat") for utt in SPANS))
    out = kaldiadapt.write_supervisions(tmp_path / "cuts.jsonl", tmp_path / "result", tmp_path / "s").folder
    found = {
        one.id: (one.start, one.alignment["word"][0].start)
        for one in lhotse.load_manifest(out / "supervisions.jsonl.gz")
    }
    assert found == {utt: (start, start + 0.25) for utt, (start, _) in SPANS.items()}


def test_audio_that_is_mixed_in_is_heard(parts, tmp_path):
    (cut,) = cuts_of(parts)
    mixed = cut.mix(cut.drop_supervisions().truncate(offset=0, duration=1), offset_other_by=2.5)
    lhotse.CutSet.from_cuts([mixed]).to_file(tmp_path / "cuts.jsonl")
    both = SAMPLES[40000:56000].astype(float) + SAMPLES[:16000]
    found = DataDir(made(tmp_path, tmp_path / "cuts.jsonl").folder).stored("s-b")
    assert_allclose(found, compute_mfcc(both, MfccOptions(dither=0)), atol=0.01)


def test_manifests_at_odds_lose_only_what_they_must(parts, tmp_path):
    recordings, segments = parts
    segments[-1].duration += 0.005
    odd = {"s-late": ("m", 5, 3, 0), "s-orphan": ("gone", 0, 1, 0), "s-side": ("m", 0, 1, 1)}
    segments += [lhotse.SupervisionSegment(utt, *place, speaker="s") for utt, place in odd.items()]
    recordings.to_file(tmp_path / "r.jsonl")
    lhotse.SupervisionSet.from_segments(segments).to_file(tmp_path / "s.jsonl")
    result = made(tmp_path, tmp_path / "r.jsonl", supervisions=tmp_path / "s.jsonl")
    assert set(result.skipped) == set(odd)
    assert_true_features(result.folder)


def test_shar_is_read_in_place(parts, tmp_path):
    (tmp_path / "shar").mkdir()
    cuts_of(parts).trim_to_supervisions().to_shar(tmp_path / "shar", {"recording": "flac"}, shard_size=2)
    assert_true_features(made(tmp_path, tmp_path / "shar", jobs=kaldiadapt.Jobs(allow_pipes=False)).folder)


@pytest.mark.parametrize("name", ["cuts.json", "cuts.jsonl.gz", "cuts.yaml", "shar", "saved.jsonl"])
def test_each_layout_is_read_and_no_two_utterances_share_a_time(parts, tmp_path, name):
    cuts = cuts_of(parts).trim_to_supervisions().to_eager()
    if name == "shar":
        (tmp_path / name).mkdir()
        cuts.to_shar(tmp_path / name, {"recording": "wav"})
    else:
        (cuts.save_audios(tmp_path / "wavs", progress_bar=False) if "saved" in name else cuts).to_file(tmp_path / name)
    data = made(tmp_path, tmp_path / name).folder
    assert_true_features(data)
    assert len({read_places(data).get(utt, Place(utt)) for utt in SPANS}) == 3


def test_cuts_of_an_mp3_are_cuts_of_its_whole_decode(parts, tmp_path):
    soundfile.write(tmp_path / "m.mp3", SAMPLES, 16000)
    recordings = lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file(tmp_path / "m.mp3")])
    cuts_of((recordings, parts[1])).to_file(tmp_path / "cuts.jsonl")
    expected = compute_mfcc(32768 * soundfile.read(tmp_path / "m.mp3")[0][40000:56000], MfccOptions(dither=0))
    assert_allclose(DataDir(made(tmp_path, tmp_path / "cuts.jsonl").folder).stored("s-b"), expected, atol=0.01)


def test_lhotse_reads_the_data_dirs_that_we_make(parts, tmp_path):
    cuts_of(parts).to_file(tmp_path / "cuts.jsonl")
    write_text(tmp_path / "folder/m.lab", "bat")
    soundfile.write(tmp_path / "folder/m.wav", SAMPLES, 16000)
    for source, seconds in (("cuts.jsonl", [1, 1, 1.5]), ("folder", [6])):
        recordings, supervisions, _ = lhotse.kaldi.load_kaldi_data_dir(made(tmp_path, tmp_path / source).folder, 16000)
        assert [one.duration for one in supervisions] == seconds and recordings[0].load_audio().size
