"""Input as people have it gives the clean result, and what cannot be used is listed."""

import gzip
import unicodedata

import numpy as np
import pytest

import kaldiadapt
from kaldiadapt.io.alignments import encode_alignment, parse_alignment
from kaldiadapt.io.fsts import encode_fst, read_fst
from kaldiadapt.io.models import read_model, write_model
from kaldiadapt.io.tables import read_archive, write_archive
from kaldiadapt.io.text import read_table, read_transcripts
from kaldiadapt.methods.table import METHODS
from tests.helpers import contents
from tests.toy import DIM, Recipe, new_speakers, utterances, write_data

WAYS_TO_SAVE = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blanks": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
    "unsorted, no last newline": lambda text: "\n".join(reversed(text.splitlines())).encode(),
}


def outcome(recipe, out, **options):
    adapted = recipe.adapted(out / "a", method="mdl", **options)
    decoded = recipe.decoded(out / "d", adapted=adapted).folder
    return [path.read_bytes() for path in (adapted / "regtree_trans.ark", decoded / "hyp.txt", decoded / "wer")]


@pytest.fixture(scope="module")
def clean(toy, tmp_path_factory):
    return outcome(toy, tmp_path_factory.mktemp("clean"))


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_text_files_however_they_were_saved(own, clean, tmp_path, way):
    patterns = ("*.scp", "*.txt", "*.csl", "text", "utt2spk", "spk2utt", "*_opts", "*.conf", "num_*")
    for path in (path for pattern in patterns for path in own.root.rglob(pattern)):
        path.write_bytes(WAYS_TO_SAVE[way](path.read_text()))
    assert outcome(own, tmp_path) == clean
    assert (
        contents(kaldiadapt.prepare_lang(own.root / "lexicon.txt", tmp_path / "l").folder)["L.fst"]
        == (own.lang / "L.fst").read_bytes()
    )
    (tmp_path / "c.yaml").write_bytes(WAYS_TO_SAVE[way]("search: {beam: 9}\n"))
    assert kaldiadapt.load_settings(tmp_path / "c.yaml").search.beam == 9


def without_derived_tables(own):
    for data in (own.adapt, own.test):
        (data / "spk2utt").unlink()
        (data / "cmvn.scp").unlink()


def model_as_text_behind_a_link(own):
    write_model(own.exp / "40.mdl", read_model(own.exp / "final.mdl"), binary=False)
    (own.exp / "final.mdl").unlink()
    (own.exp / "final.mdl").symlink_to("40.mdl")


def other_kinds_of_fst(own):
    for path, kind in ((own.graph / "HCLG.fst", "vector"), (own.lang / "L.fst", "const")):
        path.write_bytes(encode_fst(read_fst(path), kind))


def double_and_text_matrices(own):
    write_data(own.adapt, new_speakers("a"), double=True)
    write_data(own.test, new_speakers("b"), binary=False)


def decomposed_accents(own):
    for path in (own.adapt / "text", own.test / "text"):
        path.write_text(unicodedata.normalize("NFD", path.read_text()))


@pytest.mark.parametrize(
    "change",
    [
        without_derived_tables,
        model_as_text_behind_a_link,
        other_kinds_of_fst,
        double_and_text_matrices,
        decomposed_accents,
    ],
)
def test_other_forms_of_the_same_input(own, clean, tmp_path, change):
    change(own)
    assert outcome(own, tmp_path) == clean


def test_spaces_in_paths_and_inputs_left_untouched(own, clean, tmp_path):
    moved = Recipe(own.root.rename(tmp_path / "my recipe; $HOME"))
    before = contents(moved.root, but=())
    assert outcome(moved, tmp_path / "my results", jobs=kaldiadapt.Jobs(9)) == clean
    assert contents(moved.root, but=()) == before


def test_alignments_in_any_split(toy, clean, tmp_path):
    whole = read_archive(
        kaldiadapt.align(toy.adapt, toy.lang, toy.exp, tmp_path / "ali").folder / "ali.1.gz", parse_alignment
    )
    (tmp_path / "split").mkdir()
    for job in range(5):
        entries = [(utt, encode_alignment(ids, binary=job > 0)) for utt, ids in list(whole.items())[job::5]]
        write_archive(tmp_path / f"split/ali.{job + 1}.gz", entries)
    assert outcome(toy, tmp_path, ali=tmp_path / "split") == clean


