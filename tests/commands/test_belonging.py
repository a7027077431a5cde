"""Inputs that do not belong together give the right result, a warning or a refusal, and never nonsense in silence."""

import csv
import gzip
import json
import os
import shutil

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.feature_source import find_feature_source
from kaldiadapt.io.fsts import encode_fst, read_fst
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.tables import read_archive
from kaldiadapt.io.text import read_table, write_rows, write_text
from kaldiadapt.model.graph import Graph
from tests.helpers import contents, ctm, needs_kaldi, shell
from tests.tones import CONFIG, RATE, speak, write_corpus, write_sound
from tests.toy import LEXICON, new_speakers, utterances, write_data

LOG = (
    "# gmm-acc-stats-ali 1.mdl 'ark:apply-cmvn scp:data/{0}/split2/1/cmvn.scp scp:data/{0}/split2/1/feats.scp ark:- |'"
)
RECIPES = {  # its files, the model's columns, and the settings that it must get
    "the recipe's": ({}, 13, "conf/mfcc.conf"),
    "the exp dir's": ({"exp/a/conf/mfcc.conf": ""}, 13, "exp/a/conf/mfcc.conf"),
    "the training data's": (
        {"exp/a/log/acc.1.1.log": LOG.format("b"), "data/b/conf/mfcc.conf": ""},
        13,
        "data/b/conf/mfcc.conf",
    ),
    "those of a subset's source": (
        {
            "exp/a/log/acc.1.1.log": LOG.format("c"),
            "data/c/feats.scp": "u x/raw_plp_b.1.ark:2",
            "data/b/conf/plp.conf": "",
        },
        13,
        "data/b/conf/plp.conf",
    ),
    "those in the log of make_mfcc.sh": (
        {
            "exp/a/log/align.1.1.log": LOG.format("b"),
            "data/b/feats.scp": "u x/raw_mfcc_b.1.ark:2",
            "exp/make_mfcc/b/make_mfcc_b.1.log": "# compute-mfcc-feats --verbose=2 --config=conf/tel.conf scp:x ark:-",
            "conf/tel.conf": "",
        },
        13,
        "conf/tel.conf",
    ),
    "not a filterbank's": (
        {"conf/fbank.conf": "", "data/train_f/feats.scp": "u raw_fbank_f.1.ark:2"},
        13,
        "conf/mfcc.conf",
    ),
    "a filterbank's": ({"conf/fbank.conf": ""}, 23, "conf/fbank.conf"),
    "PLP's": ({"conf/plp.conf": "", "data/train/feats.scp": "u raw_plp_train.1.ark:2"}, 13, "conf/plp.conf"),
}


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_models_features_follow_the_best_evidence(tmp_path, recipe):
    files, dim, expected = RECIPES[recipe]
    for name, text in ({"conf/mfcc.conf": "", "exp/a/final.mdl": ""} | files).items():
        write_text(tmp_path / name, text)
    assert find_feature_source(tmp_path / "exp/a", None, dim).config == tmp_path / expected


def test_features_with_other_settings_are_refused_by_the_option(tones, tmp_path, refused):
    write_corpus(tmp_path / "corpus", count=1)
    write_text(tmp_path / "other.conf", CONFIG + "--low-freq=30\n--dither=1\n--allow-downsample=true\n")
    data = kaldiadapt.make_data(tmp_path / "corpus", tmp_path / "data", mfcc_config=tmp_path / "other.conf").folder
    line = refused("align", data, tones.lang, tones.exp, tmp_path / "out")
    assert "--low-freq is 30, not 20" in line and "dither" not in line
    assert (
        kaldiadapt.align(data, tones.lang, tones.exp, tmp_path / "out", mfcc_config=tmp_path / "other.conf").skipped
        == {}
    )


