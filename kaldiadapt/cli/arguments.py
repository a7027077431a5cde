"""The command line. Each argument has the name of a parameter of the command's function, or of a setting."""

import argparse
from typing import Any

from kaldiadapt import __version__
from kaldiadapt.methods.table import METHODS
from kaldiadapt.settings import FORMS, RULES

_DATA = "a Kaldi data dir (with features, or only wav.scp) or a lhotse cuts manifest"
_METHODS = f"one of {', '.join(METHODS)}, or stages in that order, such as profile,mdl,pooled"
_POSITIONALS = {
    "data": _DATA,
    "lang": "the model's lang dir",
    "exp": "an exp dir with final.mdl and tree",
    "graph": "a graph dir with HCLG.fst",
    "out": "the output folder",
}


class _Command:
    def __init__(self, commands: Any, name: str, summary: str, positionals: str, function: str = "") -> None:
        self.parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        self.parser.set_defaults(function=function or name.replace("-", "_"))
        self.parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        for positional in positionals.split():
            self.positional(positional, _POSITIONALS[positional])

    def positional(self, name: str, text: str, **more: Any) -> None:
        self.parser.add_argument(name, metavar=name.upper(), help=text, **more)

    def option(self, flag: str, text: str, metavar: str | None = None, **more: Any) -> None:
        """Left out of the call when absent, so that defaults live in the functions alone."""
        self.parser.add_argument(flag, help=text, default=argparse.SUPPRESS, metavar=metavar, **more)

    def switch(self, flag: str, text: str) -> None:
        self.parser.add_argument(flag, help=text, default=argparse.SUPPRESS, action="store_true")

    def setting(self, flag: str, key: str, text: str, **more: Any) -> None:
        self.option(flag, f"{text} (setting {key})", None if "choices" in more else "X", dest=key, **more)

    def with_jobs(self) -> None:
        self.option("--nj", "number of jobs (default 1)", "N", type=int)
        self.option("--cmd", "run jobs through run.pl, queue.pl, slurm.pl, or 'submitit key=value ...'")
        self.switch("--no-pipes", "refuse inputs that would run a command")

    def with_settings(self) -> None:
        self.option("--config", "settings in YAML, or 'papers' for each method as its paper has it", "FILE")
        self.option("--set", "override one setting; may be repeated", "SECTION.NAME=VALUE", action="append")
        self.with_jobs()

    def with_search(self) -> None:
        self.setting("--acwt", "search.acwt", "acoustic scale")
        self.setting("--beam", "search.beam", "beam")
        self.setting("--max-active", "search.max_active", "most active states")
        self.setting("--lattice-beam", "search.lattice_beam", "lattice beam")

    def with_tree_sources(self) -> None:
        self.option("--train", "the exp dir's training data, for priors or a profile tree", "DATA")
        self.option("--mfcc-config", "the model's MFCC settings (default: its recipe's conf/mfcc.conf)", "FILE")

    def with_method_options(self) -> None:
        self.option("--iters", "most rounds of search and estimation", "N", type=int)
        self.switch("--independent", "auto: learn nothing from the other speakers")
        self.setting("--depth", "mdl.depth", "mdl: a fixed cut at this depth; 0 is one global transform")
        self.setting("--form", "mdl.forms", "mdl: a fixed form", choices=FORMS)
        self.option("--profile-tree", "a stored profile tree", "DIR")
        self.with_speakers()
        self.with_tree_sources()
        self.with_settings()

    def with_speakers(self) -> None:
        text = (
            "find: group the utterances by voice. For sound files also N, the characters of a name that are its speaker"
        )
        self.option("--speakers", f"{text}, or prosodylab", "HOW")
        for flag in ("-s", "--speaker_characters", "--speaker-characters"):  # as MFA spells it
            self.option(flag, argparse.SUPPRESS, dest="speakers")

    def with_adaptation(self) -> None:
        text = "the same as --adapt none, for an MFA model, which adapts by default"
        self.option("--no-adapt", text, action="store_const", const="none", dest="adapt")
        self.option("--adapted", "use this result of `adapt`, or a Kaldi dir with trans.N", "DIR")
        self.option("--adapt", f"adapt on the way, starting from --adapted if given: {_METHODS}", "METHODS")


