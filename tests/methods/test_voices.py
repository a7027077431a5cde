"""--speakers find, against planted speakers."""

import logging
from collections import Counter

import numpy as np

from kaldiadapt.io.text import read_table
from kaldiadapt.methods import voices
from kaldiadapt.report.comparison import Comparison, Entry
from tests.toy import DIM, utterances, write_data


def three_voices(name_of, speaker_of):
    """Each has a microphone of its own. The sentences are long enough to tell voices apart."""
    items = []
    for number, speaker in enumerate("xyz"):
        parts = list(utterances(speaker, 36, 0.3, "v").values())
        for a, b in zip(parts[::2], parts[1::2], strict=True):
            items.append((speaker, a[1] + b[1], np.concatenate([a[2], b[2]]) + 2 * np.eye(DIM, dtype="f4")[number]))
    truth = {name_of(number): item[0] for number, item in enumerate(items)}
    return {name_of(n): (speaker_of(n), *item[1:]) for n, item in enumerate(items)}, truth


def test_voices_are_found_whatever_the_ids_and_labels(toy, tmp_path, caplog, refused):
    caplog.set_level(logging.INFO)
    found = []
    for name_of, speaker_of in ((lambda n: f"u{n:02d}", str), (lambda n: f"v{n * 7 % 54:02d}", lambda n: "all")):
        items, truth = three_voices(name_of, speaker_of)
        data = write_data(tmp_path / "data", items)
        caplog.clear()
        plain = toy.decoded(tmp_path / "plain", data, adapt="auto")
        assert caplog.text.count("--speakers find") == 1
        result = toy.decoded(tmp_path / "out", data, adapt="auto", speakers="find")
        groups = read_table(result.folder / "utt2spk")
        assert sorted(Counter((groups[utt], truth[utt]) for utt in truth).values()) == [18, 18, 18]
        assert result.score.errors <= plain.score.errors
        found.append([groups[name_of(number)] for number in range(54)])
    assert found[0] == found[1]
    assert "--speakers find" in refused("decode", toy.graph, data, tmp_path / "again", "--adapted", result.folder)
    assert toy.decoded(tmp_path / "again", data, adapted=result.folder, speakers="find").score == result.score


def test_many_utterances_are_cut_into_blocks_that_keep_voices_apart(monkeypatch):
    random, truth = np.random.default_rng(0), np.arange(2000) % 40
    means = 0.5 * random.standard_normal((40, 1, 8, 13)) + random.standard_normal((40, 1, 1, 13))
    frames = np.full((2000, 2, 8, 1), 25.0)
    sums = np.concatenate([frames * means[truth] + 5 * random.standard_normal((2000, 2, 8, 13)), frames], axis=3)
    monkeypatch.setattr(voices, "_BLOCK", 300)
    groups = voices.find_voices(sums.astype(np.float32))
    assert len(set(zip(groups, truth, strict=True))) == groups.max() + 1 <= 60


def test_compare_resamples_speakers_where_there_are_enough():
    def verdict(speakers):
        references = {f"{who}-{n}": ["a"] for who in range(speakers) for n in range(30)}
        worse = {utt: ["b"] if utt.startswith("0-") else words for utt, words in references.items()}
        entries = [Entry("worse", worse), Entry("right", references)]
        comparison = Comparison(references, {utt: utt.split("-")[0] for utt in references}, entries)
        return comparison.resampled, comparison.row(1)[6]

    assert verdict(9) == ("utterances", "better") and verdict(10) == ("speakers", "within noise")
