"""The recipes, and the commands that the docs show."""

import gzip
import os
import re
import shutil
import zlib
from itertools import pairwise

import pytest
import soundfile
import yaml

import kaldiadapt
from benchmarks.protocols import subset
from kaldiadapt.corpora import synthetic
from kaldiadapt.io.text import write_rows
from tests.helpers import AN4, DIGITS, ROOT, SHARED, needs_shared, shell, slow
from tests.tones import write_corpus

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def recipe(name, work, *arguments):
    pytest.importorskip("lhotse", reason="lhotse is not installed")
    printed = shell(
        '"$@"', ROOT / "egs" / name / "s5/run.sh", "--work", work, *arguments, cwd="/", env={"KALDI_ROOT": ""}
    )
    (table,) = work.glob("exp/report*/table.tsv")
    return printed, {row[0]: float(row[1]) for row in map(str.split, table.read_text().splitlines()[1:])}


def test_the_demo_runs_once_and_the_tutorial_goes_on_from_it(tmp_path):
    printed, rates = recipe("demo", tmp_path, "--utterances", "9")
    assert "synthetic" in printed and str(tmp_path / "exp/report/report.html") in printed
    assert len(rates) == 6 and max(rates["auto"], rates["pooled-transcribed"]) < rates["unadapted"]
    assert recipe("demo", tmp_path, "--utterances", "9")[0].count("is done") == 6
    steps = [row.split("\t") for row in (tmp_path / "exp/steps/table.tsv").read_text().splitlines()[1:]]
    rates, changes = [float(row[1]) for row in steps], [float(row[4]) for row in steps[1:]]
    assert steps[-1][0] == "bic+profile+mdl+pooled" and rates[-1] < rates[1]
    assert changes == pytest.approx([after - before for before, after in pairwise(rates)], abs=0.02)
    shell("".join(blocks("bash", [TUTORIAL])), cwd=tmp_path)
    rows = [row.split("\t") for row in (tmp_path / "exp/tutorial/report/table.tsv").read_text().splitlines()[1:]]
    assert [row[0] for row in rows] == ["unadapted", "auto", "enrolled"] and rows[1][6] == rows[2][6] == "better"


@slow
@needs_shared
def test_an4_runs_on_a_part_of_its_corpus(tmp_path):
    corpus = tmp_path / "an4"
    shutil.copytree(SHARED / "corpora/an4", corpus, copy_function=os.symlink)
    for table in corpus.glob("etc/*.transcription"):
        lines = table.read_text().splitlines(keepends=True)
        table.unlink()
        table.write_text("".join(lines[::20] if "train" in table.name else lines[:12]))
    _, rates = recipe("an4", tmp_path / "work", "--corpus", corpus)
    assert len(rates) == 6 and rates["test-auto"] < rates["test-unadapted"]


@slow
@needs_shared
def test_the_starter_comes_within_two_points_of_kaldis_monophones(tmp_path):
    _, rates = recipe("an4", tmp_path / "work", "--corpus", SHARED / "corpora/an4")
    stock = kaldiadapt.decode(AN4 / "exp/mono/graph", AN4 / "data/test", tmp_path / "stock").score.wer
    assert rates["test-auto"] < rates["test-unadapted"] <= stock + 2


@needs_shared
def test_speechocean_runs_on_its_sample(tmp_path):
    printed, rates = recipe("speechocean762", tmp_path, "--corpus", SHARED / "corpora/speechocean762-sample")
    assert len(rates) == 6 and "open dictation" in printed


