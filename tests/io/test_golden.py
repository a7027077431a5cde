"""Against what Kaldi's own programs wrote."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.io.alignments import encode_posteriors, parse_alignment, parse_posteriors
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.expdir import read_system
from kaldiadapt.io.lattices import parse_lattice
from kaldiadapt.io.matrices import MatrixTable, parse_matrix
from kaldiadapt.io.models import emit_gmm, emit_model, parse_gmm, parse_model, read_model
from kaldiadapt.io.regtrees import emit_class_transforms, emit_regtree, parse_class_transforms, parse_regtree
from kaldiadapt.io.tables import read_archive
from kaldiadapt.io.text import read_transcripts, write_rows
from kaldiadapt.io.tokens import Reader, encode, read_object
from kaldiadapt.io.trees import emit_tree, parse_tree
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.request import Paths, Request
from kaldiadapt.search.engine import Beam
from tests.helpers import AN4, GOLDEN, SHARED, needs_shared, settings

pytestmark = needs_shared
TEST, LANG, TRI1 = AN4 / "data/test", AN4 / "data/lang", AN4 / "exp/tri1"


def matrices(name):
    return read_archive(GOLDEN / name, parse_matrix)


@pytest.fixture
def golden_alignments(tmp_path):
    (tmp_path / "ali").mkdir()
    (tmp_path / "ali/ali.1.gz").write_bytes(gzip.compress((GOLDEN / "ali_tri1.ark").read_bytes()))
    return tmp_path / "ali"


@pytest.mark.parametrize("exp", ["an4/exp/mono", "an4/exp/tri3", "kids/exp/tri1"])
def test_models_and_trees_are_written_back_byte_for_byte(exp):
    for name, parse, emit in (("final.mdl", parse_model, emit_model), ("tree", parse_tree, emit_tree)):
        path = SHARED / "systems" / exp / name
        value = read_object(path, parse)
        assert encode(value, emit) == path.read_bytes()
        assert encode(parse(Reader(encode(value, emit, binary=False), "text")), emit) == path.read_bytes()


def test_kaldis_text_forms_equal_its_binary_ones():
    assert read_object(GOLDEN / "tri1_text.tree", parse_tree) == read_object(TRI1 / "tree", parse_tree)
    text, binary = read_model(GOLDEN / "mono_text.mdl"), read_model(AN4 / "exp/mono/final.mdl")
    assert_allclose(text.gmm.natural, binary.gmm.natural, rtol=1e-5)
    assert np.array_equal(text.transitions.pdf_of_id, binary.transitions.pdf_of_id)


def test_regression_trees_and_archives_are_written_back_byte_for_byte():
    assert encode(read_object(GOLDEN / "regtree", parse_regtree), emit_regtree) == (GOLDEN / "regtree").read_bytes()
    codecs = {
        "regtree_fmllr.ark": (parse_class_transforms, emit_class_transforms),
        "map_models.ark": (parse_gmm, emit_gmm),
    }
    for name, (parse, emit) in codecs.items():
        entries = read_archive(GOLDEN / name, parse).items()
        assert b"".join(key.encode() + b" " + encode(one, emit) for key, one in entries) == (GOLDEN / name).read_bytes()


@pytest.mark.parametrize("method", [2, 3, 5])
def test_compressed_features_also_by_range_gzip_and_pipe(method, tmp_path):
    path, expected = GOLDEN / f"mfcc_compressed_{method}.ark", matrices(f"mfcc_compressed_{method}.expanded.ark")
    for key, matrix in matrices(path.name).items():
        assert_allclose(matrix, expected[key], atol=1e-4)
    key = next(iter(expected))
    (tmp_path / "one.gz").write_bytes(gzip.compress(path.read_bytes()[len(key) + 1 :]))
    places = {"range": f"{path}:{len(key) + 1}[3:9,1:4]", "gzip": "one.gz", "pipe": "gunzip -c one.gz |"}
    write_rows(tmp_path / "feats.scp", places.items())
    table = MatrixTable(tmp_path / "feats.scp")
    assert_allclose(table["range"], expected[key][3:10, 1:5], atol=1e-4)
    assert_allclose([table["gzip"], table["pipe"]], [expected[key]] * 2, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "exp", "norm_vars"), [("delta", "tri1", False), ("normvars", "tri1", True), ("tri3_lda", "tri3", False)]
)
def test_feature_pipelines(name, exp, norm_vars):
    system = read_system(AN4 / "exp" / exp)
    system = replace(system, pipeline=replace(system.pipeline, norm_vars=norm_vars))
    for utt, expected in matrices(f"feats_{name}.ark").items():
        assert_allclose(DataDir(TEST).features(utt, system)[:, : expected.shape[1]], expected, atol=1e-4)


def test_likelihoods():
    model, feats = read_model(TRI1 / "final.mdl"), matrices("feats_delta.ark")
    for utt, expected in matrices("loglikes_tri1.ark").items():
        assert_allclose(model.loglikes(feats[utt]), expected, atol=1e-3)


def test_lattice_posteriors():
    lattices = read_archive(AN4 / "exp/tri3/decode_test.si/lat.1.gz", parse_lattice)
    for utt, expected in read_archive(GOLDEN / "post_tri3_si.1.gz", parse_posteriors).items():
        found = lattices[utt].posteriors(0.05)
        difference = np.zeros((expected.num_frames, max(expected.ids.max(), found.ids.max()) + 1), np.float32)
        np.add.at(difference, (expected.frames, expected.ids), expected.weights)
        np.subtract.at(difference, (found.frames, found.ids), found.weights)
        assert np.abs(difference).max() < 1e-3
    for binary in (True, False):
        again = parse_posteriors(Reader(encode_posteriors(expected, binary), "again").begin())
        assert np.array_equal(again.ids, expected.ids) and np.array_equal(again.weights, expected.weights)


@pytest.mark.parametrize("backend", ["compiled", "kaldi-decoder"])
def test_hypotheses(backend, tmp_path):
    kaldiadapt.decode(TRI1 / "graph", TEST, tmp_path, settings=settings(search={"backend": backend, "acwt": 0.05}))
    ours, theirs = read_transcripts(tmp_path / "hyp.txt"), read_transcripts(GOLDEN / "hyp_tri1.txt")
    assert sum(ours[utt] == words for utt, words in theirs.items()) >= 128


def test_scoring_prints_what_compute_wer_does():
    assert str(kaldiadapt.score(TEST, GOLDEN / "hyp_tri1.txt")) == (GOLDEN / "hyp_tri1.wer").read_text()


def test_alignments(tmp_path):
    kaldiadapt.align(TEST, LANG, TRI1, tmp_path)
    ours, theirs = (read_archive(path, parse_alignment) for path in (tmp_path / "ali.1.gz", GOLDEN / "ali_tri1.ark"))
    assert np.concatenate([ours[utt] == ids for utt, ids in theirs.items()]).mean() >= 0.99


@pytest.mark.parametrize(("form", "name"), [("full", "fmllr_full.ark"), ("diagonal", "fmllr_diag.ark")])
def test_plain_fmllr(form, name, golden_alignments, tmp_path):
    chosen = settings(fmllr={"form": form, "silence_weight": 1, "iterations": 1})
    kaldiadapt.adapt(TEST, LANG, TRI1, tmp_path / "out", method="fmllr", ali=golden_alignments, settings=chosen)
    ours = read_archive(tmp_path / "out/trans.1", parse_matrix)
    for speaker, expected in matrices(name).items():
        assert_allclose(ours[speaker], expected, atol=5e-3)


def test_quasi_bayes_without_forgetting_is_kaldis_map(golden_alignments, tmp_path):
    chosen = settings(pooled={"streams": ["qb"], "update": ["means"], "prior_frames": 10})
    kaldiadapt.adapt(TEST, LANG, TRI1, tmp_path / "out", method="pooled", ali=golden_alignments, settings=chosen)
    for speaker, expected in read_archive(GOLDEN / "map_models.ark", parse_gmm).items():
        deviations = (Adaptation(tmp_path / "out").model(speaker).gmm.means - expected.means) * expected.inv_vars**0.5
        assert np.abs(deviations).max() < 0.01  # we drop posteriors below 0.001


def test_decoding_with_kaldis_regression_tree_transforms():
    context = Inputs(Request(Paths(data=TEST, exp=TRI1, graph=TRI1 / "graph")))
    system, tree = context.system, read_object(GOLDEN / "regtree", parse_regtree)[0]
    transforms, equal = read_archive(GOLDEN / "regtree_fmllr.ark", parse_class_transforms), 0
    for utt, expected in read_transcripts(GOLDEN / "hyp_regtree_fmllr.txt").items():
        model = AcousticModel(system.transitions, system.gmm, None, transforms[context.data.speaker_of[utt]], tree)
        words = context.decoder.decode(model, context.data.features(utt, system), Beam(0.05, 13, 1000)).path.words
        equal += [context.graph_dir.words[word] for word in words] == expected
    assert equal >= 128


def test_decoding_with_kaldis_speaker_transforms(tmp_path):
    stock = AN4 / "exp/tri3/decode_test"
    result = kaldiadapt.decode(AN4 / "exp/tri3/graph", TEST, tmp_path, adapted=stock)
    assert result.score.errors <= kaldiadapt.score(TEST, stock).errors + 2
