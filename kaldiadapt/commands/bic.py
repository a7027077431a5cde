"""The bic command: choose each pdf's size, then retrain."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldiadapt.adapted_dir.reader import MANIFEST, Adaptation
from kaldiadapt.arrays import Array
from kaldiadapt.drivers.alignment import with_alignments
from kaldiadapt.drivers.command import running
from kaldiadapt.drivers.stock_transforms import write_transforms
from kaldiadapt.errors import KaldiAdaptError, bad_input, log, require_choice
from kaldiadapt.io.job_files import JobFiles
from kaldiadapt.io.labels import label_files
from kaldiadapt.io.models import emit_model
from kaldiadapt.io.text import write_rows
from kaldiadapt.io.tokens import encode
from kaldiadapt.methods.bic.allocation import gaussian_cost, sizes_at, sizes_by_occupancy, sizes_for_budget
from kaldiadapt.mfa.conversion import write_model_archive
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import identity
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import PathArg, Paths, Plan, Request, needed, speaker_rule
from kaldiadapt.runtime.steps import chunks
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.runtime.unused_settings import warn_of_unused
from kaldiadapt.settings import RULES, Settings
from kaldiadapt.training.ladders import Ladders, build_ladders, read_alignments
from kaldiadapt.training.rounds import UNIT_UTTERANCES, Training
from kaldiadapt.training.sweep import Sweep, held_out_utterances

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}


def _parse_size(text: str | int) -> int:
    match = re.fullmatch(r"\s*(\d+(?:\.\d*)?)\s*([kmg]i?)?b?\s*", str(text).lower())
    if match is None:
        raise KaldiAdaptError(f"--max-size: expected a size, found '{text}'. Write it like 500KB or 2MiB.")
    return int(float(match[1]) * _UNITS[match[2] or ""])


def _file_size(system: System) -> tuple[int, int]:
    """Of final.mdl: the bytes that do not depend on the Gaussians, and those of each one."""
    each = 4 * (2 * system.gmm.dim + 2)
    return len(encode(AcousticModel(system.transitions, system.gmm), emit_model)) - each * system.gmm.num_gauss, each


def _require_possible(system: System, budgets: Sequence[int], limits: Array) -> None:
    (fixed, each), low, high = _file_size(system), len(limits), int(limits.sum())
    for budget in budgets:
        if not low <= budget <= high:
            raise KaldiAdaptError(
                f"{system.name}: a budget of {max(budget, 0)} Gaussians cannot be met. Choose from {low} to {high} "
                f"({fixed + each * low} to {fixed + each * high} bytes), or change bic.max_components."
            )


def _allocate(
    inputs: Inputs, ladders: Ladders, rule: str, penalty: float | None, budget: int | None
) -> tuple[Array, float | None]:
    """Each pdf's size, and lambda where the rule has one."""
    costs = gaussian_cost(ladders.frames, inputs.system.gmm.dim)
    if rule == "cv":
        costs = np.full_like(costs, costs.mean())  # held-out likelihood has paid for overfitting already
    if budget is None:
        assert penalty is not None
        return sizes_at(ladders.loglikes, costs, penalty), penalty
    if rule in ("bic", "cv"):
        return sizes_for_budget(ladders.loglikes, costs, budget)
    power = inputs.settings.bic.power if rule == "power" else 0
    return sizes_by_occupancy(ladders.frames, ladders.limits, power, budget), None


def _write_sizes(inputs: Inputs, folder: Path, frames: Array, sizes: Array) -> None:
    system = inputs.system
    phones, states = system.transitions.pdf_owners.T.tolist()
    names = [re.sub("_[BEIS]$", "", inputs.lang.phones.get(phone, str(phone))) for phone in phones]
    rows = zip(range(len(sizes)), names, states, frames, system.gmm.sizes, sizes, strict=True)
    write_rows(folder / "sizes.tsv", [("pdf", "phone", "state", "frames", "before", "gaussians"), *rows], "\t")


def _copy_transforms(inputs: Inputs, folder: Path) -> None:
    """A speaker without one was trained on as they are."""
    known, speakers = inputs.training_transforms, inputs.data.utterances_of
    if known.files:
        found = (known.get(speaker, utts[0]) for speaker, utts in speakers.items())
        transforms = (identity(inputs.system.gmm.dim) if one is None else one for one in found)
        write_transforms(JobFiles(folder, inputs.data.speaker_of), speakers, transforms)


def _with_base(paths: Paths) -> Paths:
    """EXP may be a result for a corpus that is no exp dir itself."""
    exp = needed(paths.exp)
    if (exp / "final.mdl").exists() or not (exp / MANIFEST).exists():
        return paths
    if (result := Adaptation(exp)).per != "corpus":
        raise bad_input(exp, f"holds a model for each {result.per}, and bic resizes one", "Adapt with --per corpus")
    return replace(paths, exp=exp / "base", adapted=exp)


