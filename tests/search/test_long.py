"""Long recordings whose transcripts omit speech and hold unspoken text."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.io.alignments import parse_alignment
from kaldiadapt.io.bundles import read_bundle
from kaldiadapt.io.models import read_model
from kaldiadapt.io.tables import read_archive
from kaldiadapt.search.long.anchors import agreeing_runs
from tests.helpers import ctm, settings
from tests.toy import LEXICON, utterances, write_data

SHORT = settings(text={"long_seconds": 5})


def test_runs_are_matched_in_order_around_gaps():
    text, recognised = [1, 2, 3, 4, 90, 91, 92, 5, 6, 7, 1, 2, 3], [1, 2, 3, 4, 5, 6, 7, 80, 81, 1, 2, 3]
    assert agreeing_runs(text, recognised).tolist() == [0, 1, 2, 3, -1, -1, -1, 4, 5, 6, 9, 10, 11]


@pytest.fixture(scope="module")
def lecture(toy, tmp_path_factory):
    """Sixty sentences in one piece: what they are, and where each word starts when they are aligned one by one."""
    folder, items = tmp_path_factory.mktemp("lecture"), utterances("t0", 60, 0.05, "long")
    rows = ctm(
        kaldiadapt.align(write_data(folder / "data", items), toy.lang, toy.exp, folder / "a").folder / "words.ctm"
    )
    offsets = dict(zip(items, np.cumsum([0] + [len(feats) for _, _, feats in items.values()]) / 100, strict=False))
    starts = np.array([offsets[row[0]] + float(row[2]) for row in rows]).reshape(60, 4)
    return [words for _, words, _ in items.values()], np.concatenate([feats for _, _, feats in items.values()]), starts


def aligned(toy, folder, words, feats):
    data = write_data(folder / "data", {"talk": ("t0", words, feats)})
    return kaldiadapt.align(data, toy.lang, toy.exp, folder / "out", settings=SHORT).folder


def test_a_whole_transcript_aligns_as_its_sentences_do(toy, lecture, tmp_path):
    sentences, feats, starts = lecture
    out = aligned(toy, tmp_path, [word for words in sentences for word in words], feats)
    # Only the sentences alone know where each ends, so a first word may differ.
    found = np.array([float(row[2]) for row in ctm(out / "words.ctm")]).reshape(starts.shape)
    assert_allclose(found[:, 1:], starts[:, 1:], atol=0.05)
    assert_allclose(found[:, 0], starts[:, 0], atol=0.15)
    assert not (out / "unmatched.tsv").exists()


def test_omitted_speech_and_unspoken_text_are_listed_and_move_nothing(toy, lecture, tmp_path):
    sentences, feats, starts = lecture
    kept = [n for n in range(60) if n not in (0, 1, 20, 21, 22, 59)]
    unspoken = 6 * [min(set(LEXICON) - {"at", *sentences[40][-2:], *sentences[41][:2]})]
    out = aligned(toy, tmp_path, [w for n in kept for w in sentences[n] + (unspoken if n == 40 else [])], feats)
    found = np.array([float(row[2]) for row in ctm(out / "words.ctm")])
    assert len(found) == 4 * len(kept) and (np.abs(found - starts[kept].ravel()) <= 0.05).mean() > 0.98
    rows = [line.split("\t") for line in (out / "unmatched.tsv").read_text().splitlines()[1:]]
    assert [(row[1], row[4]) for row in rows] == [
        ("audio", ""),
        ("audio", ""),
        ("text", " ".join(unspoken)),
        ("audio", ""),
    ]
    assert float(rows[1][2]) < starts[20, 1] and starts[22, 2] < float(rows[1][3]) < starts[23, 1]
    (alignment,) = read_archive(out / "ali.1.gz", parse_alignment).values()
    assert len(alignment) == len(feats) and read_model(toy.exp / "final.mdl").transitions.is_path(alignment)
    grid = (out / "textgrids/talk.TextGrid").read_text()
    assert grid.count('"not in the text"') == 3 and grid.count("IntervalTier") == 3


def test_adaptation_gives_unmatched_speech_no_weight(toy, lecture, tmp_path):
    sentences, feats, starts = lecture
    data = write_data(tmp_path / "data", {"talk": ("t0", [word for words in sentences[30:] for word in words], feats)})
    out = toy.adapted(tmp_path / "a", data, method="pooled", settings=SHORT)
    counted = read_bundle(out / "state/0.npz", "kaldiadapt-state").arrays["sums"][:, -1].sum()
    assert counted == pytest.approx(len(feats) - 100 * starts[30, 0], abs=60)


def test_statistics_of_a_recording_are_the_same_in_pieces(toy, lecture, tmp_path, monkeypatch):
    sentences, feats, _ = lecture
    data = write_data(tmp_path / "data", {"talk": ("t0", [word for words in sentences for word in words], feats)})
    whole = toy.adapted(tmp_path / "a", data, method="pooled", settings=SHORT)
    monkeypatch.setattr("kaldiadapt.runtime.labelling._PIECE_FRAMES", 700)
    pieces = toy.adapted(tmp_path / "b", data, method="pooled", settings=SHORT)
    sums = (read_bundle(out / "state/0.npz", "kaldiadapt-state").arrays["sums"] for out in (whole, pieces))
    assert_allclose(*sums, rtol=1e-3, atol=0.05)
