"""The recipes, and the commands that the docs show."""

import os
import re
import shutil

import pytest
import yaml

import kaldiadapt
from benchmarks.protocols import subset
from tests.helpers import AN4, DIGITS, ROOT, SHARED, needs_shared, shell, slow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def recipe(name, work, *arguments):
    pytest.importorskip("lhotse", reason="lhotse is not installed")
    printed = shell(
        '"$@"', ROOT / "egs" / name / "s5/run.sh", "--work", work, *arguments, cwd="/", env={"KALDI_ROOT": ""}
    )
    (table,) = work.glob("exp/report*/table.tsv")
    return printed, {row[0]: float(row[1]) for row in map(str.split, table.read_text().splitlines()[1:])}


def test_the_demo_runs_and_a_second_run_skips_its_stages(tmp_path):
    printed, rates = recipe("demo", tmp_path, "--utterances", "9")
    assert "synthetic" in printed and str(tmp_path / "exp/report/report.html") in printed
    assert len(rates) == 6 and max(rates["auto"], rates["pooled-transcribed"]) < rates["unadapted"]
    assert recipe("demo", tmp_path, "--utterances", "9")[0].count("is done") == 5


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


def blocks(language):
    """Blocks marked `sh` set things up or need other input, and are not run here."""
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


@needs_shared
def test_the_documented_commands_run(digits):
    assert shell("".join(blocks("bash")), cwd=digits, env={"KALDI_ROOT": ""}).count("%WER") >= 4
    shell('python -c "$1"', "".join(blocks("python")), cwd=digits)
    assert (digits / "exp/speaker/final.mdl").exists()


def test_links_in_the_docs_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"]\((?!http)([^)#]+)", page.read_text())]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_commented_defaults_are_the_defaults():
    sections, defaults = yaml.safe_load((ROOT / "conf/default.yaml").read_text()), kaldiadapt.Settings()
    del sections["version"]
    assert {name: set(values) for name, values in sections.items()} == {
        n: set(vars(s)) for n, s in vars(defaults).items()
    }
    assert kaldiadapt.load_settings(ROOT / "conf/default.yaml") == defaults
