"""The command line. Each argument has the name of a parameter of the command's function, or of a setting."""

import argparse
import textwrap
from typing import Any

from kaldiadapt import __version__
from kaldiadapt.settings import FORMS, RULES

_METHODS = "auto, or any of profile, fmllr, mdl and pooled in that order, such as profile,mdl,pooled"
_POSITIONALS = {
    "data": "a Kaldi data dir, a folder of sound files with transcripts, or lhotse cuts",
    "lang": "the model's lang dir, or a pronunciation dictionary",
    "exp": "a Kaldi exp dir, or a model archive of the Montreal Forced Aligner (MFA)",
    "graph": "a graph dir with HCLG.fst",
    "out": "the output folder",
}
_EXAMPLES = {
    "": "decode exp/tri3/graph data/test exp/tri3/decode --adapt auto\nalign corpus my.dict model.zip aligned",
    "adapt": "adapt data/enrol data/lang exp/tri3 exp/adapted\nadapt corpus my.dict model.zip out --per corpus",
    "decode": "decode exp/tri3/graph data/test exp/tri3/decode --adapt auto --nj 4",
    "align": "align corpus my.dict model.zip aligned\nalign data/train data/lang exp/tri3 exp/ali --adapt auto",
    "bic": "bic data/train data/lang exp/tri3 exp/small --max-size 500KB",
    "profile-tree": "profile-tree data/lang exp/tri3 exp/tree --train data/train",
    "export": "export exp/adapted speaker1 exp/speaker1",
    "score": "score data/test exp/tri3/decode",
    "compare": "compare data/test exp/tri3/decode exp/tri3/decode_auto exp/report",
    "info": "info exp/adapted",
    "settings": "settings > my.yaml",
    "make-data": "make-data cuts.jsonl.gz data/new --mfcc-config conf/mfcc.conf",
    "supervisions": "supervisions cuts.jsonl.gz exp/ali exp/supervisions",
    "prepare-lang": "prepare-lang lexicon.txt data/lang",
    "train-mono": "train-mono data/train data/lang exp/mono",
    "make-graph": "make-graph data/lang exp/tri3 exp/tri3/graph --arpa lm.arpa.gz",
}


class _Parser(argparse.ArgumentParser):
    example = ""

    def format_help(self) -> str:
        return f"example:\n{textwrap.indent(self.example, '  kaldiadapt ')}\n\n{super().format_help()}"


