"""The passes of `auto`: label the speech, choose, label it again with held-out models, and repeat while it pays."""

from collections import Counter
from dataclasses import replace

import numpy as np

from kaldiadapt.adapted_dir.models import models_of, start_at, start_key
from kaldiadapt.adapted_dir.results import ModelSpec, SpeakerResult, StageResult
from kaldiadapt.adapted_dir.state import SharedState
from kaldiadapt.drivers.auto.choosing import Chooser, choose, cohort_part, result_of
from kaldiadapt.drivers.auto.labelling import Task, best_start, label_part
from kaldiadapt.drivers.auto.progress import CohortPart, Decision, Progress
from kaldiadapt.drivers.groups import Group, groups_of
from kaldiadapt.drivers.profile_build import tree_for
from kaldiadapt.errors import KaldiAdaptError, log
from kaldiadapt.methods.auto.acoustic_scale import acoustic_scale
from kaldiadapt.methods.auto.speaker import build_common_parts, regtree_sizes_of_auto
from kaldiadapt.methods.profile.cepstral_model import CepstralModel
from kaldiadapt.methods.report import Report
from kaldiadapt.methods.statistics import summed
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Mapped, Stored, chunks, evenly

_FIRST_UNIT_UTTERANCES, _ENOUGH_UNITS = 4, 100  # little speech is cut finer, so that no job waits long for the last
_ALIGNED_UNIT_UTTERANCES = 16
_FEWEST_GROUPS, _LARGEST_GROUP = 16, 12  # of speakers, who are left out of the cohort together
_SAMPLED_SPEAKERS, _REALIGNED_SPEAKERS = 12, 6
_FEW_MOVED = 0.08  # of frames, to another phone; 0.05 on speech that the model fits, and 0.2 over a noisy telephone
_GAIN_DECAY = 3  # a pass gains about so many times as much as the next
_MOST_UNITS = 64  # for each speaker
_UNIT_FRAMES, _QUICK_UNIT_FRAMES = 2000, 5000  # a unit loads its speaker again, which its searches must outweigh
Decisions = dict[str, Stored[Decision]]


