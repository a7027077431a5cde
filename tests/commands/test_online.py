"""One utterance at a time: constant state, resuming, causality and forgetting."""

import numpy as np
import pytest

import kaldiadapt
from kaldiadapt import KaldiAdaptError, OnlineAdapter
from kaldiadapt.adapted_dir.state import under, unpacked
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.alignments import parse_alignment
from kaldiadapt.io.bundles import read_bundle
from kaldiadapt.io.models import read_model
from kaldiadapt.io.tables import read_archive
from kaldiadapt.io.text import read_transcripts
from kaldiadapt.search.wer import count_errors
from tests.helpers import contents, settings
from tests.toy import new_speakers, utterances, write_data

SPEECH = list(utterances("x", 16, 0.4).values())


def adapter(toy, **options):
    return OnlineAdapter(toy.exp, lang=toy.lang, graph=toy.graph, **options)


def fed(learner, items, cmvn=None):
    for _, words, feats in items:
        learner.update(feats, transcript=words, cmvn=cmvn)
    return learner


def stats_of(items):
    return sum(cmvn_stats(feats) for _, _, feats in items)


def errors(learner, items):
    hypotheses = {str(i): learner.decode(feats, cmvn=stats_of(items)) for i, (_, _, feats) in enumerate(items)}
    return count_errors({str(i): words for i, (_, words, _) in enumerate(items)}, hypotheses).errors


@pytest.mark.parametrize("method", ["pooled", "mdl", "fmllr"])
def test_a_saved_adapter_goes_on_as_if_unbroken(toy, tmp_path, method):
    fed(adapter(toy, method=method), SPEECH).save(tmp_path / "unbroken")
    fed(adapter(toy, method=method), SPEECH[:5]).save(tmp_path / "early")
    resumed = adapter(toy)
    resumed.load(tmp_path / "early")
    fed(resumed, SPEECH[5:]).save(tmp_path / "resumed")
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "unbroken").read_bytes()
    early, late = (read_bundle(tmp_path / name, "kaldiadapt-online").arrays for name in ("early", "resumed"))
    sizes = [sum(array.size for array in unpacked(under(arrays, "state."), 10**6).values()) for arrays in (early, late)]
    assert sizes[0] == sizes[1]


def test_a_state_refuses_another_model_by_name(toy, tmp_path):
    fed(adapter(toy), SPEECH[:1]).save(tmp_path / "state")
    kaldiadapt.train_mono(toy.train, toy.lang, tmp_path / "other", rounds=1)
    with pytest.raises(KaldiAdaptError, match=r"made for .*exp/mono/final.mdl.*other/final.mdl"):
        OnlineAdapter(tmp_path / "other", lang=toy.lang).load(tmp_path / "state")


def test_transcripts_alignments_and_neither_all_teach(toy, tmp_path):
    items, held_out = utterances("x", 12, 0.4), list(utterances("x", 20, 0.4, "b").values())
    kaldiadapt.align(toy.adapt, toy.lang, toy.exp, tmp_path / "ali")
    alignments, cmvn = read_archive(tmp_path / "ali/ali.1.gz", parse_alignment), stats_of(items.values())
    for kind in ("transcript", "alignment", "neither"):
        learner = adapter(toy)
        before = errors(learner, held_out)
        for utt, (_, words, feats) in items.items():
            labels = {"transcript": " ".join(words), "alignment": alignments[utt]}
            learner.update(feats, cmvn=cmvn, **{name: value for name, value in labels.items() if name == kind})
        assert errors(learner, held_out) < before


def test_bad_input_changes_nothing(toy):
    learner = fed(adapter(toy), SPEECH[:2])
    frames, feats = learner.frames, SPEECH[0][2]
    for bad, labels in (
        (feats[:, :3], {}),
        (feats * np.nan, {}),
        (feats, {"alignment": [1]}),
        (feats[:2], {"transcript": "bat"}),
    ):
        with pytest.raises(KaldiAdaptError):
            learner.update(bad, **labels)
    assert learner.frames == frames


def test_an_export_holds_the_current_means_and_transitions(toy, tmp_path):
    learner = fed(adapter(toy), SPEECH)
    learner.export(tmp_path)
    exported, base = read_model(tmp_path / "final.mdl"), read_model(toy.exp / "final.mdl")
    assert np.array_equal(exported.gmm.means, learner.model.gmm.means)
    assert not np.array_equal(exported.transitions.log_probs, base.transitions.log_probs)


def test_forgetting_follows_a_change_of_speaker(toy):
    first, second = (list(utterances(name, count, 0.4).values()) for name, count in (("x", 80), ("y", 12)))
    held_out, found = list(utterances("y", 40, 0.4, "b").values()), {}
    for forgetting in (1, 0.8):
        learner = adapter(toy, settings=settings(pooled={"forgetting": forgetting}))
        found[forgetting] = errors(fed(fed(learner, first, stats_of(first)), second, stats_of(second)), held_out)
    assert found[0.8] < found[1]


def some(toy, folder, numbers):
    """Part of the adaptation data, with the CMVN of all of it."""
    write_data(folder, {utt: item for utt, item in new_speakers("a").items() if int(utt[-2:]) in numbers})
    (folder / "cmvn.scp").write_bytes((toy.adapt / "cmvn.scp").read_bytes())
    return folder


@pytest.mark.parametrize("method", ["pooled", "mdl"])
def test_resuming_a_folder_equals_one_run(toy, tmp_path, method):
    unbroken = toy.adapted(tmp_path / "unbroken", method=method, online=True)
    monday = toy.adapted(tmp_path / "monday", some(toy, tmp_path / "first", range(5)), method=method, online=True)
    tuesday = toy.adapted(tmp_path / "tuesday", some(toy, tmp_path / "rest", range(5, 12)), resume=monday)
    assert contents(tuesday) == contents(unbroken)


def test_online_decoding_uses_only_what_came_before(toy, tmp_path):
    sources = {"all": toy.adapt, "early": some(toy, tmp_path / "data", range(6))}
    results = {name: toy.decoded(tmp_path / name, data, adapt="pooled", online=True) for name, data in sources.items()}
    whole, early = (read_transcripts(result.folder / "hyp.txt") for result in results.values())
    assert early == {utt: whole[utt] for utt in early}
    plain = read_transcripts(toy.decoded(tmp_path / "plain", toy.adapt).folder / "hyp.txt")
    assert whole != plain and all(whole[f"{name}-a00"] == plain[f"{name}-a00"] for name in "xyz")
