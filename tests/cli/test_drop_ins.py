"""The replacements for Kaldi's scripts, in a recipe folder without Kaldi."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldiadapt
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.cli import align_fmllr, decode_fmllr
from kaldiadapt.io.alignments import parse_alignment
from kaldiadapt.io.job_files import split_by_speaker
from kaldiadapt.io.lattices import parse_lattice
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.models import read_model, write_model
from kaldiadapt.io.tables import read_archive
from kaldiadapt.io.text import read_table, write_rows, write_text
from tests.helpers import contents, needs_kaldi_scripts, shell

DECODE = ["exp/mono/graph", "data/test", "exp/mono/decode"]
ALIGN = ["data/test", "data/lang", "exp/mono", "exp/ali"]


@pytest.fixture
def recipe(own, monkeypatch):
    monkeypatch.chdir(own.root)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    return own


def keys(path, parse):
    return sorted({key[0] for key in read_archive(path, parse)})


def test_decoding_takes_path_config_and_launcher_and_scores_both_passes(recipe, capfd):
    write_text(Path("path.sh"), "export FROM_PATH=yes\n")
    write_text(Path("local/score.sh"), '#!/bin/sh\necho "$@" >> scored\n')
    Path("local/score.sh").chmod(0o755)
    Path("decode.config").write_bytes(b"beam=$((5 + 6)) # wide\r\nlat_beam=4\r\nfirst_beam=8.0\r\nacwt=0.2\r\n")
    flags = [
        "--acwt",
        "0.1",
        "--config",
        "decode.config",
        "--nj",
        "2",
        "--cmd",
        "run.pl --mem 2G",
        "--num-threads",
        "3",
    ]
    assert decode_fmllr.main([*flags, "--scoring-opts", "--min-lmwt 9", *DECODE]) == 0
    out, said = recipe.exp / "decode", capfd.readouterr().err
    stored = Adaptation(out).settings
    assert (stored.search.beam, stored.search.acwt, stored.auto.first_beam) == (11, 0.1, 8)
    assert os.environ["FROM_PATH"] == "yes" and "lat_beam" in said and "--num-threads has no effect" in said
    assert (out / "num_jobs").read_text() == "2\n"
    for job, speakers in ((1, ["x", "y"]), (2, ["z"])):
        assert keys(out / f"lat.{job}.gz", parse_lattice) == keys(out / f"trans.{job}", parse_matrix) == speakers
        assert keys(recipe.exp / f"decode.si/lat.{job}.gz", parse_lattice) == speakers
    start = "--min-lmwt 9 --cmd run.pl --mem 2G data/test exp/mono/graph exp/mono/decode"
    assert Path("scored").read_text().splitlines() == [start + ".si", start]
    before = contents(out)
    assert decode_fmllr.main(["--stage", "5", *DECODE]) == 0 and contents(out) == before
    assert decode_fmllr.main(["--stage", "1", "--nj", "2", *DECODE]) == 0
    assert json.loads((out / "kaldiadapt.json").read_text())["inputs"]["ali"].endswith("decode.si")


def test_a_dir_of_the_stock_script_is_reused_and_survives_bad_input(recipe):
    out, stock = recipe.exp / "decode", {"lat.1.gz": b"old", "lat.7.gz": b"old", "trans.7": b"old", "wer_9": b"kept"}
    out.mkdir()
    for name, data in stock.items():
        (out / name).write_bytes(data)
    for flags in (["--beam", "wide"], ["--bean", "9"], ["--final-model", "exp/mono/tree"]):
        assert decode_fmllr.main([*flags, *DECODE]) == 1 and contents(out) == stock
    assert decode_fmllr.main(["--nj", "1", *DECODE]) == 0
    assert set(stock) & set(contents(out)) == {"lat.1.gz", "wer_9"} and keys(out / "lat.1.gz", parse_lattice)


def test_the_final_model_makes_the_last_pass(recipe):
    model = read_model(recipe.exp / "final.mdl")
    write_model(Path("other.mdl"), replace(model, gmm=model.gmm.with_means(model.gmm.means[::-1])))
    assert decode_fmllr.main(["--nj", "1", "--final-model", "other.mdl", *DECODE]) == 0
    assert kaldiadapt.score(recipe.test, recipe.exp / "decode").wer > 50


@pytest.mark.parametrize("method", ["auto", "pooled", "mdl"])
def test_trans_files_lead_into_the_final_model_whatever_the_method(toy, unadapted, tmp_path, method):
    out = toy.decoded(tmp_path / "d", adapt=method).folder
    (tmp_path / "stock").mkdir()
    shutil.copy(out / "trans.1", tmp_path / "stock")
    assert list(read_archive(out / "trans.1", parse_matrix)) == ["x", "y", "z"]
    assert toy.decoded(tmp_path / "e", adapted=tmp_path / "stock").score.errors < unadapted.score.errors


@pytest.mark.parametrize("method", ["fmllr", "auto"])
def test_alignment_dirs_have_what_stock_scripts_read(recipe, method):
    out, flags = Path("exp/ali"), ["--nj", "2", "--adapt", method, "--boost-silence", "1.25"]
    assert align_fmllr.main([*flags, *ALIGN]) == 0
    assert all((out / name).read_bytes() == (recipe.exp / name).read_bytes() for name in ("final.mdl", "tree"))
    assert keys(out / "ali.2.gz", parse_alignment) == keys(out / "trans.2", parse_matrix) == ["z"]
    alignments = read_archive(out / "ali.1.gz", parse_alignment)
    assert align_fmllr.main_with_lattices([*flags, *ALIGN]) == 0 and not (out / "ali.1.gz").exists()
    lattices = read_archive(out / "lat.1.gz", parse_lattice)
    assert np.concatenate([lattices[utt].best_alignment(0.1) == ids for utt, ids in alignments.items()]).mean() > 0.99
    assert sum(len(arc.ids) for one in lattices.values() for arc in one.arcs) > sum(map(len, alignments.values()))


def test_alignment_options_have_their_effect(recipe):
    def run(*flags):
        assert align_fmllr.main(["--nj", "1", *flags, *ALIGN]) == 0
        pdfs = read_model(recipe.exp / "final.mdl").transitions.phone_of_id
        silent = sum((pdfs[ids] == 1).sum() for ids in read_archive("exp/ali/ali.1.gz", parse_alignment).values())
        return silent, read_archive("exp/ali/trans.1", parse_matrix)["x"][:, :-1]

    (silent, full), (_, diagonal) = run(), run("--fmllr-update-type", "diag")
    assert np.count_nonzero(full) == 144 and np.count_nonzero(diagonal) == 12
    assert np.array_equal(run("--stage", "3")[1], diagonal) and np.array_equal(
        run("--fmllr-update-type", "none")[1], np.eye(12)
    )
    assert run("--boost-silence", "500")[0] > silent


def test_what_cannot_be_reproduced_is_refused_by_name(own, tmp_path, refused):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).uniform(-0.1, 0.1, 8000), 16000)
    write_text(tmp_path / "audio/wav.scp", f"a {tmp_path}/a.wav\n")
    write_text(tmp_path / "audio/utt2spk", "a a\n")
    command = "decode", own.graph, tmp_path / "audio", tmp_path / "out"
    write_text(own.root / "conf/mfcc.conf", "--num-ceps=1\n")
    assert "pitch" in refused(*command)
    write_text(own.root / "data/train_plp/feats.scp", "a plp/raw_plp_train.1.ark:2\n")
    assert "PLP" in refused(*command)
    (own.exp / "raw_trans.1").touch()
    assert "raw_trans" in refused("decode", own.graph, own.test, tmp_path / "out")


def test_jobs_get_whole_speakers_with_even_shares():
    speaker_of = {
        f"{name}{n}": name for name, count in zip("abcde", (9, 1, 1, 3, 4), strict=True) for n in range(count)
    }
    assert split_by_speaker(speaker_of, 2) == {"a": 1, "b": 2, "c": 2, "d": 2, "e": 2}


@needs_kaldi_scripts
@pytest.mark.parametrize("seed", range(12))
def test_the_split_is_that_of_split_scp(tmp_path, seed):
    random = np.random.default_rng(seed)
    counts, jobs = random.integers(1, 40, random.integers(7, 30)), int(random.integers(2, 8))
    speaker_of = {f"s{who:02d}-{n:02d}": f"s{who:02d}" for who, count in enumerate(counts) for n in range(count)}
    write_rows(tmp_path / "utt2spk", speaker_of.items())
    shell(f"split_scp.pl --utt2spk=utt2spk utt2spk {{1..{jobs}}}.part", cwd=tmp_path)
    expected = {who: job for job in range(1, jobs + 1) for who in read_table(tmp_path / f"{job}.part").values()}
    assert split_by_speaker(speaker_of, jobs) == expected