class _Command:
    """An option is left out of the call when it is absent, so that defaults live in the functions alone."""

    def __init__(self, commands: Any, name: str, summary: str, positionals: str, function: str = "") -> None:
        self.parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False, add_help=False)
        self.parser.set_defaults(function=function or name.replace("-", "_"))
        self.parser.example, self.parser.usage = _EXAMPLES[name], "%(prog)s [options]"
        self._common = self.parser.add_argument_group("common options")
        self._rare = self.parser.add_argument_group("other options")
        self._rare.add_argument("-h", "--help", action="help", help="show this")
        self._rare.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        self._rare.add_argument("--verbose", action="store_true", help="also print each step and its time")
        for positional in positionals.split():
            self.positional(positional, _POSITIONALS[positional])

    def positional(self, name: str, text: str, **more: Any) -> None:
        self.parser.add_argument(name, metavar=name.upper(), help=text, **more)
        self.parser.usage += f" {name.upper()}" + "..." * ("nargs" in more)

    def common(self, flag: str, text: str, metavar: str | None = None, **more: Any) -> None:
        self._add(self._common, flag, text, metavar, more)

    def rare(self, flag: str, text: str, metavar: str | None = None, **more: Any) -> None:
        self._add(self._rare, flag, text, metavar, more)

    @staticmethod
    def _add(group: Any, flag: str, text: str, metavar: str | None, more: dict[str, Any]) -> None:
        """Without a name for its value, choices or a constant, it is a switch."""
        if metavar:
            more["metavar"] = metavar
        elif "choices" not in more:
            more["action"] = "store_const" if "const" in more else "store_true"
        group.add_argument(flag, help=text, default=argparse.SUPPRESS, **more)

    def setting(self, flag: str, key: str, text: str, **more: Any) -> None:
        self.rare(flag, f"{text} (setting {key})", None if "choices" in more else "X", dest=key, **more)

    def with_jobs(self) -> None:
        self.common("--nj", "number of parallel jobs (default 1)", "N", type=int)
        self.rare("--cmd", "run jobs through run.pl, queue.pl, slurm.pl, or 'submitit key=value ...'", "CMD")
        self.rare("--no-pipes", "refuse inputs that would run a command")

    def with_settings(self) -> None:
        self.rare("--config", "settings in YAML, or 'papers' for each method as its paper has it", "FILE")
        self.rare("--set", "override one setting; may be repeated", "SECTION.NAME=VALUE", action="append")
        self.with_jobs()

    def with_search(self) -> None:
        self.setting("--acwt", "search.acwt", "acoustic scale; without it, --adapt auto chooses one")
        self.setting("--beam", "search.beam", "beam")
        self.setting("--max-active", "search.max_active", "most active states")
        self.setting("--lattice-beam", "search.lattice_beam", "lattice beam")

    def with_speakers(self) -> None:
        by_name = "For sound files also N, which takes the first N characters of a file's name, or prosodylab"
        self.common("--speakers", f"find: group the utterances by voice. {by_name}", "HOW")
        for flag in ("-s", "--speaker_characters", "--speaker-characters"):  # as MFA spells it
            self.rare(flag, argparse.SUPPRESS, "N", dest="speakers")

    def with_tree_sources(self) -> None:
        self.rare("--train", "the exp dir's training data, for priors or a profile tree", "DATA")
        self.rare("--mfcc-config", "the model's MFCC settings, if its recipe does not show them", "FILE")

    def with_method_options(self) -> None:
        self.common("--adapted", "start from this adapted dir, or a Kaldi dir with trans.N", "DIR")
        self.with_speakers()
        self.rare("--iters", "most rounds of search and estimation", "N", type=int)
        self.rare("--independent", "auto: learn nothing from the other speakers")
        self.setting("--depth", "mdl.depth", "mdl: a fixed cut at this depth; 0 is one global transform")
        self.setting("--form", "mdl.forms", "mdl: a fixed form", choices=FORMS)
        self.rare("--profile-tree", "a stored profile tree", "DIR")
        self.with_tree_sources()
        self.with_settings()


def _add_main_commands(commands: Any) -> None:
    command = _Command(commands, "decode", "Recognise speech, adapting without transcripts if asked.", "graph data out")
    command.common("--adapt", f"adapt on the way: {_METHODS}", "METHODS")
    command.common("--exp", "the model (default: the folder above OUT if it holds one, else that above GRAPH)", "EXP")
    command.common("--lattices", "also write lat.1.gz")
    command.common("--ctm", "also write words.ctm, with confidences")
    command.rare("--per", "adapt to each speaker (default) or each utterance", choices=("speaker", "utterance"))
    command.rare("--online", "decode each utterance with what came before it")
    command.rare("--ali", "take the first pass from these lattices", "DIR")
    command.rare("--engine", "kaldi: stock Kaldi does the last pass", choices=("builtin", "kaldi"))
    command.with_search()
    command.with_method_options()

    command = _Command(commands, "align", "Find the times of a transcript's words and phones.", "data lang exp out")
    command.common("--adapt", f"adapt first: {_METHODS} (default: auto for an MFA model, else none)", "METHODS")
    command.common("--no-adapt", "the same as --adapt none", const="none", dest="adapt")
    command.with_method_options()

    command = _Command(commands, "adapt", "Adapt a model to transcribed speech.", "data lang exp out")
    command.common("--method", f"{_METHODS} (default: auto)", "METHODS")
    command.common("--per", "one result for each speaker (default), or for all", choices=("speaker", "corpus"))
    command.rare("--ali", "start from these alignments or lattices", "DIR")
    command.rare("--online", "take one utterance at a time, and keep a state that can be resumed")
    command.rare("--resume", "add the speech to the statistics of this earlier result", "DIR")
    command.with_method_options()

    command = _Command(commands, "bic", "Resize a model, choosing each pdf's number of Gaussians.", "data lang exp out")
    command.common("--num-gauss", "the budget (default: the model's own size)", "N", type=int)
    command.common("--max-size", "the budget as the size of final.mdl, such as 500KB", "SIZE")
    command.rare("--lambda", "a weight of the BIC penalty, in place of a budget", "L", type=float, dest="penalty")
    command.rare("--sweep", "try these budgets, such as 2000,4000, and keep the best", "N,N", type=_whole_numbers)
    command.rare("--rule", "how Gaussians are shared out (default: bic)", choices=RULES)
    command.rare("--dev", "development data for --sweep", "DATA")
    command.rare("--graph", "with --dev, choose by word error rate", "GRAPH")
    command.with_speakers()
    command.with_search()
    command.with_settings()

    summary = "Build a tree of warped models for reuse."
    command = _Command(commands, "profile-tree", summary, "lang exp out", "build_profile_tree")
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
    command.common("--stepwise", "compare each with the one before it, and not with the first")
    command.rare("--graph", "for words.txt, if a dir holds only lattices", "GRAPH")
    command.rare("--acwt", "the acoustic scale for such lattices", "X", type=float)

    command = _Command(commands, "info", "Describe a folder, model or archive that we read or write.", "")
    command.positional("path", "a file or folder")
    command.common("--json", "print JSON")

    _Command(commands, "settings", "Print the default settings and their meanings, as YAML for --config.", "")


