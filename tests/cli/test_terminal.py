"""Help texts, summaries, logs, and what `info` and `settings` print."""

import pytest
import yaml

import kaldiadapt
from kaldiadapt.cli import arguments, decode_fmllr
from kaldiadapt.cli.main import main
from tests.fuzz import STORED
from tests.helpers import ROOT


@pytest.mark.parametrize("command", arguments._EXAMPLES)
def test_each_help_starts_with_examples_that_parse(capsys, command):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    title, *lines = capsys.readouterr().out.partition("\n\n")[0].splitlines()
    assert title == "example:" and lines
    for words in (line.partition(">")[0].split() for line in lines):
        assert words[0] == "kaldiadapt" and arguments.build_parser().parse_args(words[1:]).function


def test_a_drop_ins_help_does_too(capsys):
    with pytest.raises(SystemExit):
        decode_fmllr.main(["--help"])
    assert capsys.readouterr().out.startswith("example:\n  kaldiadapt-decode-fmllr --nj 4 exp/tri3/graph")


def test_a_run_ends_with_a_summary_and_leaves_a_log(toy, tmp_path, capfd):
    command = ["decode", str(toy.graph), str(toy.test), str(tmp_path), "--adapt", "mdl,pooled"]
    assert main([*command, "--verbose"]) == 0
    said = capfd.readouterr().err
    assert "mdl chose" in said and "pooled chose hierarchical for 3; log-likelihood gained" in said and "Step" in said
    assert f"Nothing was skipped. The output is in {tmp_path}: hyp.txt" in said.splitlines()[-1]
    assert main([*command, "--quiet"]) == 0 and capfd.readouterr().err == ""
    log = (tmp_path / "log/kaldiadapt.log").read_text()
    assert log.startswith(f"kaldiadapt {kaldiadapt.__version__}\n") and "mdl chose" in log and "Step" not in log


def test_the_printed_settings_are_a_config_of_the_defaults(tmp_path, capsys):
    assert main(["settings"]) == 0
    (tmp_path / "my.yaml").write_text(capsys.readouterr().out)
    assert kaldiadapt.load_settings(tmp_path / "my.yaml") == kaldiadapt.Settings()


def test_info_names_every_kind(toy, tones, unadapted):
    kinds = {toy.test: "data dir", toy.lang: "lang dir", toy.graph: "graph dir", toy.exp: "exp dir"}
    kinds |= {unadapted.folder: "decode dir", STORED / "auto": "adapted dir", tones.model: "MFA model"}
    kinds |= {tones.dictionary: "dictionary", tones.train: "folder of sound files"}
    kinds[STORED / "online.npz"] = "kaldiadapt-online, format 1"
    assert {path: kaldiadapt.info(path)["kind"] for path in kinds} == kinds
    assert kaldiadapt.info(unadapted.folder)["made_by"] == f"kaldiadapt {kaldiadapt.__version__} decode"


def test_the_changelog_and_the_citation_are_of_this_version():
    assert f"## {kaldiadapt.__version__}\n" in (ROOT / "docs/changelog.md").read_text()
    assert len(yaml.safe_load((ROOT / "CITATION.cff").read_text())["references"]) == 4
