"""From audio and lhotse manifests to data dirs, and back to supervisions."""

import tarfile

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.corpora import prepare_an4, prepare_speechocean762
from kaldiadapt.corpora.download import download
from kaldiadapt.features.mfcc import MfccOptions, compute_mfcc
from kaldiadapt.io.datadir import DataDir, read_data_text
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.tables import read_archive
from kaldiadapt.io.text import read_transcripts, write_rows, write_text
from tests.helpers import AN4, GOLDEN, SHARED, needs_kaldi_scripts, needs_shared, shell

lhotse = pytest.importorskip("lhotse", reason="lhotse is not installed")
OPTIONS = MfccOptions(dither=0, high_freq=4000)


def tones(seconds, rate, channel):
    time, random = np.arange(int(seconds * rate)) / rate, np.random.default_rng(channel)
    waves = np.sin(2 * np.pi * random.uniform(50, 4200, (200, 1)) * time + random.uniform(0, 6, (200, 1)))
    return waves.sum(axis=0) * (1.2 + np.sin(5 * time)) / 200


@pytest.fixture
def config(tmp_path):
    write_text(tmp_path / "mfcc.conf", "--dither=0\n--high-freq=4000  # well below both Nyquist frequencies\n")
    return tmp_path / "mfcc.conf"


def expected(start, end, channel=0):
    return compute_mfcc(32768 * tones(3, 16000, channel)[int(start * 16000) : int(end * 16000)], OPTIONS)


@pytest.fixture
def meeting(tmp_path, config):
    """Segments of one stereo recording at another rate, whose ids sort against their speakers."""
    soundfile.write(tmp_path / "m.wav", np.column_stack([tones(3, 32000, channel) for channel in (0, 1)]), 32000)
    segments = [("u1", 0.5, 1.0, 1, "zoe"), ("u2", 1.0, 1.5, 0, "al")]
    supervisions = [
        lhotse.SupervisionSegment(u, "m", at, span, c, "bat", speaker=who) for u, at, span, c, who in segments
    ]
    lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file(tmp_path / "m.wav")]).to_file(tmp_path / "r.jsonl")
    lhotse.SupervisionSet.from_segments(supervisions).to_file(tmp_path / "s.jsonl")
    return kaldiadapt.make_data(
        tmp_path / "r.jsonl", tmp_path / "data", supervisions=tmp_path / "s.jsonl", mfcc_config=config
    ).folder


def test_segments_channels_rates_and_ids(meeting):
    data = DataDir(meeting)
    assert data.speaker_of == {"al-u2": "al", "zoe-u1": "zoe"}
    assert_allclose(data.stored("zoe-u1"), expected(0.5, 1.5, 1), atol=0.3)
    assert_allclose(data.stored("al-u2"), expected(1.0, 2.5, 0), atol=0.3)
    assert_allclose(data.cmvn("al", 13)[0], [*data.stored("al-u2").sum(axis=0), 148], rtol=1e-4)


@needs_kaldi_scripts
def test_stock_kaldi_accepts_the_data_dir_and_its_audio(meeting, config, tmp_path):
    (tmp_path / "utils").symlink_to(shell('echo "$KALDI_ROOT/egs/wsj/s5/utils"').strip())
    script = "utils/validate_data_dir.sh data && compute-mfcc-feats --config=mfcc.conf scp:data/wav.scp ark:theirs"
    shell(script, cwd=config.parent)
    for utt, feats in read_archive(tmp_path / "theirs", parse_matrix).items():
        assert_allclose(DataDir(meeting).stored(utt), feats, atol=0.3)


@pytest.mark.parametrize("suffix", ["wav", "flac", "nist"])
def test_a_wav_scp_with_segments(tmp_path, config, suffix):
    soundfile.write(tmp_path / f"a b.{suffix}", tones(3, 16000, 0), 16000)
    write_rows(tmp_path / "in/wav.scp", [("r", tmp_path / f"a b.{suffix}")])
    write_rows(
        tmp_path / "in/segments", [("s-0", "r", 0, 1), ("s-1", "r", 1, 2), ("s-2", "r", 2, 2.001), ("s-3", "r", 2, 9)]
    )
    write_rows(tmp_path / "in/utt2spk", [(f"s-{number}", "s") for number in range(4)])
    result = kaldiadapt.make_data(tmp_path / "in", tmp_path / "out", mfcc_config=config)
    assert_allclose(DataDir(result.folder).stored("s-1"), expected(1, 2), atol=0.1)
    assert set(result.skipped) == {"s-2", "s-3"}


def test_a_download_unpacks_whole_or_not_at_all(tmp_path):
    write_text(tmp_path / "top/etc/file", "content")
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as tar:
        tar.add(tmp_path / "top", "top")
    assert (download((tmp_path / "a.tar.gz").as_uri(), tmp_path / "good") / "etc/file").read_text() == "content"
    with pytest.raises(kaldiadapt.KaldiAdaptError, match="--corpus"):
        download((tmp_path / "top/etc/file").as_uri(), tmp_path / "bad")
    assert not (tmp_path / "bad").exists()


@pytest.fixture(scope="module")
def an4_cuts(tmp_path_factory):
    path, cuts = (
        tmp_path_factory.mktemp("an4") / "cuts.jsonl.gz",
        lhotse.CutSet.from_manifests(**prepare_an4(SHARED / "corpora/an4")["test"]),
    )
    cuts.to_file(path)
    return path


@needs_shared
def test_mfccs_equal_kaldis(an4_cuts, tmp_path):
    data = DataDir(kaldiadapt.make_data(an4_cuts, tmp_path, mfcc_config=AN4 / "conf/mfcc.conf").folder)
    for utt, feats in read_archive(GOLDEN / "mfcc.ark", parse_matrix).items():
        assert_allclose(data.stored(utt), feats, atol=2e-3)
    assert read_data_text(data.folder) == read_transcripts(AN4 / "data/test/text")


@needs_shared
def test_cuts_decode_and_align_and_come_back_as_supervisions(an4_cuts, tmp_path):
    exp = AN4 / "exp/tri1"
    decoded = kaldiadapt.decode(exp / "graph", an4_cuts, tmp_path / "d")
    assert abs(decoded.score.errors - kaldiadapt.score(AN4 / "data/test", GOLDEN / "hyp_tri1.txt").errors) <= 4
    aligned = kaldiadapt.align(an4_cuts, AN4 / "data/lang", exp, tmp_path / "a")
    outs = (kaldiadapt.write_supervisions(an4_cuts, one.folder, f"{one.folder}-s") for one in (decoded, aligned))
    heard, timed = (lhotse.load_manifest(out.folder / "supervisions.jsonl.gz") for out in outs)
    assert {one.id: one.text.split() for one in heard} == read_transcripts(decoded.folder / "hyp.txt")
    assert len(timed) == 130 and all(
        [item.symbol for item in one.alignment["word"]] == one.text.split() for one in timed
    )


@needs_shared
def test_speechocean_is_split_by_age():
    parts = prepare_speechocean762(SHARED / "corpora/speechocean762-sample")
    speakers = {name: len({one.speaker for one in part["supervisions"]}) for name, part in parts.items()}
    assert speakers == {"train": 4, "child_dev": 1, "child_pool": 1}