def _add_preparation(commands: Any) -> None:
    command = _Command(commands, "make-data", "Make a Kaldi data dir with MFCCs and CMVN.", "")
    command.positional("source", "a folder of sound files, a data dir with wav.scp, or lhotse cuts, recordings or Shar")
    command.positional("out", _POSITIONALS["out"])
    command.common("--mfcc-config", "default: conf/mfcc.conf", "FILE")
    command.common("--supervisions", "the supervisions that go with recordings", "FILE")
    command.rare("--keep-ids", "never put the speaker before an id, even where Kaldi's scripts need that")
    command.with_speakers()
    command.with_jobs()

    summary = "Write hypotheses or alignments as lhotse supervisions."
    command = _Command(commands, "supervisions", summary, "", "write_supervisions")
    command.positional("cuts", "the cuts that were decoded or aligned")
    command.positional("result", "a result of decode or align")
    command.positional("out", _POSITIONALS["out"])

    command = _Command(commands, "prepare-lang", "Make a lang dir from a lexicon, for a new system.", "")
    command.positional("lexicon", "lines of a word and its phones; also lexiconp.txt, an MFA dictionary or CMUdict")
    command.positional("out", _POSITIONALS["out"])

    command = _Command(commands, "train-mono", "Train monophones from a flat start, for a new system.", "data lang out")
    command.common("--num-gauss", "default: 1000", "N", type=int)
    command.rare("--rounds", "rounds of alignment and training (default 24)", "N", type=int)
    command.with_settings()

    command = _Command(commands, "make-graph", "Make a decoding graph, as utils/mkgraph.sh does.", "lang exp out")
    command.common("--arpa", "a language model (default: LANG/G.fst, else a loop over all words)", "FILE")
    command.rare("--transition-scale", "default: 1.0", "X", type=float)
    command.rare("--self-loop-scale", "default: 0.1", "X", type=float)
    command.rare("--remove-oov", "leave out every path with the unknown word")
    for flag in ("--mono", "--left-biphone", "--quinphone"):  # utils/mkgraph.sh accepts these, and ignores them too
        command.rare(flag, argparse.SUPPRESS, const=flag, dest="obsolete")


def _whole_numbers(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    summary = "Speaker adaptation, alignment and sizing for Kaldi GMM systems. Inputs come first, the output last."
    parser = _Parser(prog="kaldiadapt", description=summary)
    parser.example = _EXAMPLES[""]
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(metavar="COMMAND", required=True, prog="kaldiadapt")
    _add_main_commands(commands)
    _add_reports(commands)
    _add_preparation(commands)
    return parser
