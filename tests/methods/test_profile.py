"""The profile tree: its shape, merging, search, and the warp against real audio."""

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.features.mfcc import MfccOptions, compute_mfcc
from kaldiadapt.features.warp import warp_matrix
from kaldiadapt.io.audio import resampled
from kaldiadapt.io.expdir import read_system
from kaldiadapt.io.text import read_table, write_rows
from kaldiadapt.methods.profile.cepstral_model import from_model
from kaldiadapt.methods.profile.greedy_merge import merge_greedily
from kaldiadapt.methods.profile.search import search
from kaldiadapt.methods.profile.tree import ProfileTree, count_nodes, leaves
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.settings import PROFILE_DIMENSIONS, ProfileSettings
from tests.helpers import AN4, KIDS, SHARED, contents, needs_kaldi, needs_shared, settings, shell
from tests.toy import DIM

AN4_AUDIO = sorted((SHARED / "corpora/an4/wav/an4test_clstk").glob("*/*.flac"))


def tree_of(toy, ceps=DIM, **options):
    system = read_system(toy.exp, frozenset({1, 2}))
    return ProfileTree(
        system, from_model(system, MfccOptions(num_ceps=ceps), None, np.ones(DIM)), ProfileSettings(**options)
    )


def test_the_trees_have_the_papers_sizes(toy):
    assert count_nodes(tree_of(toy, dimensions=("warp",)).root) == 31
    assert count_nodes(tree_of(toy, dimensions=PROFILE_DIMENSIONS).root) == 12_561


def test_a_node_has_the_moments_of_all_its_leaves(toy):
    grids = {
        "warp": (0.9, 1.3, 3),
        "train_pole": (100, 4000, 2),
        "test_pole": (100, 4000, 3),
        "variance_scale": (1, 3, 2),
    }
    tree, kept = (tree_of(toy, dimensions=PROFILE_DIMENSIONS, spread=spread, **grids) for spread in (0, 1))
    gmms, root = [tree.model(leaf).gmm for leaf in leaves(tree.root)], tree.model(tree.root).gmm
    mean = np.mean([gmm.means for gmm in gmms], axis=0)
    assert_allclose(root.means, mean, atol=1e-4)
    assert_allclose(
        root.variances, np.mean([gmm.variances + (gmm.means - mean) ** 2 for gmm in gmms], axis=0), rtol=1e-3
    )
    spread = np.var([gmm.means for gmm in gmms], axis=0)
    assert_allclose(kept.model(leaves(tree.root)[0]).gmm.variances, gmms[0].variances + spread, rtol=1e-3)


def test_greedy_merging_joins_the_nearest_components():
    def gmm(means):
        return GmmSet.from_moments(np.array([0, 2]), np.full(2, 0.5), np.array(means)[:, None], np.ones((2, 1)))

    merged = merge_greedily([gmm([0.0, 10.0]), gmm([12.0, 1.0])], [0.5, 0.5])
    assert_allclose(merged.means.ravel(), [0.5, 11], rtol=1e-5)
    assert_allclose(merged.variances.ravel(), [1.25, 2], rtol=1e-5)


def test_no_warp_is_the_identity_and_pitch_is_left_alone(toy):
    assert_allclose(warp_matrix(MfccOptions(), 1.0), np.eye(13), atol=1e-9)
    tree = tree_of(toy, ceps=DIM - 1)
    matrix = tree.cepstral.warp(tree.system, 1.3)
    assert_allclose(matrix[DIM - 1 :: DIM], np.eye(3 * DIM)[DIM - 1 :: DIM])
    assert not np.allclose(matrix, np.eye(3 * DIM))


@pytest.mark.parametrize(
    ("stop", "span", "scored"),
    [
        ("root", range(16), 0),
        ("level", range(8, 12), 4),
        ("leaf", range(9, 10), 8),
        ("path-max", range(8, 10), 9),
        ("exhaustive", range(9, 10), 16),
    ],
)
def test_stopping_rules(stop, span, scored):
    found = search((range(16),), lambda node: (len(node[0]) == 2) - abs(np.mean(node[0]) - 9), stop, 2)
    assert (found.node, found.nodes_scored) == ((span,), scored)


