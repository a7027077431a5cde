"""Every method through the commands, on the toy recipe."""

import json
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import kaldiadapt
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.cli.main import main
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.models import parse_gmm
from kaldiadapt.io.tables import read_archive
from kaldiadapt.io.text import read_table, read_transcripts, write_rows
from kaldiadapt.io.tokens import Reader
from kaldiadapt.methods.table import METHODS
from tests.helpers import AN4, DIGITS, contents, needs_shared, settings
from tests.toy import new_speakers, utterances, write_data


def run(*arguments):
    assert main(list(map(str, arguments))) == 0


@pytest.mark.parametrize("method", ["auto", "mdl", "pooled", "fmllr"])
def test_adapting_with_transcripts_helps(toy, unadapted, tmp_path, method):
    run("adapt", toy.adapt, toy.lang, toy.exp, tmp_path / "a", "--method", method)
    run("decode", toy.graph, toy.test, tmp_path / "d", "--adapted", tmp_path / "a")
    assert kaldiadapt.score(toy.test, tmp_path / "d").errors < unadapted.score.errors
    assert (tmp_path / "d/wer").read_text() == str(kaldiadapt.score(toy.test, tmp_path / "d"))


@pytest.mark.parametrize("method", METHODS)
def test_unsupervised_results_do_not_depend_on_transcripts_or_jobs(own, tmp_path, method):
    with_text = own.decoded(tmp_path / "a", adapt=method).folder
    (own.test / "text").unlink()
    without = own.decoded(tmp_path / "b", adapt=method, jobs=kaldiadapt.Jobs(7)).folder
    assert contents(without) == contents(with_text, but=("kaldiadapt.json", "wer"))


def test_auto_helps_and_its_folder_reproduces_its_hypotheses(toy, unadapted, tmp_path):
    first = toy.decoded(tmp_path / "a", adapt="auto")
    assert first.score.errors < unadapted.score.errors
    assert (
        contents(toy.decoded(tmp_path / "b", adapted=first.folder).folder)["hyp.txt"]
        == contents(first.folder)["hyp.txt"]
    )


def test_one_long_recording_earns_a_transform(toy, tmp_path):
    _, words, feats = zip(*(one for one in new_speakers("b", 20).values() if one[0] == "x"), strict=True)
    data = write_data(tmp_path / "data", {"x-all": ("x", [w for line in words for w in line], np.concatenate(feats))})
    before, after = toy.decoded(tmp_path / "a", data), toy.decoded(tmp_path / "b", data, adapt="auto")
    assert "fmllr" in Adaptation(after.folder).reports["x"]["choice"]
    assert after.score.errors < before.score.errors


def test_independent_speakers_do_not_hear_each_other(toy, tmp_path):
    """A twin with much speech makes the cohort worth choosing, so the flag has something to prevent."""
    own = utterances("y", 6, 0.5, "b")
    twin = {f"z{utt}": ("z", *one[1:]) for utt, one in utterances("y", 60, 0.5, "c").items()}
    alone, both = write_data(tmp_path / "y", own), write_data(tmp_path / "yz", own | twin)

    def model(name, data, independent):
        found = Adaptation(toy.decoded(tmp_path / name, data, adapt="auto", independent=independent).folder).model("y")
        return found.gmm.natural.tobytes(), np.asarray(found.transform).tolist()

    assert model("apart", both, True) == model("alone", alone, False) != model("together", both, False)


