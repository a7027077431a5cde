"""The Montreal Forced Aligner's files, in and out."""

import csv
import json
import shutil
import struct
import subprocess
import zipfile

import numpy as np
import pytest
import soundfile
import yaml
from praatio import textgrid

import kaldiadapt
from benchmarks import mfa as peer
from kaldiadapt.io.spelling import DictionarySpeller
from kaldiadapt.io.text import write_text
from kaldiadapt.io.textgrids import Tier, read_textgrid
from kaldiadapt.mfa import archive
from tests.helpers import SHARED, contents, needs_mfa, needs_shared, settings
from tests.tones import RATE, WORDS, sentence, speak, write_archive, write_corpus, write_sound


def tiers(path):
    grid = textgrid.openTextgrid(path, includeEmptyIntervals=False)
    return {name: [(one.label, one.start, one.end) for one in grid.getTier(name).entries] for name in grid.tierNames}


def labels(path, tier="words"):
    return [label for label, _, _ in tiers(path)[tier]]


def review(out):
    with (out / "check.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_textgrids_mirror_the_corpus_and_find_its_boundaries(tones, tmp_path):
    truth = write_corpus(tmp_path / "my corpus", ("ann lee", "bö"))
    before, out = (
        contents(tmp_path / "my corpus", but=()),
        tones.aligned(tmp_path / "my corpus", tmp_path / "out").folder,
    )
    errors = []
    for name, phones in truth.items():
        found = tiers(out / f"{name}.TextGrid")
        assert list(found) == ["words", "phones"] and [one[0] for one in found["words"]] == sentence(name)
        assert [one[0] for one in found["phones"]] == [one[0] for one in phones]
        errors += [ours[1] - true[1] for ours, true in zip(found["phones"], phones, strict=True)]
        seconds = soundfile.info(tmp_path / f"my corpus/{name}.wav").duration
        assert textgrid.openTextgrid(out / f"{name}.TextGrid", True).maxTimestamp == pytest.approx(seconds)
    assert np.abs(errors).mean() < 0.025 and (np.array([one[1] for one in found["phones"]]) * 100 % 1 > 0.01).any()
    assert contents(tmp_path / "my corpus", but=()) == before and not review(out)
    assert kaldiadapt.info(out)["method"] == "auto"
    again = tones.aligned(tmp_path / "my corpus", tmp_path / "two", jobs=kaldiadapt.Jobs(2)).folder
    assert contents(again) == contents(out)
    assert not (tones.aligned(tmp_path / "my corpus", out, adapt="none").folder / "adaptation.json").exists()


def test_an_alignment_of_short_speakers_keeps_no_squares_and_serves_as_an_enrolment(tones, tmp_path):
    truth = write_corpus(tmp_path / "corpus", ("ann", "bo"))
    first = tones.aligned(tmp_path / "corpus", tmp_path / "first").folder
    with np.load(first / "state/0.npz") as state:
        assert "sums0" in state and "squares0" not in state
    second = tones.aligned(tmp_path / "corpus", tmp_path / "second", adapted=first, adapt="auto").folder
    with np.load(second / "state/0.npz") as state:
        assert "sums_enrolled" in state
    for name, phones in truth.items():
        starts = [one[1] for one in tiers(second / f"{name}.TextGrid")["phones"]]
        assert np.abs(np.subtract(starts, [one[1] for one in phones])).mean() < 0.025


def test_every_form_of_archive_gives_the_same_alignment(tones, tmp_path):
    write_corpus(tmp_path / "corpus", count=1)
    zipfile.ZipFile(tones.model).extractall(tmp_path / "unpacked")
    meta = json.loads(tones.files["meta.json"])
    older = {name: data for name, data in tones.files.items() if name in ("final.mdl", "tree")}
    forms = [tmp_path / "unpacked", tmp_path / "unpacked/tones"]
    forms.append(write_archive(tmp_path / "no-phones.zip", older | {"meta.json": json.dumps(meta)}))
    forms.append(
        write_archive(
            tmp_path / "yaml.zip", older | {"phones.txt": tones.files["phones.txt"], "meta.yaml": yaml.dump(meta)}
        )
    )
    ctms = [
        (
            tones.aligned(tmp_path / "corpus", tmp_path / "out", model=model, adapt="none").folder / "phones.ctm"
        ).read_text()
        for model in (tones.model, *forms)
    ]
    assert ctms[0] and len(set(ctms)) == 1
    assert "--high-freq=7600" in (tmp_path / "out/data/conf/mfcc.conf").read_text()


@needs_shared
@pytest.mark.parametrize(("name", "phones"), [("mono_model", 171), ("acoustic_g2p_output_model", 73)])
def test_mfas_own_older_archives_open(tmp_path, name, phones):
    path = SHARED / f"systems/mfa/older/{name}.zip"
    assert kaldiadapt.info(path)["phones"] == phones
    write_text(tmp_path / "dict", "bat\tb d\n")
    write_sound(tmp_path / "corpus/a.wav", ["bat"])
    out = kaldiadapt.align(tmp_path / "corpus", tmp_path / "dict", path, tmp_path / "out").folder
    assert labels(out / "a.TextGrid", "phones") == ["b", "d"]


def test_what_is_wrong_with_an_archive_is_named(tones, tmp_path, refused, monkeypatch):
    write_corpus(tmp_path / "corpus", count=1)

    def fault(model):
        return refused("align", tmp_path / "corpus", tones.dictionary, model, tmp_path / "out")

    path = tmp_path / "bad.zip"
    assert "use_pitch" in fault(tones.with_meta(path, features={"use_pitch": True}))
    assert "type plp" in fault(tones.with_meta(path, features={"type": "plp"}))
    assert "architecture ivector" in fault(tones.with_meta(path, architecture="ivector"))
    for name in ("../escaped", "/escaped"):
        assert "points outside" in fault(write_archive(path, tones.files | {name: "x"}))
    assert "acoustic model" in fault(write_archive(path, {"model.fst": "x"}))
    assert "bad.zip, final.mdl" in fault(
        write_archive(path, tones.files | {"final.mdl": tones.files["final.mdl"][:999]})
    )
    path.write_bytes(tones.model.read_bytes()[:2000])
    assert "no sound MFA model" in fault(path)
    monkeypatch.setattr(archive, "MOST_BYTES", 1000)
    assert "the limit is 1000" in fault(tones.model)
    assert not list(tmp_path.rglob("escaped"))


@pytest.mark.parametrize(
    ("text", "words", "known"),
    [
        ("Bat, KIT! «it»", "bat kit it", "111"),
        ("bat\u2019s l'oak l'bat's", "bat 's l' oak l' bat 's", "1111111"),
        ("bat-kit zebra-it bat/tab x-y", "bat kit zebra it bat tab x-y", "1101110"),
        ("[door slams] bat(um) {laughs} <b>", "[door_slams] bat (um) {laughs} <b>", "11111"),
        ("zebra's bat&kit 3.5 -- 'it'", "zebra 's bat kit 3.5 it", "011101"),
    ],
)
def test_words_are_split_as_mfa_splits_them(text, words, known):
    ids = {word: number for number, word in enumerate([*WORDS, "[bracketed]", "[laughter]"], 1)}
    spelt = DictionarySpeller(ids).spelt(text.split())
    assert spelt.words == words.split() and "".join(str(int(one > 0)) for one in spelt.ids) == known


def test_clitics_are_joined_again_and_unknown_words_are_listed(tones, tmp_path):
    write_sound(tmp_path / "corpus/a.wav", ["bat", "'s", "l'", "oak", "tab", "it"], "Bat's l'oak, Zebra it.")
    out = tones.aligned(tmp_path / "corpus", tmp_path / "out", adapt="none").folder
    assert labels(out / "a.TextGrid") == ["bat's", "l'oak", "zebra", "it"] and "spn" in labels(
        out / "a.TextGrid", "phones"
    )
    assert (out / "unknown_words.txt").read_text() == "zebra\n" and "zebra" in review(out)[0]["reason"]


def test_a_dictionarys_probabilities_count_and_its_strange_phones_are_named(tones, tmp_path, refused, caplog):
    write_sound(tmp_path / "corpus/a.wav", ["bat", "kit"])
    write_text(
        tmp_path / "dict", "BAT\t0.9\t0.1\t1.0\t1.0\tb a t\nkit 1 k i t\nkit 0.5 k i s\nit 0.5 0.2 i t\nzoo z u\n"
    )
    out = tones.aligned(tmp_path / "corpus", tmp_path / "out", tmp_path / "dict", adapt="none").folder
    assert (
        labels(out / "a.TextGrid", "phones") == list("batkit") and "line 5: the model has no phone 'z'" in caplog.text
    )
    write_text(tmp_path / "corpus/a.lab", "bat zoo")
    assert "line 5: the model has no phone 'z'" in refused(
        "align", tmp_path / "corpus", tmp_path / "dict", tones.model, out
    )


def test_bad_and_lone_files_are_listed_and_stop_nothing(tones, tmp_path):
    corpus = tmp_path / "corpus"
    write_corpus(corpus, ("ann",), 3)
    for number in range(5):
        write_sound(corpus / f"ann/mute{number}.wav", ["bat"], "")
    write_text(corpus / "ann/lost.lab", "bat")
    write_text(corpus / "ann/._ann_0.wav", "hidden")
    (corpus / "ann/ann_2.wav").write_bytes(b"RIFF")
    result = tones.aligned(corpus, tmp_path / "out")
    assert len(result.skipped) == 7 and len(list(result.folder.glob("ann/*.TextGrid"))) == 2
    reasons = {row["file"]: row["reason"] for row in review(result.folder)}
    assert "no sound file" in reasons["ann/lost"] and "no .lab" in reasons["ann/mute0"] and "ann/ann_2" in reasons


@pytest.mark.parametrize(("rule", "speakers"), [(None, {"corpus"}), (2, {"x_", "y_"}), ("prosodylab", {"1", "2", "3"})])
def test_speakers_by_folder_or_by_name(tones, tmp_path, rule, speakers):
    for name in ("x_1_a", "x_2_a", "y_3_a"):
        write_sound(tmp_path / f"corpus/{name}.flac", ["bat"])
    out = kaldiadapt.make_data(
        tmp_path / "corpus", tmp_path / "d", mfcc_config=tones.root / "conf/mfcc.conf", speakers=rule
    )
    assert {line.split()[0] for line in (out.folder / "spk2utt").read_text().splitlines()} == speakers


GRID = [Tier("Zoë B", [(0, 5e-05, ""), (5e-05, 1.5, 'say "item [1]"\nnow 2 é')]), Tier("marks", None)]
SHORT = '0\n2\n<exists>\n2\n"IntervalTier"\n"Zoë B"\n0\n2\n2\n0\n5e-05\n""\n5e-05\n1.5\n"say ""item [1]""\nnow 2 é"\n'
SHORT = f'File type = "ooTextFile"\nObject class = "TextGrid"\n\n{SHORT}"TextTier"\n"marks"\n0\n2\n1\n1\n"x"\n'
LONG = """File type = "ooTextFile"\nObject class = "TextGrid"\n\nxmin = 0\nxmax = 2\ntiers? <exists>\nsize = 2\nitem []:
item [1]:\nclass = "IntervalTier"\nname = "Zoë B"\nxmin = 0\nxmax = 2\nintervals: size = 2
intervals [1]:\nxmin = 0\nxmax = 5e-05\ntext = ""\nintervals [2]:\nxmin = 5e-05\nxmax = 1.5
text = "say ""item [1]""\nnow 2 é"\nitem [2]:\nclass = "TextTier"\nname = "marks"\nxmin = 0\nxmax = 2\npoints: size = 1
points [1]:\nnumber = 1\nmark = "x"\n"""
CHRONOLOGICAL = """"Praat chronological TextGrid text file"\n0 2   ! Time domain.\n2   ! Number of tiers.
"IntervalTier" "Zoë B" 0 2\n"TextTier" "marks" 0 2\n\n! Zoë B:\n1 0 5e-05\n""\n1 5e-05 1.5
"say ""item [1]""\nnow 2 é"\n\n! marks:\n2 1\n"x" """


def binary():
    def wide(text):
        return struct.pack(">HH", 0xFFFF, len(text)) + text.encode("utf-16-be")

    intervals = b"".join(struct.pack(">dd", a, b) + wide(text) for a, b, text in GRID[0].intervals)
    first = b"\x0cIntervalTier" + wide("Zoë B") + struct.pack(">ddi", 0, 2, 2) + intervals
    second = b"\x08TextTier\0\x05marks" + struct.pack(">ddid", 0, 2, 1, 1) + b"\0\x01x"
    return b"ooBinaryFile\x08TextGrid" + struct.pack(">dd?i", 0, 2, True, 2) + first + second


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "latin-1"])
def test_every_form_of_textgrid_is_read_whole_or_refused(tmp_path, encoding):
    for data in (*(text.replace("\n", "\r\n").encode(encoding) for text in (SHORT, LONG, CHRONOLOGICAL)), binary()):
        (tmp_path / "grid").write_bytes(data)
        assert read_textgrid(tmp_path / "grid") == GRID
        (tmp_path / "grid").write_bytes(data[: len(data) * 3 // 8 * 2])
        with pytest.raises(kaldiadapt.KaldiAdaptError, match="no whole TextGrid"):
            read_textgrid(tmp_path / "grid")


def test_tiers_are_speakers_and_keep_their_times(tones, tmp_path):
    parts = {name: speak(sentence(name), name) for name in ("Ann Lee", "bo")}
    first, total = len(parts["Ann Lee"][0]) / RATE, sum(len(one[0]) for one in parts.values()) / RATE
    (tmp_path / "corpus").mkdir()
    soundfile.write(tmp_path / "corpus/talk.wav", np.concatenate([one[0] for one in parts.values()]), RATE)
    grid = textgrid.Textgrid()
    for name, start, end in (("Ann Lee", 0, first), ("bo", first, total), ("notes", 0, 1)):
        grid.addTier(textgrid.IntervalTier(name, [(start, end, " ".join(sentence(name)))], 0, total))
    grid.save(tmp_path / "corpus/talk.TextGrid", "short_textgrid", True)
    found = tiers(tones.aligned(tmp_path / "corpus", tmp_path / "out").folder / "talk.TextGrid")
    assert list(found) == ["Ann Lee - words", "Ann Lee - phones", "bo - words", "bo - phones"]
    assert found["bo - phones"][0][1] == pytest.approx(first + parts["bo"][1][0][1], abs=0.04)


def test_planted_wrong_transcripts_head_the_table(tones, tmp_path):
    write_corpus(tmp_path / "corpus", count=6)
    write_sound(tmp_path / "corpus/ann/wrong.wav", ["bat", "oak", "tab", "bok"], "kit it kit it")
    write_sound(tmp_path / "corpus/bo/one.wav", ["bat", "oak", "tab", "bok"], "bat oak kit bok")
    assert {row["file"] for row in review(tones.aligned(tmp_path / "corpus", tmp_path / "out").folder)} == {
        "ann/wrong",
        "bo/one",
    }


def test_a_long_recording_gets_posterior_boundaries_too(tones, tmp_path):
    truth = write_sound(tmp_path / "corpus/long.wav", sentence("long", 60))
    out = tones.aligned(tmp_path / "corpus", tmp_path / "out", settings=settings(text={"long_seconds": 5})).folder
    starts = np.array([one[1] for one in tiers(out / "long.TextGrid")["phones"]])
    assert (
        np.abs(starts - [one[1] for one in truth]).mean() < 0.025
        and (np.abs(starts * 100 % 1 - 0.5) < 0.49).mean() > 0.3
    )


def test_adapt_and_bic_write_archives_and_an_archive_decodes(tones, tmp_path):
    write_corpus(tmp_path / "corpus", count=10)
    inputs = tmp_path / "corpus", tones.dictionary, tones.model
    adapted = kaldiadapt.adapt(*inputs, tmp_path / "a", per="corpus").folder
    small = kaldiadapt.bic(*inputs, tmp_path / "b", num_gauss=45).folder
    graph = kaldiadapt.make_graph(tones.dictionary, tones.model, tmp_path / "graph").folder
    for folder in (adapted, small):
        written = zipfile.ZipFile(folder / "model.zip")
        assert written.read("model/final.mdl") == (folder / "final.mdl").read_bytes() != tones.files["final.mdl"]
        assert written.read("model/meta.json").decode() == tones.files["meta.json"]
        assert kaldiadapt.decode(graph, tmp_path / "corpus", tmp_path / "d", exp=folder / "model.zip").score.wer < 10
    assert kaldiadapt.info(small / "model.zip")["gaussians"] == 45


def test_a_dictionary_serves_a_kaldi_exp_dir(tones, tmp_path):
    write_sound(tmp_path / "corpus/a.wav", ["bat", "kit"])
    out = tones.aligned(tmp_path / "corpus", tmp_path / "out", model=tones.exp).folder
    assert labels(out / "a.TextGrid") == ["bat", "kit"] and not (out / "adaptation.json").exists()


def test_a_corpus_folder_with_one_of_our_names_loses_nothing(tones, tmp_path, caplog):
    write_corpus(tmp_path / "corpus", ("data", "bo"), 1)
    out = tones.aligned(tmp_path / "corpus", tmp_path / "out").folder
    assert (out / "textgrids/data/data_0.TextGrid").exists() and "textgrids/" in caplog.text


@needs_mfa
@needs_shared
def test_mfa_itself_takes_our_archives(tmp_path):
    corpus = shutil.copytree(peer.corpus("clean") / "faem0", tmp_path / "corpus")
    for command, options in ((kaldiadapt.adapt, {"per": "corpus"}), (kaldiadapt.bic, {"penalty": 1})):
        model = command(corpus, peer.DICTIONARY, peer.MODEL, tmp_path / "ours", **options).folder / "model.zip"
        out = tmp_path / command.__name__
        subprocess.run(peer.mfa_command("align", corpus, peer.DICTIONARY, model, out), check=True)
        assert len(list(out.glob("*.TextGrid"))) == 10