@pytest.mark.parametrize(
    "options", [{}, {"scoring": "recognition"}, {"merge": "greedy"}, {"dimensions": list(PROFILE_DIMENSIONS)}]
)
def test_a_stored_tree_gives_what_a_fresh_one_does(toy, tmp_path, options):
    chosen = settings(profile=options | {"keep_unadapted": False})
    tree = kaldiadapt.build_profile_tree(toy.lang, toy.exp, tmp_path / "tree", settings=chosen).folder
    fresh = toy.decoded(tmp_path / "fresh", adapt="profile", settings=chosen).folder
    stored = toy.decoded(tmp_path / "stored", adapt="profile", profile_tree=tree, settings=chosen).folder
    assert contents(fresh) == contents(stored)
    for speaker, factor in read_table(fresh / "spk2warp").items():
        assert float(factor) * Adaptation(fresh).reports[speaker]["profile"]["warp"] == pytest.approx(1, abs=1e-3)


def test_the_root_exports_as_an_exp_dir(toy, tmp_path):
    tree = kaldiadapt.build_profile_tree(toy.lang, toy.exp, tmp_path / "tree").folder
    root = kaldiadapt.export(tree, "root", tmp_path / "root").folder
    assert toy.decoded(tmp_path / "a", exp=root).score == toy.decoded(tmp_path / "b", adapted=tree).score


@needs_shared
@pytest.mark.parametrize("exp", ["tri1", "tri3"])
def test_a_known_shift_of_formants_is_recovered_within_one_step(tmp_path, exp):
    """Speakers have warps of their own, so the shift is the ratio of what is found after it and before."""
    factors, speakers, rows = (1.0, 1.15, 1.3), ("fcaw", "mdms2", "menk"), {}
    for path in (path for path in AN4_AUDIO if path.parent.name in speakers):
        for factor in factors:
            name = f"{path.parent.name}_{factor}"
            target = tmp_path / f"{name}-{path.stem}.wav"
            soundfile.write(target, resampled(soundfile.read(path)[0], 16000 * factor, 16000), 16000)
            rows[target.stem] = name, target
    write_rows(tmp_path / "data/wav.scp", ((utt, path) for utt, (_, path) in rows.items()))
    write_rows(tmp_path / "data/utt2spk", ((utt, name) for utt, (name, _) in rows.items()))
    chosen = settings(profile={"stop": "leaf", "keep_unadapted": False})
    kaldiadapt.decode(
        AN4 / "exp" / exp / "graph", tmp_path / "data", tmp_path / "out", adapt="profile", settings=chosen
    )
    warps = {name: report["profile"]["warp"] for name, report in Adaptation(tmp_path / "out").reports.items()}
    low, high, count = chosen.profile.warp
    for factor in factors[1:]:
        found = np.mean([np.log(warps[f"{name}_{factor}"] / warps[f"{name}_1.0"]) for name in speakers])
        assert abs(found - np.log(factor)) <= np.log(high / low) / (count - 1)


@needs_shared
@needs_kaldi
@pytest.mark.parametrize("factor", [0.9, 1.1, 1.25])
def test_the_matrix_agrees_with_kaldis_filterbank_warping(tmp_path, factor):
    from kaldiadapt.io.matrices import parse_matrix
    from kaldiadapt.io.tables import read_archive

    samples = soundfile.read(AN4_AUDIO[0], dtype="int16")[0]
    soundfile.write(tmp_path / "a.wav", samples, 16000)
    script = 'echo a a.wav | compute-mfcc-feats --dither=0 --use-energy=false --vtln-warp="$1" scp:- ark:out'
    shell(script, str(factor), cwd=tmp_path)
    theirs, options = read_archive(tmp_path / "out", parse_matrix)["a"], MfccOptions(dither=0, use_energy=False)
    plain = compute_mfcc(samples, MfccOptions(dither=0, use_energy=False, num_ceps=23))
    ours = plain @ warp_matrix(options, factor, 23).T
    assert (ours - theirs).var(axis=0).sum() < 0.15 * (plain[:, :13] - theirs).var(axis=0).sum()


@needs_shared
def test_more_training_cepstra_give_the_tree_detail(tmp_path):
    kaldiadapt.build_profile_tree(KIDS / "data/lang", KIDS / "exp/tri1", tmp_path, train=KIDS / "data/train_19")
    tree = Adaptation(tmp_path).profile_tree(None)
    assert tree.cepstral.detail_means.shape == (8018, 3 * 6)
    assert_allclose(tree.cepstral.warp(tree.system, 1.0), np.eye(39, 57), atol=1e-6)


def test_a_system_that_needs_training_data_says_so(own, tmp_path, refused):
    (own.exp / "cmvn_opts").write_text("--norm-vars=true")
    assert "--train" in refused("profile-tree", own.lang, own.exp, tmp_path / "out")
    assert kaldiadapt.build_profile_tree(own.lang, own.exp, tmp_path / "out", train=own.train).skipped == {}