@pytest.mark.parametrize("method", ["pooled", "mdl", "fmllr"])
def test_stored_alignments_need_no_search(own, tmp_path, method):
    run("align", own.adapt, own.lang, own.exp, tmp_path / "ali")
    run("adapt", own.adapt, own.lang, own.exp, tmp_path / "a", "--method", method, "--iters", 1)
    (own.lang / "L.fst").unlink()
    run(
        "adapt",
        own.adapt,
        own.lang,
        own.exp,
        tmp_path / "b",
        "--method",
        method,
        "--iters",
        1,
        "--ali",
        tmp_path / "ali",
    )
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_one_global_transform_is_an_ordinary_trans_file(toy, tmp_path):
    run("adapt", toy.adapt, toy.lang, toy.exp, tmp_path, "--method", "mdl", "--depth", 0, "--form", "diagonal")
    assert (tmp_path / "trans.1").exists() and not (tmp_path / "regtree").exists()
    matrix = Adaptation(tmp_path).model("x").transform[:, :-1]
    assert np.count_nonzero(matrix) == 12 and not np.allclose(matrix, np.eye(12))


def test_a_corpus_model_is_an_exp_dir(toy, unadapted, tmp_path):
    out = toy.adapted(tmp_path / "a", method="pooled", per="corpus")
    assert toy.decoded(tmp_path / "d", exp=out).score.errors < unadapted.score.errors
    assert kaldiadapt.align(toy.test, toy.lang, out, tmp_path / "ali").skipped == {}


@pytest.mark.parametrize("method", ["pooled", "fmllr", "auto"])
def test_an_exported_speaker_decodes_as_the_adapted_dir_does(toy, tmp_path, method):
    adapted, data = (
        toy.adapted(tmp_path / "a", method=method),
        write_data(tmp_path / "x", utterances("x", 12, 0.4, "b")),
    )
    exported = kaldiadapt.export(adapted, "x", tmp_path / "exp").folder
    assert (
        toy.decoded(tmp_path / "d", data, exp=exported).score
        == toy.decoded(tmp_path / "e", data, adapted=adapted).score
    )


def test_large_outputs_become_pipes_that_give_the_same_models(toy, tmp_path):
    archive = read_archive(toy.adapted(tmp_path / "a", method="pooled") / "models.ark", parse_gmm)
    compact = toy.adapted(tmp_path / "b c", method="pooled", settings=settings(output={"max_archive_megabytes": 0}))
    printed = subprocess.run(read_table(compact / "models.scp")["y"][:-1], shell=True, capture_output=True, check=True)
    assert np.array_equal(parse_gmm(Reader(printed.stdout, "pipe").begin()).natural, archive["y"].natural)
    assert not (compact / "models.ark").exists()


def test_flags_override_the_config_and_the_record_keeps_them(toy, tmp_path):
    (tmp_path / "c.yaml").write_text("search:\n  beam: 9\n  acwt: 0.2\n")
    run("decode", toy.graph, toy.test, tmp_path / "d", "--config", tmp_path / "c.yaml", "--acwt", 0.1)
    record = json.loads((tmp_path / "d/kaldiadapt.json").read_text())
    assert (record["settings"]["search"]["beam"], record["settings"]["search"]["acwt"]) == (9, 0.1)
    assert record["version"] == kaldiadapt.__version__ and len(record["input_fingerprint"]) == 64


def test_info_knows_each_kind(toy, tmp_path, capsys):
    adapted = toy.adapted(tmp_path, method="mdl")
    kinds = {toy.exp: "exp dir", toy.exp / "tree": "tree", toy.exp / "final.mdl": "model", adapted: "adapted dir"}
    for path, kind in (kinds | {adapted / "regtree": "regression tree"}).items():
        run("info", path, "--json")
        assert json.loads(capsys.readouterr().out)["kind"] == kind


