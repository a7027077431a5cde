"""Wrong input gets one line that names the file and the fault."""

import re

import numpy as np
import pytest

import kaldiadapt
from kaldiadapt.io.alignments import encode_alignment, parse_alignment
from kaldiadapt.io.tables import read_archive, write_archive
from tests.helpers import AN4, needs_shared
from tests.toy import new_speakers, write_data


def halved(data):
    return data[: len(data) // 2]


def first_line_twice(data):
    return data + data.splitlines(keepends=True)[0]


FAULTS = {
    "exp/mono/final.mdl: truncated": (halved, "final.mdl, byte"),
    "exp/mono/final.mdl: empty": (lambda _: b"", "final.mdl"),
    "exp/mono/final.mdl: a network": (lambda data: data.replace(b"<DIMENSION>", b"<Nnet3>"), "nnet3 or chain"),
    "exp/mono/cmvn_opts: misspelt": (lambda _: b"--norm-var=true", "'--norm-vars'"),
    "exp/mono/graph/HCLG.fst: truncated": (halved, "HCLG.fst, byte"),
    "exp/mono/graph/words.txt: short": (lambda data: data.splitlines()[0], "words.txt: lacks word"),
    "data/test/feats.ark: truncated": (halved, "feats.scp, key 'y-b0"),
    "data/test/feats.scp: a duplicate": (first_line_twice, "'x-b00' appears twice"),
    "data/test/feats.scp: moved": (lambda data: data.replace(b"data/", b"gone/"), "Run from the recipe folder"),
    "data/test/feats.scp: a failing pipe": (
        lambda data: re.sub(rb" .*", b" echo oops >&2; exit 3 |", data),
        "status 3 (oops)",
    ),
    "data/test/utt2spk: short": (lambda data: data.splitlines()[0], "no speaker for 'x-b01'"),
    "data/test/cmvn.scp: short": (lambda data: data.splitlines()[0], "cmvn.scp, key 'y'"),
    "data/test/text: a code page": (lambda data: data.decode().encode("cp1252", "ignore"), "Windows-1252"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_damaged_files(own, tmp_path, refused, fault):
    path, (damage, expected) = own.root / fault.partition(":")[0], FAULTS[fault]
    path.write_bytes(damage(path.read_bytes()))
    assert expected in refused("decode", own.graph, own.test, tmp_path / "out", "--adapt", "mdl", "--nj", 2)
    assert not (tmp_path / "out/hyp.txt").exists()


@pytest.mark.parametrize(
    ("damage", "expected"), [(lambda x: x[:, :3], "dimension 4, found 3"), (lambda x: x * np.nan, "NaN")]
)
def test_wrong_features(toy, tmp_path, refused, damage, expected):
    items = new_speakers("a")
    items["y-a03"] = (*items["y-a03"][:2], damage(items["y-a03"][2]))
    result = kaldiadapt.adapt(write_data(tmp_path / "one", items, cmvn=False), toy.lang, toy.exp, tmp_path / "a")
    assert list(result.skipped) == ["y-a03"] and expected in result.skipped["y-a03"]
    items = {utt: (who, words, damage(feats)) for utt, (who, words, feats) in new_speakers("a").items()}
    line = refused("adapt", write_data(tmp_path / "all", items, cmvn=False), toy.lang, toy.exp, tmp_path / "b")
    assert expected in line and "feats.scp, key 'x-a00'" in line


@pytest.mark.parametrize(
    ("damage", "expected"),
    [(lambda ids: ids[:-2], "frames as in the features"), (lambda ids: ids // 2 + 1, "another tree")],
)
def test_wrong_alignments(own, tmp_path, refused, damage, expected):
    path = own.exp / "ali.1.gz"
    write_archive(
        path, [(utt, encode_alignment(damage(ids))) for utt, ids in read_archive(path, parse_alignment).items()]
    )
    assert expected in refused("adapt", own.train, own.lang, own.exp, tmp_path / "a", "--ali", own.exp)
    assert expected in refused("bic", own.train, own.lang, own.exp, tmp_path / "b")
    assert "found none" in refused("adapt", own.adapt, own.lang, own.exp, tmp_path / "c", "--ali", own.exp)


def test_parts_of_another_system(toy, tmp_path, refused):
    (tmp_path / "lexicon.txt").write_text("bat b a t\n")
    other_lang = kaldiadapt.prepare_lang(tmp_path / "lexicon.txt", tmp_path / "lang").folder
    assert "another phone set" in refused("align", toy.test, other_lang, toy.exp, tmp_path / "a")
    other = kaldiadapt.train_mono(toy.train, toy.lang, tmp_path / "other", rounds=1).folder
    adapted = toy.adapted(tmp_path / "adapted", method="fmllr")
    assert "another model" in refused(
        "decode", toy.graph, toy.test, tmp_path / "b", "--exp", other, "--adapted", adapted
    )


@needs_shared
@pytest.mark.parametrize(("graph", "exp"), [("tri2", "tri1"), ("mono", "tri1"), ("tri3", "tri2")])
def test_a_graph_of_another_tree(tmp_path, refused, graph, exp):
    line = refused("decode", AN4 / "exp" / graph / "graph", AN4 / "data/test", tmp_path, "--exp", AN4 / "exp" / exp)
    assert "HCLG.fst" in line and "mkgraph.sh" in line


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ("serch: {beam: 9}", "'search'"),
        ("mdl: {prior_frame: 9}", "'prior_frames'"),
        ("search: {beam: wide}", "'search.beam'"),
        ("search: {beam: .nan}", "'search.beam'"),
        ("search: {beam: 9, beam: 8}", "twice"),
        ("search: !!python/object/apply:os.getcwd []", "not plain YAML"),
        ("a: &a [1]\nb: *a", "alias"),
        ("version: 2", "Upgrade"),
    ],
)
def test_wrong_settings(toy, tmp_path, refused, config, expected):
    (tmp_path / "c.yaml").write_text(config)
    line = refused("decode", toy.graph, toy.test, tmp_path / "out", "--config", tmp_path / "c.yaml")
    assert expected in line and "c.yaml" in line


def test_swapped_arguments_and_idle_flags(toy, tmp_path, refused):
    assert "order of the arguments" in refused("adapt", toy.lang, toy.adapt, toy.exp, tmp_path)
    assert "does not exist" in refused("info", tmp_path / "nothing")
    assert "--online" in refused("decode", toy.graph, toy.test, tmp_path, "--online")
    assert "--train" in refused(
        "adapt", toy.adapt, toy.lang, toy.exp, tmp_path, "--method", "mdl", "--train", toy.train
    )


def test_an_output_never_lands_on_an_input_or_on_other_files(own, tmp_path, refused):
    for out in (own.exp, own.adapt, own.adapt / "inside", own.root):
        assert "overlaps the input" in refused("adapt", own.adapt, own.lang, own.exp, out)
    assert "found 'cmvn.ark'" in refused("adapt", own.adapt, own.lang, own.exp, own.train)


def test_the_kaldi_engine_says_what_it_needs(toy, tmp_path, refused, monkeypatch):
    monkeypatch.delenv("KALDI_ROOT", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "KALDI_ROOT" in refused("decode", toy.graph, toy.test, tmp_path, "--engine", "kaldi")


def test_a_stray_nul_is_not_taken_for_utf16(own, tmp_path, refused):
    (own.test / "text").write_bytes(b"x-b00 bat tab\0\nx-b01 kit\n")
    assert "text: expected text, found binary data" in refused("decode", own.graph, own.test, tmp_path / "out")


def test_no_references_give_no_error_rate(own, tmp_path, caplog):
    (own.test / "text").write_text("")
    assert own.decoded(tmp_path / "out").score is None and "not scored" in caplog.text