def _add_main_commands(commands: Any) -> None:
    command = _Command(commands, "adapt", "Adapt to transcribed speech.", "data lang exp out")
    command.option("--method", _METHODS, "METHODS")
    command.option("--adapted", "start from this result of `adapt`, or a Kaldi dir with trans.N", "DIR")
    command.option("--per", "one result for each speaker (default), or for all", choices=("speaker", "corpus"))
    command.option("--ali", "start from these alignments or lattices", "DIR")
    command.switch("--online", "take one utterance at a time, and keep a state that can be resumed")
    command.option("--resume", "go on from this earlier result", "DIR")
    command.with_method_options()

    command = _Command(commands, "decode", "Recognise speech, adapting without transcripts if asked.", "graph data out")
    command.option("--exp", "default: the folder above OUT if it holds a model, else that above GRAPH", "EXP")
    command.with_adaptation()
    command.option("--per", "adapt to each speaker (default) or each utterance", choices=("speaker", "utterance"))
    command.switch("--online", "decode each utterance with what came before it")
    command.option("--ali", "take the first pass from these lattices", "DIR")
    command.option(
        "--engine", "kaldi: stock Kaldi does the last pass, and leaves lattices", choices=("builtin", "kaldi")
    )
    command.switch("--lattices", "also write lat.1.gz")
    command.switch("--ctm", "also write words.ctm, with confidences")
    command.with_search()
    command.with_method_options()

    command = _Command(commands, "align", "Force-align transcripts; write alignments and CTM.", "data lang exp out")
    command.with_adaptation()
    command.with_method_options()

    command = _Command(commands, "bic", "Resize a model, choosing each pdf's number of Gaussians.", "data lang exp out")
    command.option("--num-gauss", "the budget (default: the model's own size)", "N", type=int)
    command.option("--max-size", "the budget as the size of final.mdl, such as 500KB", "SIZE")
    command.option(
        "--lambda", "a fixed weight of the BIC penalty, in place of a budget", "L", type=float, dest="penalty"
    )
    command.option("--sweep", "try these budgets, such as 2000,4000, and keep the best", "N,N", type=_whole_numbers)
    command.with_speakers()
    command.option("--rule", "default: bic", choices=RULES)
    command.option("--dev", "development data for --sweep", "DATA")
    command.option("--graph", "with --dev, choose by word error rate", "GRAPH")
    command.with_search()
    command.with_settings()

    command = _Command(
        commands, "profile-tree", "Build a profile tree for reuse.", "lang exp out", "build_profile_tree"
    )
    command.with_tree_sources()
    command.with_settings()


def _add_reports(commands: Any) -> None:
    command = _Command(commands, "export", "Write one adapted model as an exp dir.", "")
    command.positional("adapted", "an adapted dir or a profile tree")
    command.positional("key", "a speaker, an utterance, a node's name or 'root'")
    command.positional("out", "the output folder, or - for the bare mixtures on standard output")

    command = _Command(commands, "score", "Count word errors, as compute-wer does.", "")
    command.positional("reference", "a text file or a data dir")
    command.positional("hypothesis", "a text file or a decode dir")

    command = _Command(commands, "compare", "Compare decode dirs in a table and an HTML page.", "")
    command.positional("data", "the data dir that was decoded")
    command.positional("decodes", "decode dirs, ours or Kaldi's; the first is the baseline", nargs="+")
    command.positional("out", _POSITIONALS["out"])
    command.option("--graph", "for words.txt, if a dir holds only lattices", "GRAPH")
    command.option("--acwt", "the acoustic scale for such lattices", "X", type=float)

    command = _Command(commands, "info", "Describe a model, tree, exp dir or adapted dir.", "")
    command.positional("path", "a file or folder")
    command.switch("--json", "print JSON")


def _add_preparation(commands: Any) -> None:
    command = _Command(commands, "make-data", "Make a Kaldi data dir with MFCCs and CMVN.", "")
    command.positional("source", "lhotse cuts or recordings, a Shar folder, or a data dir with wav.scp")
    command.positional("out", _POSITIONALS["out"])
    command.option("--supervisions", "the supervisions that go with recordings", "FILE")
    command.option("--mfcc-config", "default: conf/mfcc.conf", "FILE")
    command.with_speakers()
    command.switch("--keep-ids", "never put the speaker before an id, even where Kaldi's scripts need that")
    command.with_jobs()

    summary = "Write hypotheses or alignments as lhotse supervisions."
    command = _Command(commands, "supervisions", summary, "", "write_supervisions")
    command.positional("cuts", "the cuts that were decoded or aligned")
    command.positional("result", "a result of decode or align")
    command.positional("out", "the output folder")

    command = _Command(commands, "prepare-lang", "Starter: a lang dir from a lexicon.", "")
    command.positional("lexicon", "lines of a word and its phones; also lexiconp.txt, an MFA dictionary or CMUdict")
    command.positional("out", _POSITIONALS["out"])

    command = _Command(commands, "train-mono", "Starter: monophones from a flat start.", "data lang out")
    command.option("--num-gauss", "default: 1000", "N", type=int)
    command.option("--rounds", "rounds of alignment and training (default 24)", "N", type=int)
    command.with_settings()

    command = _Command(commands, "make-graph", "Make a decoding graph, as utils/mkgraph.sh does.", "lang exp out")
    command.option("--arpa", "a language model (default: LANG/G.fst, else a loop over all words)", "FILE")
    command.option("--transition-scale", "default: 1.0", "X", type=float)
    command.option("--self-loop-scale", "default: 0.1", "X", type=float)
    command.switch("--remove-oov", "leave out every path with the unknown word")
    for flag in ("--mono", "--left-biphone", "--quinphone"):  # utils/mkgraph.sh accepts these, and ignores them too
        command.option(flag, argparse.SUPPRESS, action="store_const", const=flag, dest="obsolete")


def _whole_numbers(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    summary = "Speaker adaptation and sizing for Kaldi GMM systems. Inputs come first, the output folder last."
    parser = argparse.ArgumentParser(prog="kaldiadapt", description=summary)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    _add_main_commands(commands)
    _add_reports(commands)
    _add_preparation(commands)
    return parser