def test_librispeech_runs_on_synthetic_speech_in_its_layout(tmp_path):
    pytest.importorskip("lhotse", reason="lhotse is not installed")
    parts, words = synthetic.prepare_synthetic(tmp_path / "wav", 3), [row[0] for row in synthetic.lexicon()]
    for part, name in (("train", "train-clean-5"), ("test", "dev-clean-2")):
        for index, one in enumerate(parts[part]["supervisions"]):
            reader = str(zlib.crc32(one.speaker.encode()))
            (chapter := tmp_path / "corpus" / name / reader / "7").mkdir(parents=True, exist_ok=True)
            audio = soundfile.read(parts[part]["recordings"][one.recording_id].sources[0].source)
            soundfile.write(chapter / f"{reader}-7-{index:04d}.flac", *audio)
            with (chapter / f"{reader}-7.trans.txt").open("a") as file:
                print(f"{reader}-7-{index:04d}", one.text, file=file)
    write_rows(
        tmp_path / "lm/librispeech-lexicon.txt",
        ((word, *(f"{p}1" for p in rest)) for word, *rest in synthetic.lexicon()),
    )
    unigrams = [f"-1.6 {word}" for word in ("<s>", "</s>", "<UNK>", *words)]
    arpa = "\n".join(["\\data\\", f"ngram 1={len(unigrams)}", "", "\\1-grams:", *unigrams, "", "\\end\\", ""])
    (tmp_path / "lm/3-gram.pruned.3e-7.arpa.gz").write_bytes(gzip.compress(arpa.encode()))
    _, rates = recipe("librispeech", tmp_path / "work", "--corpus", tmp_path / "corpus", "--lm", tmp_path / "lm")
    assert len(rates) == 5 and rates["dev-clean-2-auto"] < rates["dev-clean-2-unadapted"]


@pytest.fixture
def digits(tmp_path):
    """A small, writable likeness of a user's recipe folder."""
    root = tmp_path / "recipe"
    for name, step in (("adapt", 23), ("test", 23), ("train", 3)):
        subset(DIGITS / "data" / name, root / "data" / name, lambda utts, step=step: utts[::step])
    (root / "exp/tri1").mkdir(parents=True)
    for path in (DIGITS / "conf", DIGITS / "data/lang", *DIGITS.glob("exp/tri1/*")):
        (root / path.relative_to(DIGITS)).symlink_to(path)
    return root


@needs_shared
def test_the_lines_for_an_existing_recipe(digits, tmp_path):
    _, rates = recipe("existing", tmp_path / "work", "--system", digits)
    assert len(rates) == 6 and rates["pooled"] < rates["unadapted"]


def test_plain_sh_can_source_a_recipes_path():
    script = "unset KALDIADAPT_ROOT; sh -c '. ./path.sh; echo $KALDIADAPT_ROOT'"
    assert shell(script, cwd=ROOT / "egs/an4/s5") == f"{ROOT}\n"


def blocks(language, pages):
    """Blocks marked `sh` install something or need Kaldi, and are not run here."""
    return [block for page in pages for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


@needs_shared
def test_the_documented_commands_run(digits, tones):
    lhotse = pytest.importorskip("lhotse", reason="lhotse is not installed")
    sounds = write_corpus(digits / "corpus")
    for name, path in {"my.dict": tones.dictionary, "model.zip": tones.model}.items():
        (digits / name).symlink_to(path)
    cuts = []
    for text in sorted(digits.glob("corpus/*/*.lab")):
        cuts.append(cut := lhotse.Recording.from_file(text.with_suffix(".wav")).to_cut())
        said = {"text": text.read_text().strip(), "speaker": text.parent.name}
        cut.supervisions = [lhotse.SupervisionSegment(cut.id, cut.recording_id, 0, cut.duration, **said)]
    lhotse.CutSet.from_cuts(cuts).to_file(digits / "cuts.jsonl.gz")
    pages = [page for page in PAGES if page != TUTORIAL]
    assert shell("".join(blocks("bash", pages)), cwd=digits, env={"KALDI_ROOT": ""}).count("%WER") >= 4
    assert len(list(digits.glob("aligned/*/*.TextGrid"))) == len(sounds)
    shell('python -c "$1"', "".join(blocks("python", pages)), cwd=digits)
    assert (digits / "exp/speaker/final.mdl").exists()


def test_links_in_the_docs_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"]\((?!http)([^)#]+)", page.read_text())]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []
    for page in PAGES:
        for name, anchor in re.findall(r"]\(([\w./-]*)#([\w-]+)\)", page.read_text()):
            titles = re.findall(r"^#+ (.*)", (page.parent / name if name else page).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], page


def test_the_commented_defaults_are_the_defaults():
    sections, defaults = yaml.safe_load((ROOT / "conf/default.yaml").read_text()), kaldiadapt.Settings()
    del sections["version"]
    assert {name: set(values) for name, values in sections.items()} == {
        n: set(vars(s)) for n, s in vars(defaults).items()
    }
    assert kaldiadapt.load_settings(ROOT / "conf/default.yaml") == defaults