def _tasks(task: Task, parts: list[list[str]], size: int) -> list[Task]:
    """Units of about `size` utterances. They end where folds do, since each fold's model takes time to build."""
    size, units = max(size, 1, sum(map(len, parts)) // _MOST_UNITS), [dict[str, int]()]
    for fold, utts in enumerate(parts):
        for piece in chunks(utts, -(-len(utts) // max(len(utts) // size, 1))):
            if len(units[-1]) >= size:
                units.append({})
            units[-1] |= dict.fromkeys(piece, fold)
    return [replace(task, folds=unit) for unit in units]


class _Passes:
    """Speakers who learn from one another move in step, and keep one cohort. Any others stop one by one."""

    def __init__(self, runner: Runner[LabellingInputs], shared: SharedState) -> None:
        self._runner, self._inputs, self.shared = runner, runner.inputs, shared
        self.notes: dict[str, Notes] = {}
        self.speakers: dict[str, Progress] = {}
        self._is_cohort_useless = False
        self._group_size, self._keepers = 1, dict[Stored[CohortPart], str]()
        self.acwt: float | None = None

    @property
    def active(self) -> list[Progress]:
        return [one for one in self.speakers.values() if one.frames and not one.has_converged]

    @property
    def is_joint(self) -> bool:
        return not self._inputs.plan.independent and len(self.speakers) > 1 and not self._is_cohort_useless

    def _teams(self) -> list[list[Progress]]:
        return [self.active] if self.is_joint else [[one] for one in self.active]

    def _label(self, name: str, tasks: list[Task], shared: SharedState) -> dict[str, Progress]:
        step, speakers = self._runner.run(name, label_part, tasks, shared), dict[str, Progress]()
        for task, file, part in zip(tasks, step.files, step, strict=True):
            so_far = speakers.get(task.key, Progress(task.key, decision=task.decision))
            speakers[task.key] = so_far.with_more(file, part)
            notes = self.notes.setdefault(task.key, Notes())
            notes.take([part.notes])
            for utt in part.labels:
                notes.skipped.pop(utt, None)
        return speakers

    def first(self, groups: list[Group]) -> None:
        most = _ALIGNED_UNIT_UTTERANCES if self._inputs.has_transcripts else _FIRST_UNIT_UTTERANCES
        units, size = {}, min(most, len(self._inputs.data.speaker_of) // _ENOUGH_UNITS)
        for group in groups:
            places = np.array_split(np.arange(len(group.utts)), min(len(group.utts), self._inputs.settings.auto.folds))
            parts = [group.utts[part[0] : part[-1] + 1] for part in places]
            units[group.key] = _tasks(Task(group.key, {}), parts, size)
        split = [group for group in groups if len(units[group.key]) > 1]
        for group, start in zip(split, self._runner.run("probe", best_start, split, self.shared), strict=True):
            units[group.key] = [replace(task, start=start) for task in units[group.key]]
        tasks = [task for own in units.values() for task in own]
        self.speakers = self._label("label0", tasks, self.shared)
        self._group_size = min(-(-len(self.active) // _FEWEST_GROUPS), _LARGEST_GROUP)

    def _gather_cohort(self, number: int) -> tuple[SharedState, dict[str, Stored[CohortPart]]]:
        """Each speaker's model leaves out their group. One such model for each speaker would take most of the time."""
        groups = chunks(self.active, self._group_size)
        earlier = (group[0].decision.load().part if group[0].decision else None for group in groups)
        step = self._runner.run(f"cohort{number}", cohort_part, list(zip(groups, earlier, strict=True)), self.shared)
        parts = {one.key: file for group, file in zip(groups, step.files, strict=True) for one in group}
        return replace(self.shared, cohort=summed(part.stats for part in step)), parts

    def _choose(self, name: str, units: list[Chooser], shared: SharedState) -> Decisions:
        step = self._runner.run(name, choose, units, shared)
        return {unit.speaker.key: file for unit, file in zip(units, step.files, strict=True)}

    def _decide(self, number: int) -> tuple[SharedState, Decisions]:
        """Of many speakers, a sample tries every chain. The others try just those that some of the sample chose."""
        shared, parts = self._gather_cohort(number) if self.is_joint else (self.shared, {})
        sample, paths = self.active, self._inputs.paths
        if self.is_joint and paths.earlier is None:
            sample = evenly(sample, _SAMPLED_SPEAKERS)
            worst = min(one.fit for one in sample)  # whoever fits worse may need a chain that none of them does
            sample = [one for one in self.active if one in sample or one.fit < worst]
        decisions = self._choose(f"choose{number}", [Chooser(one, parts.get(one.key)) for one in sample], shared)
        chains = tuple(dict.fromkeys(file.load().selection.chain for file in decisions.values()))
        if rest := [Chooser(one, parts[one.key], chains) for one in self.active if one.key not in decisions]:
            decisions |= self._choose(f"follow{number}", rest, shared)
        if self.is_joint and not any(chain.has_cohort or chain.source == "profile" for chain in chains):
            # The speakers are like those of training, and go on one by one. Any whose pass is dropped goes back to a
            # decision that may rest on the earlier cohort, so that one stays.
            self._is_cohort_useless, shared = True, self.shared
        return shared, decisions

    def _near_speakers(self) -> set[str]:
        """Those who have gained so little since the last search of the whole graph that its lattices still serve."""
        most = self._inputs.settings.auto.search_gain
        teams = (
            team for team in self._teams() if sum(one.drift for one in team) <= most * sum(one.frames for one in team)
        )
        return {one.key for team in teams for one in team}

    def _schedule(self, speaker: Progress, decision: Stored[Decision], is_near: bool) -> list[Task]:
        inputs, folds = self._inputs, speaker.folds
        if inputs.has_transcripts:  # a right text may fit only the adapted model
            for utt in sorted(self.notes[speaker.key].skipped):
                if len(folds) < inputs.settings.auto.folds:
                    folds.append([])
                min(folds, key=len).append(utt)
        frames = _QUICK_UNIT_FRAMES if is_near or inputs.has_transcripts else _UNIT_FRAMES
        tasks = _tasks(Task(speaker.key, {}, decision), folds, frames * len(speaker.places) // speaker.frames)
        return [replace(task, earlier=speaker.files_of(list(task.folds))) for task in tasks] if is_near else tasks

    def _keep_or_drop(self, team: list[Progress], after: dict[str, Progress], near: set[str], number: int) -> bool:
        """Without transcripts, a later pass is kept only if it scores better than the one before."""
        gains = {one.key: after[one.key].gain_over(one) for one in team}
        is_supervised, least = self._inputs.has_transcripts, self._inputs.settings.auto.min_gain
        is_kept = sum(gains.values()) > 0 or number == 1 or is_supervised
        # One speaker may still be far off when most have arrived.
        has_converged = not is_supervised and (not is_kept or all(gains[one.key] <= least * one.frames for one in team))
        for one in team:
            new = after[one.key] if after[one.key].frames else replace(one, decision=after[one.key].decision)
            drift = one.drift + gains[one.key] if one.key in near else 0.0
            self.speakers[one.key] = replace(
                new if is_kept else one, drift=drift, gain=gains[one.key], has_converged=has_converged
            )
        return is_kept

    def _choose_acwt(self, speakers: dict[str, Progress]) -> None:
        inputs = self._inputs
        if inputs.has_transcripts or inputs.plan.independent or not inputs.search.is_acwt_free:
            return
        is_speech, total, frames = ~inputs.system.is_silent_pdf[inputs.system.transitions.pdf_of_id], 0.0, 0
        for labels in (one for own in speakers.values() for file in own.files for one in file.load().labels.values()):
            weights = labels.states.weights[is_speech[labels.states.ids]]
            total, frames = total + float(weights.sum()), frames + len(weights)
        if inputs.decoder.keeps_lattices:
            self.acwt = acoustic_scale(total, frames, inputs.search.acwt)

    def _end_with(self, shared: SharedState, decisions: Decisions) -> None:
        self.shared = shared
        self.speakers |= {
            key: replace(self.speakers[key], decision=file, has_converged=True) for key, file in decisions.items()
        }

    def _end_nearly_converged(self, shared: SharedState, decisions: Decisions) -> None:
        """Gains fall quickly, so after a small one, a search with the new models would only confirm convergence."""
        most = _GAIN_DECAY * self._inputs.settings.auto.min_gain
        for team in () if self._inputs.has_transcripts else self._teams():
            if all(one.gain <= most * one.frames for one in team):
                self._end_with(shared, {one.key: decisions[one.key] for one in team})

    def next(self, number: int, *, is_last: bool) -> None:
        inputs, (shared, decisions) = self._inputs, self._decide(number)
        if is_last and (number == 1 or inputs.has_transcripts):  # a further pass would change nothing
            self._end_with(shared, decisions)
            return
        self._end_nearly_converged(shared, decisions)
        near, after = set(decisions) if is_last else self._near_speakers(), dict[str, Progress]()

        def relabel(name: str, speakers: list[Progress]) -> dict[str, Progress]:
            tasks = [task for one in speakers for task in self._schedule(one, decisions[one.key], one.key in near)]
            return self._label(f"{name}{number}", tasks, shared)

        if inputs.has_transcripts and inputs.holds_out and not inputs.plan.independent:
            # The result is boundaries. If realigning a few speakers hardly moves theirs, neither would learning again.
            sample = evenly(self.active, _REALIGNED_SPEAKERS)
            after = relabel("trial", sample)
            moved = sum(after[one.key].frames_moved(one, inputs.system.transitions.phone_of_id) for one in sample)
            if moved < _FEW_MOVED * sum(one.frames for one in after.values()):
                self._end_with(shared, decisions)
                return
        after |= relabel("label", [one for one in self.active if one.key not in after])
        if number == 1:
            self._choose_acwt(after)
        for team in self._teams():
            if self._keep_or_drop(team, after, near, number):
                self.shared = shared

    def result(self, speaker: Progress) -> SpeakerResult:
        inputs, key = self._inputs, speaker.key
        if speaker.decision is not None:
            decision, keeper = speaker.decision.load(), None
            if decision.part is not None and decision.selection.chain.has_cohort and self._group_size > 1:
                keeper = self._keepers.setdefault(decision.part, key)
            result = result_of(inputs, decision, keeper)
        else:
            start = start_key(inputs, key)
            spec, transforms = ModelSpec(unchanged=True, start=start), start_at(inputs, start).model.transforms
            result = SpeakerResult(key, Report(frames=0), {key: spec}, transforms=transforms)
        words, recognised = self._words(speaker)
        return replace(result, notes=self.notes[key], words=words, recognised=recognised)

    def _words(self, speaker: Progress) -> tuple[dict[str, int], dict[str, list[str]]]:
        """How often the speaker said each, and without transcripts those of each utterance."""
        inputs, key, symbols = self._inputs, speaker.key, self._inputs.lang.words
        said = {utt: [symbols[word] for word in line] for utt, line in speaker.words.items()}
        words = Counter(word for line in said.values() for word in line)
        if inputs.paths.earlier:
            words.update(models_of(inputs, inputs.paths.earlier).source.words.by_key.get(key, {}))
        if inputs.has_transcripts and inputs.lang.unknown_id:
            del words[symbols[inputs.lang.unknown_id]]
        return dict(words), {} if inputs.has_transcripts else said


def _cepstral_model(runner: Runner, notes: Notes) -> CepstralModel | None:
    try:
        return tree_for(runner, notes).cepstral
    except KaldiAdaptError as reason:
        if runner.inputs.paths.profile_tree or runner.inputs.paths.train:
            raise
        say = log.info if runner.inputs.paths.archive else log.warning  # an MFA model never has what is missing
        say("auto goes on without a profile tree, which helps under a large mismatch. %s", reason)
        return None


def adapt_automatically(runner: Runner[LabellingInputs], notes: Notes) -> StageResult:
    inputs, auto = runner.inputs, runner.inputs.settings.auto
    shared = SharedState.with_trees(inputs.system, regtree_sizes_of_auto(inputs.settings))
    passes = _Passes(runner, replace(shared, cepstral=_cepstral_model(runner, notes)))
    passes.first(groups_of(inputs))
    first = Mapped([file for one in passes.speakers.values() for file in one.files], Stored.load)
    if passes.is_joint:
        others = len(passes.speakers) - 1
        log.info("Each speaker's prior is learned from the %d others; --independent keeps them apart", others)
    build_common_parts(inputs.system, inputs.settings)
    count = auto.iterations if inputs.has_transcripts else auto.passes
    for number in range(1, count + 1):
        if passes.active:
            passes.next(number, is_last=number == count)
    results = Mapped(list(passes.speakers.values()), passes.result)
    return StageResult("auto", "models", results, passes.shared, first_pass=first, acwt=passes.acwt)
