"""The reference systems and the protocols that the benchmarks measure on them."""

import csv
import hashlib
import json
import os
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import kaldiadapt
from kaldiadapt.io.datadir import DataDir, read_data_text
from kaldiadapt.io.matrices import MatrixTable
from kaldiadapt.io.sources import Location
from kaldiadapt.io.text import read_transcripts, write_rows
from kaldiadapt.report.comparison import Comparison, Entry

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("KALDIADAPT_SHARED", ROOT.parent / "shared"))
WORK = Path(os.environ.get("KALDIADAPT_WORK", ROOT / "benchmarks" / "work"))
AN4, DIGITS, KIDS, LIBRI = (SHARED / "systems" / name for name in ("an4", "digits", "kids", "libri"))
OPEN_SETS = LIBRI / "data/libri_dev", LIBRI / "data/arctic_test"
JOBS = kaldiadapt.Jobs(int(os.environ.get("KALDIADAPT_NJ", os.cpu_count() or 1)))
SIZES = {"digits": (5, 30, 250), "kids": (1, 3, 10)}
Overrides = dict[str, Any]


def scp_value(location: Location) -> str:
    return f"{location.target}:{location.offset}"


def subset(source: Path, target: Path, choose: Callable[[list[str]], list[str]]) -> Path:
    """Some of each speaker's utterances. CMVN stays that of all of them, as in the stock baselines."""
    data, text = DataDir(source), read_data_text(source)
    kept = {speaker: chosen for speaker, utts in data.utterances_of.items() if (chosen := choose(utts))}
    utts = sorted(utt for chosen in kept.values() for utt in chosen)
    cmvn = MatrixTable(source / "cmvn.scp").locations
    write_rows(target / "feats.scp", ((utt, scp_value(data.feats.locations[utt])) for utt in utts))
    write_rows(target / "cmvn.scp", ((speaker, scp_value(cmvn[speaker])) for speaker in kept))
    write_rows(target / "utt2spk", ((utt, data.speaker_of[utt]) for utt in utts))
    write_rows(target / "spk2utt", ((speaker, *chosen) for speaker, chosen in kept.items()))
    write_rows(target / "text", ((utt, *text[utt]) for utt in utts))
    return target


def subset_with(source: Path, target: Path, wanted: set[str]) -> Path:
    """Just these utterances."""
    return subset(source, target, lambda utts: [utt for utt in utts if utt in wanted])


@dataclass(frozen=True)
class Run:
    data: Path
    folder: Path
    seconds: float

    @property
    def wer(self) -> float:
        return kaldiadapt.score(self.data, self.folder).wer

    @property
    def errors(self) -> int:
        return kaldiadapt.score(self.data, self.folder).errors

    @property
    def hypotheses(self) -> dict[str, list[str]]:
        return read_transcripts(self.folder / "hyp.txt")


def once(command: str, *inputs: Path, overrides: Overrides | None = None, **options: Any) -> tuple[Path, float]:
    """Run a command unless the work folder has its result. Empty that folder after changing the code."""
    settings = kaldiadapt.load_settings(overrides=overrides)
    name = hashlib.sha256(json.dumps([command, inputs, options, settings], default=str).encode()).hexdigest()[:12]
    WORK.mkdir(parents=True, exist_ok=True)
    out, timing = WORK / f"{command}-{name}", WORK / f"{command}-{name}.seconds"
    if not timing.exists():
        start = time.perf_counter()
        getattr(kaldiadapt, command)(*inputs, out, settings=settings, jobs=JOBS, **options)
        timing.write_text(str(time.perf_counter() - start))
    return out, float(timing.read_text())


def baseline_search(graph: Path) -> Overrides:
    """What stock Kaldi's baselines were measured with."""
    acwt, max_active = (0.0667, 2000) if LIBRI in graph.parents else (0.05, 1000)
    return {"search.acwt": acwt, "search.max_active": max_active, "auto.word_beam_margin": 0}


def decoded(
    exp: Path, data: Path, overrides: Overrides | None = None, *, no_flags: bool = False, **options: Any
) -> Run:
    graph = options.pop("graph", exp / "graph")
    overrides = ({} if no_flags else baseline_search(graph)) | (overrides or {})
    return Run(data, *once("decode", graph, data, overrides=overrides, exp=exp, **options))


def together(runs: list[Run]) -> Run:
    """Of several test sets, as one."""
    folder = WORK / ("together-" + "-".join(run.folder.name + run.folder.parents[1].name for run in runs))
    for name in ("text", "utt2spk", "spk2utt", "feats.scp"):
        write_rows(folder / name, ([line] for run in runs for line in (run.data / name).read_text().splitlines()))
    write_rows(folder / "hyp.txt", ((utt, *words) for run in runs for utt, words in run.hypotheses.items()))
    return Run(folder, folder, sum(run.seconds for run in runs))


def supervised_test_set(task: str) -> Path:
    if task != "kids":
        return {"digits": DIGITS / "data/test", "libri": LIBRI / "data/arctic_test"}[task]
    return subset(KIDS / "data/child_dev", WORK / "kids-last10", lambda utts: utts[-10:])


def supervised(
    task: str,
    count: int,
    method: str,
    overrides: Overrides | None = None,
    *,
    model: str | None = None,
    engine: str = "builtin",
    **options: Any,
) -> Run:
    """Adapt on each speaker's first `count` utterances with their transcripts, and decode other ones."""
    system, source = SHARED / "systems" / task, {"digits": "adapt", "kids": "child_dev", "libri": "arctic_adapt"}[task]
    exp, test = system / "exp" / (model or ("tri3" if task == "libri" else "tri1")), supervised_test_set(task)
    if count == 0:
        return decoded(exp, test)
    data = subset(system / "data" / source, WORK / f"{task}-first{count}", lambda utts: utts[:count])
    adapted, _ = once("adapt", data, system / "data/lang", exp, overrides=overrides, method=method, **options)
    return decoded(exp, test, adapted=adapted, engine=engine)


def _compared(before: Run, after: Run) -> list[str]:
    data = DataDir(before.data)
    return Comparison(
        read_data_text(data.folder), data.speaker_of, [Entry("", run.hypotheses) for run in (before, after)]
    ).row(1)


def change(before: Run, after: Run) -> str:
    """In word error rate, with its paired 95% interval."""
    return f"{after.wer - before.wer:+.1f} ({_compared(before, after)[5]})"


def worse(before: Run, after: Run) -> str:
    """How many speakers got worse."""
    return _compared(before, after)[-1]


def stock_rates(task: str, protocol: str) -> dict[str, dict[int, float]]:
    """{method: {n: word error rate}} of stock Kaldi's tools."""
    rates: dict[str, dict[int, float]] = {}
    with (SHARED / "baselines.tsv").open() as file:
        for row in csv.DictReader(file, delimiter="\t"):
            if (row["task"], row["protocol"]) == (task, protocol):
                rates.setdefault(row["method"], {})[int(row["n"])] = float(row["wer"])
    return rates


def run_parts(*parts: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    by_name = {part.__name__: part for part in parts}
    if not set(sys.argv[1:]) <= set(by_name):
        sys.exit(f"The parts are: {' '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def print_row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def print_head(title: str, names: Iterable[object]) -> None:
    columns = list(names)
    print(f"\n{title}\n")
    print_row(*columns)
    print("|---" * len(columns) + "|")