@needs_kaldi
@pytest.mark.parametrize("kind", ["plp", "pitch"])
def test_plp_and_pitch_come_from_kaldis_programs(tones, tmp_path, refused, monkeypatch, kind):
    exp = shutil.copytree(tones.exp, tmp_path / "exp", ignore=shutil.ignore_patterns("conf", "*.json"))
    write_text(exp / f"conf/{kind}.conf", "--dither=0\n" if kind == "plp" else "")
    if kind == "pitch":
        write_text(exp / "conf/mfcc.conf", "--dither=0\n--num-ceps=10\n")
    write_sound(tmp_path / "corpus/a.wav", ["bat"])
    command = "align", tmp_path / "corpus", tones.lang, exp, tmp_path / "out"
    (ours,) = read_archive(kaldiadapt.align(*command[1:]).folder / "data/feats.ark", parse_matrix).values()
    program = "compute-plp-feats" if kind == "plp" else "compute-mfcc-feats --num-ceps=10"
    shell(f"echo a corpus/a.wav | {program} --dither=0 scp:- ark:theirs", cwd=tmp_path)
    theirs = read_archive(tmp_path / "theirs", parse_matrix)["a"]
    assert ours.shape[1] == 13 and np.array_equal(ours[:, : theirs.shape[1]], theirs)
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("KALDI_ROOT", raising=False)
    assert {"plp": "PLP", "pitch": "and pitch"}[kind] in refused(*command)


@pytest.mark.parametrize("change", [lambda x: 10 * x, lambda x: x / 10, lambda x: x + 30])
def test_features_that_no_speech_would_give_draw_a_warning(own, tmp_path, caplog, change):
    own.decoded(tmp_path / "a")
    assert not caplog.text
    stale = (own.test / "cmvn.ark").read_bytes()
    write_data(own.test, {utt: (who, words, change(x)) for utt, (who, words, x) in new_speakers("b").items()})
    (own.test / "cmvn.ark").write_bytes(stale)
    own.decoded(tmp_path / "a")
    assert "far worse than real mismatched speech" in caplog.text


@pytest.mark.parametrize("name", ["final.fmpe", "online_cmvn", "frame_subsampling_factor"])
def test_a_file_that_changes_the_features_is_never_ignored(own, tmp_path, refused, name):
    write_text(own.exp / name, "3\n")
    assert name in refused("decode", own.graph, own.test, tmp_path / "out")


def test_a_lost_splice_opts_is_named(sat, tmp_path, refused):
    exp = shutil.copytree(sat.exp, tmp_path / "exp", ignore=shutil.ignore_patterns("splice_opts"))
    assert "splice_opts" in refused("decode", sat.graph, sat.test, tmp_path / "out", "--exp", exp)


def test_a_symbol_table_from_elsewhere_is_refused(own, tmp_path, refused):
    words = read_table(own.graph / "words.txt")
    write_rows(own.graph / "words.txt", zip(words, np.roll(list(words.values()), 1), strict=True))
    assert "words.txt that this folder was built with" in refused("decode", own.graph, own.test, tmp_path / "out")


def test_transforms_of_other_features_or_of_namesakes_are_not_used(sat, tmp_path, refused, caplog):
    other = shutil.copytree(sat.exp, tmp_path / "other", ignore=shutil.ignore_patterns("*.json"))
    shutil.copy(other / "full.mat", other / "final.mat")
    assert "final.mat" in refused("decode", sat.graph, sat.train, tmp_path / "out", "--adapted", other)
    renamed = {utt: ("t0", *rest) for utt, (_, *rest) in utterances("x", 12, 0.4).items()}
    ours = sat.decoded(tmp_path / "a", write_data(tmp_path / "x", utterances("x", 12, 0.4))).folder
    namesake = sat.decoded(tmp_path / "b", write_data(tmp_path / "t0", renamed)).folder
    assert contents(namesake)["hyp.txt"] == contents(ours)["hyp.txt"] and "trans.N" in caplog.text


def test_a_decode_dirs_transforms_serve_another_model_on_the_same_features(sat, tmp_path):
    decoded, other = sat.decoded(tmp_path / "d", adapt="auto"), tmp_path / "other"
    kaldiadapt.bic(sat.train, sat.lang, sat.exp, other, num_gauss=50)
    found, before = (sat.decoded(tmp_path / "e", exp=other, adapted=one).score.errors for one in (decoded.folder, None))
    assert found < before


def arpa(words, separator="\t"):
    rows = "".join(f"-1{separator}{word}\n" for word in ("<s>", "</s>", *words))
    return f"made by hand\n\n\\data\\\nngram 1={len(words) + 2}\n\n\\1-grams:\n{rows}\n\\end\\\n"


