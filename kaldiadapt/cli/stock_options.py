"""Options as Kaldi's scripts take them: path.sh, then each --config, then --name value."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import kaldiadapt
from kaldiadapt.errors import KaldiAdaptError, bad_input, log, require_choice, suggestion

_FORMS = {"full": "full", "diag": "diagonal", "offset": "bias", "none": "unchanged"}
_COMMON = ("nj", "cmd", "acwt", "beam", "adapt", "skip_scoring")
_EXAMPLES = {"GRAPH_DIR": "exp/tri3/graph", "DATA_DIR": "data/dev", "DECODE_DIR": "exp/tri3/decode_dev"}
_EXAMPLES |= {"LANG_DIR": "data/lang", "SRC_DIR": "exp/tri3", "ALIGN_DIR": "exp/tri3_ali"}
_OF_THE_SHELL = {"_", "SHLVL", "PWD", "OLDPWD"}


def _variables_after(script: str, where: str) -> dict[str, str]:
    """What the script exports. Its own output goes to standard error."""
    done = subprocess.run(
        ["bash", "-c", f"{{\n{script}\n:\n}} >&2\n/usr/bin/env -0"], stdout=subprocess.PIPE, stdin=subprocess.DEVNULL
    )
    pairs = (os.fsdecode(item).partition("=") for item in done.stdout.split(b"\0") if item)
    variables = {name: value for name, _, value in pairs if name not in _OF_THE_SHELL}
    if done.returncode or not variables:
        raise bad_input(where, f"ended the shell that read it, with status {done.returncode}", "Correct it")
    return variables


class StockOptions:
    def __init__(
        self, program: str, summary: str, positionals: str, defaults: dict[str, str], argv: Sequence[str]
    ) -> None:
        self.values, self.given = dict(defaults), set[str]()
        words, pairs, self.positionals = iter(argv), [], []
        usage = f"Usage: {program} [--name value ...] {positionals}"
        for word in words:
            if word in ("--help", "-h"):
                example = " ".join(_EXAMPLES[name] for name in positionals.split())
                print(f"example:\n  {program} --nj 4 {example}\n", usage, summary, sep="\n")
                for title, is_common in (("common options", True), ("other options", False)):
                    print(f"\n{title}, with their defaults:", *["  --config FILE"] * is_common, sep="\n")
                    for name in (name for name in defaults if (name in _COMMON) == is_common):
                        print(f"  --{name.replace('_', '-')} {shlex.quote(defaults[name])}")
                sys.exit(0)
            if word.startswith("--"):
                name, has_value, value = word[2:].partition("=")
                pairs.append((name.replace("-", "_"), value if has_value else next(words, "")))
            else:
                self.positionals.append(word)
        if len(self.positionals) != len(positionals.split()):
            raise KaldiAdaptError(
                f"Expected {len(positionals.split())} arguments, found {len(self.positionals)}. {usage}"
            )
        if Path("path.sh").is_file():
            os.environ.update(_variables_after(". ./path.sh", "path.sh"))
        for path in (value for name, value in pairs if name == "config" and value):
            self._take_config(Path(path))
        for name, value in pairs:
            if name not in (*defaults, "config"):
                flags = ["--" + known.replace("_", "-") for known in defaults]
                raise KaldiAdaptError(
                    f"There is no option --{name.replace('_', '-')}. {suggestion('--' + name, flags)}."
                )
            self.values[name] = value
            self.given.add(name)

    def _take_config(self, path: Path) -> None:
        """It is shell code, as for the stock script, which ignores the names that it does not use."""
        from kaldiadapt.io.text import read_text

        starts = "".join(f"unset {name}; {name}={shlex.quote(value)}\n" for name, value in self.values.items())
        found = _variables_after(
            f"{starts}set -a\neval {shlex.quote(read_text(path))} || [ $? = 1 ] || exit 2", str(path)
        )
        own = {name: value for name, value in found.items() if name in self.values}
        self.values |= own
        self.given |= set(own)
        if others := sorted(name for name, value in found.items() if name not in own and os.environ.get(name) != value):
            log.info("%s: the stock script does not use %s either, so that has no effect", path, ", ".join(others))

    def __getitem__(self, name: str) -> str:
        return self.values[name]

    def flag(self, name: str) -> bool:
        require_choice(f"--{name.replace('_', '-')}", self[name], ("true", "false"))
        return self[name] == "true"

    def whole(self, name: str) -> int:
        if not re.fullmatch(r"-?\d+", self[name]):
            raise KaldiAdaptError(
                f"--{name.replace('_', '-')}: expected a whole number, found '{self[name]}'. Correct it."
            )
        return int(self[name])

    def say(self, name: str, what: str) -> None:
        """For an option that does not act as in the stock script."""
        if name in self.given:
            log.info("--%s %s", name.replace("_", "-"), what)

    @property
    def form(self) -> str:
        require_choice("--fmllr-update-type", self["fmllr_update_type"], _FORMS)
        return _FORMS[self["fmllr_update_type"]]

    def job_files(self, data: Path) -> int:
        from kaldiadapt.io.datadir import read_utt2spk

        count = self.whole("nj")
        speakers = len(set(read_utt2spk(data).values())) if data.is_dir() else count
        if 0 < speakers < count:
            log.warning(
                "%s has only %d speakers, so there are %d files of each kind, not %d", data, speakers, speakers, count
            )
            return speakers
        return count

    def jobs(self) -> "kaldiadapt.Jobs":
        """Under run.pl we start the jobs ourselves, so that they share the model and the graph."""
        words, count = self["cmd"].split(), self.whole("nj")
        if not words:
            raise KaldiAdaptError("--cmd is empty. Source cmd.sh, or leave the option out.")
        if Path(words[0]).name != "run.pl":
            return kaldiadapt.Jobs(count, self["cmd"])
        limits = [
            int(value) for flag, value in pairwise(words) if flag in ("--max-jobs-run", "-tc") and value.isdecimal()
        ]
        if len(words) > 1 + 2 * len(limits):
            log.info("--cmd: of run.pl's options only --max-jobs-run has an effect, as in Kaldi")
        return kaldiadapt.Jobs(min(count, *limits or [len(os.sched_getaffinity(0))]))