@pytest.mark.parametrize("method", ["pooled", "auto"])
def test_odd_ids_stay_inside_the_output(toy, tmp_path, method):
    names = {"x": "../../up", "y": "$(touch${IFS}pwned)", "z": "говорящий"}
    items = {f"{i}/../{utt}": (names[who], *rest) for i, (utt, (who, *rest)) in enumerate(new_speakers("a").items())}
    data = write_data(tmp_path / "data", items)
    adapted = toy.adapted(tmp_path / "deep/er/a", data, method=method)
    assert set(read_table(adapted / "models.scp")) == set(names.values())
    assert set(read_transcripts(toy.decoded(tmp_path / "deep/er/d", data, adapted=adapted).folder / "hyp.txt")) == set(
        items
    )
    assert {path.name for pattern in ("*", "deep/*", "deep/er/*") for path in tmp_path.glob(pattern)} == {
        "data",
        "deep",
        "er",
        "a",
        "d",
    }


@pytest.fixture(scope="module")
def scraps(tmp_path_factory):
    items = utterances("x", 12, 0.2)
    _, words, feats = items["x-a00"]
    items |= {f"tiny-{count}": ("tiny", words, feats[:count]) for count in range(9)}
    items |= {"one-a": ("one", words, feats), "mute-a": ("mute", [], np.zeros((60, DIM), np.float32))}
    items |= {"x-empty": ("x", [], feats), "x-unknown": ("x", ["zebra", *words[1:]], feats)}
    return write_data(tmp_path_factory.mktemp("scraps"), items)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
def test_scraps_of_speech_get_a_result_or_a_reason(toy, scraps, tmp_path, method):
    everything = set(read_table(scraps / "utt2spk"))
    adapted = kaldiadapt.adapt(scraps, toy.lang, toy.exp, tmp_path / "a", method=method)
    assert {f"tiny-{count}" for count in range(9)} <= set(read_table(adapted.folder / "skipped.txt"))
    assert (adapted.folder / "unknown_words.txt").read_text() == "zebra\n"
    for name, options in {
        "b": {"adapted": adapted.folder},
        "c": {"adapt": method},
        "d": {"adapt": method, "per": "utterance"},
    }.items():
        result = toy.decoded(tmp_path / name, scraps, **options)
        assert set(read_transcripts(result.folder / "hyp.txt")) == everything - {"tiny-0"}
        assert result.skipped == {"tiny-0": "it has no frames"}


def test_alignment_and_training_list_what_they_skip(toy, scraps, tmp_path):
    result = kaldiadapt.align(scraps, toy.lang, toy.exp, tmp_path / "ali")
    aligned = set(read_archive(result.folder / "ali.1.gz", parse_alignment))
    assert aligned == set(read_table(scraps / "utt2spk")) - set(result.skipped) and {"x-empty", "x-unknown"} <= aligned
    assert set(kaldiadapt.bic(scraps, toy.lang, result.folder, tmp_path / "bic", penalty=1).skipped) == set(
        result.skipped
    )


def test_no_change_and_missing_speakers_are_announced(toy, unadapted, tmp_path, caplog):
    adapted = toy.adapted(tmp_path / "a", write_data(tmp_path / "x", utterances("x", 1, 0.4)), method="fmllr")
    assert "changed nothing for 1 of 1" in caplog.text
    assert toy.decoded(tmp_path / "d", adapted=adapted).score == unadapted.score
    assert "stay unadapted: y z" in caplog.text


def test_pipes_run_unless_forbidden(own, unadapted, tmp_path, refused):
    (own.test / "feats.gz").write_bytes(gzip.compress((own.test / "feats.ark").read_bytes()))
    table = read_table(own.test / "feats.scp")
    start = int(table["x-b00"].split(":")[1]) + 1
    table["x-b00"] = f"gunzip -c data/test/feats.gz | tail -c +{start} |"
    (own.test / "feats.scp").write_text("".join(f"{key} {value}\n" for key, value in table.items()))
    assert own.decoded(tmp_path / "a").score == unadapted.score
    assert "'x-b00'" in refused("decode", own.graph, own.test, tmp_path / "b", "--no-pipes")