def test_arpa_files_as_they_come(toy, tmp_path, refused, caplog):
    def graph(data):
        (tmp_path / "lm").write_bytes(data)
        return (
            kaldiadapt.make_graph(toy.lang, toy.exp, tmp_path / "g", arpa=tmp_path / "lm").folder / "HCLG.fst"
        ).read_bytes()

    plain = arpa(LEXICON)
    forms = [arpa([word.upper() for word in LEXICON]), arpa(LEXICON, "  "), plain.replace("\n", "\r\n")]
    latin = arpa([*LEXICON, "?"]).encode().replace(b"?", b"caf\xe9")
    assert {graph(data) for data in (*map(str.encode, forms), gzip.compress(plain.encode()), latin)} == {
        graph(plain.encode())
    }
    assert "letter case" in caplog.text and "1 of its 8 words" in caplog.text
    for text, expected in ((plain.replace("-1\tbat", "x\tbat"), "line 9"), (arpa(["zebra"]), "not in the lexicon")):
        write_text(tmp_path / "lm", text)
        assert expected in refused("make-graph", toy.lang, toy.exp, tmp_path / "g", "--arpa", tmp_path / "lm")


def test_make_graph_takes_mkgraphs_folder_and_options(toy, tmp_path):
    for name in ("mkgraph.log", "HCLG.fst", "phones/silence.csl"):
        write_text(tmp_path / "g" / name, "stock")
    write_text(tmp_path / "lm", arpa([*LEXICON, "<UNK>"]))
    kaldiadapt.make_graph(toy.lang, toy.exp, tmp_path / "g", arpa=tmp_path / "lm", self_loop_scale=1, remove_oov=True)
    plain = read_fst(kaldiadapt.make_graph(toy.lang, toy.exp, tmp_path / "h", arpa=tmp_path / "lm").folder / "HCLG.fst")
    graph, unknown = read_fst(tmp_path / "g/HCLG.fst"), Lang(toy.lang).unknown_id
    loops = [dict(one.arcs[one.arcs["target"] == one.sources][["ilabel", "weight"]].tolist()) for one in (graph, plain)]
    assert_allclose(list(loops[0].values()), [10 * loops[1][label] for label in loops[0]], rtol=1e-4)
    assert unknown in plain.arcs["olabel"] and unknown not in graph.arcs["olabel"]
    assert (tmp_path / "g/mkgraph.log").read_text() == "stock"


def test_a_lexicon_with_disambiguation_symbols_aligns_as_one_without(own, tmp_path):
    before = ctm(kaldiadapt.align(own.test, own.lang, own.exp, tmp_path / "a").folder / "phones.ctm")
    graph = read_fst(own.lang / "L_disambig.fst")
    is_kept = graph.arcs["olabel"] != Lang(own.lang).word_ids["#0"]
    (own.lang / "L.fst").write_bytes(
        encode_fst(Graph.from_arcs(graph.sources[is_kept], graph.arcs[is_kept], graph.finals))
    )
    assert ctm(kaldiadapt.align(own.test, own.lang, own.exp, tmp_path / "b").folder / "phones.ctm") == before


def test_a_search_that_reaches_no_end_is_listed(toy, tmp_path):
    items = utterances("x", 2, 0.1)
    items["x-a00"] = (*items["x-a00"][:2], items["x-a00"][2][:2])
    out = toy.decoded(tmp_path / "out", write_data(tmp_path / "data", items)).folder
    assert list(read_table(out / "remarks.txt")) == ["x-a00"]