def test_the_report_keeps_ids_and_words_as_text(own, unadapted, tmp_path):
    evil = "<script>alert(1)</script>"
    write_rows(own.test / "utt2spk", ((utt, evil + name) for utt, name in read_table(own.test / "utt2spk").items()))
    write_rows(own.test / "text", ((utt, *words, evil) for utt, words in read_transcripts(own.test / "text").items()))
    (own.test / "cmvn.scp").unlink()
    folders = [own.decoded(tmp_path / method, adapt=method).folder for method in ("profile", "mdl", "auto")]
    out, tags, texts = kaldiadapt.compare(own.test, [unadapted.folder, *folders], tmp_path / "r").folder, [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = (lambda tag, pairs: tags.extend([tag, *dict(pairs)])), texts.append
    parser.feed((out / "report.html").read_text())
    assert evil + "x" in texts and "What was chosen" in texts and not {"script", "src", "href"} & set(tags)
    rows = [line.split("\t") for line in (out / "table.tsv").read_text().splitlines()]
    assert rows[-1][1] == f"{kaldiadapt.score(own.test, folders[-1]).wer:.2f}"


def test_kaldi_dirs_need_no_torch_and_help_needs_no_numpy(toy, tmp_path):
    script = """
import sys, kaldiadapt.cli.main
kaldiadapt.cli.main.build_parser()
assert "numpy" not in sys.modules
assert kaldiadapt.cli.main.main(sys.argv[1:]) == 0 and not {"torch", "lhotse"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, "adapt", toy.adapt, toy.lang, toy.exp, tmp_path], check=True)


@needs_shared
def test_compare_reads_kaldis_lattices(tmp_path):
    stock, lattices = AN4 / "exp/tri3/decode_test", tmp_path / "lattices"
    lattices.mkdir()
    for path in stock.glob("lat.*.gz"):
        (lattices / path.name).symlink_to(path)
    kaldiadapt.compare(AN4 / "data/test", [stock, lattices], tmp_path / "r", graph=AN4 / "exp/tri3/graph")
    errors = [int(count) for count in re.findall(r"(\d+) / 773", (tmp_path / "r/table.txt").read_text())]
    assert errors[0] == kaldiadapt.score(AN4 / "data/test", stock).errors and abs(errors[1] - errors[0]) <= 5


@needs_shared
@pytest.mark.parametrize(("exp", "method"), [("mono", "mdl"), ("tri2", "pooled"), ("tri3", "mdl"), ("tri3", "auto")])
def test_every_kind_of_real_system_gains(tmp_path, exp, method):
    graph, data = AN4 / "exp" / exp / "graph", AN4 / "data/test"
    before = kaldiadapt.decode(graph, data, tmp_path / "a").score
    assert kaldiadapt.decode(graph, data, tmp_path / "b", adapt=method).score.errors < before.errors


@needs_shared
@pytest.mark.parametrize(("method", "target"), [("mdl", 10.0), ("pooled", 4.5)])
def test_thirty_real_digits_reach_the_target(tmp_path, method, target):
    from benchmarks.protocols import subset

    data, exp = subset(DIGITS / "data/adapt", tmp_path / "data", lambda utts: utts[:30]), DIGITS / "exp/tri1"
    adapted = kaldiadapt.adapt(data, DIGITS / "data/lang", exp, tmp_path / "a", method=method).folder
    assert kaldiadapt.decode(exp / "graph", DIGITS / "data/test", tmp_path / "d", adapted=adapted).score.wer <= target


@pytest.mark.parametrize("method", ["fmllr", "mdl", "pooled"])
def test_a_long_speaker_in_parts_gets_the_model_of_the_whole(toy, tmp_path, monkeypatch, method):
    whole = Adaptation(toy.adapted(tmp_path / "whole", method=method))
    monkeypatch.setattr("kaldiadapt.drivers.learning._PART_UTTERANCES", 4)
    monkeypatch.setattr("kaldiadapt.drivers.learning.learn_speaker", None)
    parts = Adaptation(toy.adapted(tmp_path / "parts", method=method, jobs=kaldiadapt.Jobs(2)))
    feats = next(iter(new_speakers("b").values()))[2]
    feats = whole.system.pipeline(feats, cmvn_stats(feats))
    assert np.allclose(parts.model("x").loglikes(feats), whole.model("x").loglikes(feats), rtol=1e-2)
    assert parts.reports["x"]["frames"] == whole.reports["x"]["frames"]