def bic(
    data: PathArg,
    lang: PathArg,
    exp: PathArg,
    out: PathArg,
    *,
    num_gauss: int | None = None,
    max_size: str | int | None = None,
    penalty: float | None = None,
    sweep: Sequence[int] | None = None,
    rule: str = "bic",
    dev: PathArg | None = None,
    graph: PathArg | None = None,
    settings: Settings | None = None,
    jobs: Jobs | None = None,
    speakers: str | int | None = None,
) -> Result:
    """Choose each pdf's number of Gaussians, retrain on `data`, and write an exp dir.

    Args:
        data: A Kaldi data dir, a folder of sound files with transcripts, or lhotse cuts.
        lang: The model's lang dir, or a pronunciation dictionary.
        exp: An exp dir, an MFA model archive, or a result for a corpus. Without alignments, `data` is aligned first.
        out: The output folder.
        num_gauss: The budget. The default is the model's own size, as far as the data support it.
        max_size: The budget as the size of final.mdl, such as "500KB".
        penalty: The weight lambda of the BIC penalty, in place of a budget.
        sweep: Budgets to try. The best is kept.
        rule: "bic", or "cv", "power" or "uniform" to compare with.
        dev: Data on which a sweep is judged. By default some of `data` is held out.
        graph: With `dev`, judge by word error rate.
        settings: From `load_settings`.
        jobs: How to run.
        speakers: "find" groups the utterances by voice. For sound files also the number of characters of a name
            that are its speaker, or "prosodylab".

    Returns:
        The folder, and the utterances that were skipped.
    """
    require_choice("--rule", rule, RULES)
    if sum(value is not None for value in (num_gauss, max_size, penalty, sweep)) > 1:
        raise KaldiAdaptError("--num-gauss, --max-size, --lambda and --sweep exclude each other. Give one.")
    if penalty is not None and (rule not in ("bic", "cv") or not 0 <= penalty < np.inf):
        raise KaldiAdaptError("--lambda takes a number of 0 or more, with --rule bic or cv. Correct it.")
    if (graph is not None and dev is None) or (dev is not None and not sweep):
        raise KaldiAdaptError("--dev serves --sweep, and --graph serves --dev. Add what is missing.")
    size_limit = None if max_size is None else _parse_size(max_size)
    paths = _with_base(Paths.checked(data=data, lang=lang, exp=exp, dev=dev, graph=graph))
    request = Request(paths, settings or Settings(), Plan(speakers=speaker_rule(speakers)))
    warn_of_unused(request, ["bic", "align", "boundaries", "text", "fmllr", *["search"] * bool(graph)])
    options: dict[str, Any] = {
        "num_gauss": num_gauss,
        "max_size": size_limit,
        "penalty": penalty,
        "sweep": sweep,
        "rule": rule,
    }
    with running("bic", Transcribed, request, out, jobs, **options) as runner:
        if paths.adapted or not label_files(runner.inputs.exp):
            runner = with_alignments(runner)
        inputs, folder, notes = runner.inputs, runner.out.staging, Notes()
        system, own = inputs.system, inputs.settings.bic
        inputs.training_labels.require_some_of(inputs.data)
        if own.realign_every:
            inputs.open_now("aligner", "text")
        if size_limit is not None:
            fixed, each = _file_size(system)
            num_gauss = (size_limit - fixed) // each
        budgets = sorted(set(sweep or [system.gmm.num_gauss if num_gauss is None else num_gauss]))
        held_out = held_out_utterances(inputs) if sweep else set()
        units = chunks([utt for utt in inputs.data.speaker_of if utt not in held_out], UNIT_UTTERANCES)
        alignments = runner.run("alignments", read_alignments, units)
        notes.take(part.notes for part in alignments)
        notes.account_for(inputs.data)
        is_default = num_gauss is None and penalty is None and not sweep
        if penalty is None and not is_default:  # before the long work, as far as it can be told
            _require_possible(system, budgets, np.full(system.gmm.num_pdfs, own.max_components))
        ladders = build_ladders(runner, alignments, rule)
        if is_default and budgets[0] > (most := int(ladders.limits.sum())):
            log.info("The data support only %d Gaussians, at bic.min_frames for each", most)
            budgets = [most]
        if penalty is None:
            _require_possible(system, budgets, ladders.limits)
        trials = Sweep(runner, notes, held_out) if sweep else None
        for budget in budgets if penalty is None else [None]:
            sizes, found_penalty = _allocate(inputs, ladders, rule, penalty, budget)
            log.info(
                "Training %d Gaussians%s", sizes.sum(), "" if found_penalty is None else f", lambda {found_penalty:.3f}"
            )
            gmm = ladders.mixtures(sizes)
            start = replace(system, gmm=gmm, unadapted_gmm=gmm if system.is_sat else None)
            training = Training(runner, start, alignments)
            for index in range(own.iterations):
                realign = index > 0 and own.realign_every > 0 and index % own.realign_every == 0
                training.iterate(f"train{sizes.sum()}-{index + 1}", realign=realign)
            if graph is not None:
                training.discriminate()
            if trials is not None:
                trials.judge(training, found_penalty)
        if trials is not None:
            training = trials.finish()
        if graph is None:  # a sweep by likelihood must judge models that were trained for it
            training.discriminate()
        inputs.copy_structure(folder)
        training.write(folder, notes)
        _copy_transforms(inputs, folder)
        write_model_archive(runner, folder)
        _write_sizes(inputs, folder, ladders.frames, training.system.gmm.sizes)
        return notes.publish(runner.out)