def test_digital_silence_changes_no_alignment(tones, tmp_path, caplog):
    truth = write_sound(tmp_path / "corpus/a.wav", ["bat", "kit", "oak"])
    soundfile.write(tmp_path / "corpus/a.wav", np.pad(soundfile.read(tmp_path / "corpus/a.wav")[0], RATE // 4), RATE)
    rows = ctm(tones.aligned(tmp_path / "corpus", tmp_path / "out", adapt="none").folder / "words.ctm")
    assert_allclose([float(row[2]) for row in rows], [0.25 + truth[n][1] for n in (0, 3, 6)], atol=0.04)
    assert "digital silence" in caplog.text


def test_speech_that_a_short_text_lacks_moves_no_word(tones, tmp_path):
    (extra, _), (own, truth) = speak(["kit", "it", "kit", "it", "kit"], "a"), speak(["bat", "oak", "tab", "bok"], "b")
    write_text(tmp_path / "corpus/a.lab", "bat oak tab bok")
    soundfile.write(tmp_path / "corpus/a.wav", np.concatenate([extra, own]), RATE)
    rows = ctm(kaldiadapt.align(tmp_path / "corpus", tones.lang, tones.exp, tmp_path / "out").folder / "words.ctm")
    assert_allclose([float(row[2]) for row in rows], [len(extra) / RATE + truth[n][1] for n in (0, 3, 5, 8)], atol=0.05)


def test_tables_open_in_a_reader_of_such_tables(toy, tmp_path):
    data = write_data(tmp_path / "data", utterances('"x', 2, 0.1) | utterances('y"', 2, 0.1))
    with (toy.adapted(tmp_path / "out", data, method="pooled") / "speakers.tsv").open() as file:
        assert [row[0] for row in csv.reader(file, delimiter="\t")] == ["speaker", '"x', 'y"']


@pytest.mark.parametrize("has_checksums", [True, False])
def test_a_rerun_keeps_what_the_user_added_or_changed(toy, tmp_path, caplog, has_checksums):
    out = kaldiadapt.align(toy.test, toy.lang, toy.exp, tmp_path / "out").folder
    before, record = contents(out), json.loads((out / "kaldiadapt.json").read_text())
    if not has_checksums:
        del record["checksums"]
        write_text(out / "kaldiadapt.json", json.dumps(record))
    for name in ("x-b00.TextGrid", "mine/x.TextGrid"):
        write_text(out / "textgrids" / name, "corrected")
        os.utime(out / "textgrids" / name, (2e9, 2e9))
    mine = dict.fromkeys(["edited.1/textgrids/x-b00.TextGrid", "textgrids/mine/x.TextGrid"], b"corrected")
    for _ in range(2):
        assert contents(kaldiadapt.align(toy.test, toy.lang, toy.exp, out).folder) == before | mine
    assert caplog.text.count("edited.1") == 1


def test_a_copied_data_dir_reads_its_own_archives(tones, tmp_path):
    def made(words):
        write_sound(tmp_path / "corpus/a.wav", words)
        return kaldiadapt.make_data(
            tmp_path / "corpus", tmp_path / "d", mfcc_config=tones.root / "conf/mfcc.conf"
        ).folder

    copy = shutil.copytree(made(["bat"]), tmp_path / "copy")
    expected = DataDir(tmp_path / "d").stored("corpus-a")
    made(["kit", "tab"])
    assert np.array_equal(DataDir(copy).stored("corpus-a"), expected)


def test_a_refusal_leaves_the_features_of_an_earlier_run(tones, tmp_path, refused):
    write_corpus(tmp_path / "corpus", count=1)
    before = contents(tones.aligned(tmp_path / "corpus", tmp_path / "out").folder)
    write_sound(tmp_path / "other/a.wav", ["bat"], "zebra")
    assert "not in the lexicon" in refused("align", tmp_path / "other", tones.dictionary, tones.model, tmp_path / "out")
    assert contents(tmp_path / "out") == before


def test_an_empty_transcript_teaches_nothing_and_is_aligned_with_a_remark(toy, tmp_path):
    items = utterances("x", 6, 0.1)
    data = write_data(tmp_path / "data", items)
    write_rows(data / "text", ([utt, *(() if utt == "x-a00" else words)] for utt, (_, words, _) in items.items()))
    assert kaldiadapt.adapt(data, toy.lang, toy.exp, tmp_path / "a").skipped == {"x-a00": "its transcript is empty"}
    aligned = kaldiadapt.align(data, toy.lang, toy.exp, tmp_path / "b", adapt="auto")
    assert not aligned.skipped and "x-a00 have an empty transcript" in (aligned.folder / "remarks.txt").read_text()
