"""The passes of `auto`: listen, choose, listen with models that have not heard the speech, repeat while it pays."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.adapted_dir.results import ModelSpec, SpeakerResult, StageResult
from kaldiadapt.adapted_dir.state import SharedState
from kaldiadapt.drivers.auto.choosing import Decision, chosen_models, finding_of, profile_tree_of, speaker_bases
from kaldiadapt.drivers.auto.labelling import Task, best_start, listen
from kaldiadapt.drivers.auto.progress import Speaker
from kaldiadapt.drivers.groups import Group, groups_of
from kaldiadapt.drivers.profile_build import tree_for
from kaldiadapt.errors import KaldiAdaptError, log
from kaldiadapt.methods.auto.chains import TRANSFORM, UNADAPTED_BASIS
from kaldiadapt.methods.auto.selection import select
from kaldiadapt.methods.auto.speaker import build_common_parts
from kaldiadapt.methods.auto.statistics import SpeakerStats
from kaldiadapt.methods.pooled.hierarchy import regtree_sizes
from kaldiadapt.methods.profile.cepstral_model import CepstralModel
from kaldiadapt.methods.profile.search import best_node, rescorer
from kaldiadapt.methods.profile.tree import node_name
from kaldiadapt.methods.report import Report
from kaldiadapt.methods.statistics import summed
from kaldiadapt.model.transforms import identity
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Mapped, Stored, chunks

_FIRST_UNIT_UTTERANCES, _ENOUGH_UNITS = 4, 100  # little speech is cut finer, so that no job waits long for the last
_MOST_UNITS = 64  # for each speaker
_UNIT_FRAMES, _QUICK_UNIT_FRAMES = 2000, 5000  # a unit loads its speaker again, which its searches must outweigh


def enter_cohort(inputs: Inputs, speaker: Speaker, shared: SharedState) -> SpeakerStats:
    """Through a transform into the cohort of the pass before, so that the speakers come to lie in one space."""
    earlier = speaker.choice.load().selection.stats if speaker.choice else None
    bases, folds = speaker_bases(inputs, speaker.key, shared, earlier, None), speaker.sample(inputs)
    (entry,) = bases.transforms(bases.bases[-1], folds, [None])
    assert entry is not None
    return speaker.completed(inputs, bases.statistics(folds, entry, None), None)


def choose(inputs: LabellingInputs, unit: tuple[Speaker, Stored[SpeakerStats] | None], shared: SharedState) -> Decision:
    speaker, own = unit[0], unit[1].load() if unit[1] else None
    folds, tree, node = speaker.sample(inputs), profile_tree_of(inputs, shared), None
    if speaker.choice is not None:
        node = speaker.choice.load().node
    elif tree is not None:
        node = node_name(best_node(tree, rescorer([(fold.feats, fold.states) for fold in folds])).node)
    bases, entry = speaker_bases(inputs, speaker.key, shared, own, node), identity(inputs.system.gmm.dim)
    always_refine = inputs.has_transcripts or bases.enrolment is not None
    chosen = select(bases, folds, own.entry if own else entry, always_refine=always_refine)
    stats = speaker.completed(inputs, chosen.stats, chosen.transform)
    return Decision(speaker.key, speaker.folds, speaker.frames, node, replace(chosen, stats=stats))


def _tasks(task: Task, parts: list[list[str]], size: int) -> list[Task]:
    """Units of about `size` utterances. They end where folds do, since each fold's model takes time to build."""
    size, units = max(size, 1, sum(map(len, parts)) // _MOST_UNITS), [dict[str, int]()]
    for fold, utts in enumerate(parts):
        for piece in chunks(utts, -(-len(utts) // max(len(utts) // size, 1))):
            if len(units[-1]) >= size:
                units.append({})
            units[-1] |= dict.fromkeys(piece, fold)
    return [replace(task, folds=unit) for unit in units]


def _listened(
    runner: Runner[LabellingInputs], name: str, tasks: list[Task], shared: SharedState, notes: dict[str, Notes]
) -> dict[str, Speaker]:
    step, speakers = runner.run(name, listen, tasks, shared), dict[str, Speaker]()
    for task, file, heard in zip(tasks, step.files, step, strict=True):
        one = speakers.get(task.key, Speaker(task.key, choice=task.choice, score=0.0))
        speakers[task.key] = one.with_more(file, heard)
        own = notes.setdefault(task.key, Notes())
        own.take([heard.notes])
        for utt in heard.labels:
            own.skipped.pop(utt, None)
    return speakers


class _Passes:
    """Speakers who learn from one another move in step, and keep one cohort. Any others stop when each has settled."""

    def __init__(self, runner: Runner[LabellingInputs], shared: SharedState) -> None:
        self._runner, self._inputs, self.shared = runner, runner.inputs, shared
        self.notes: dict[str, Notes] = {}
        self.speakers: dict[str, Speaker] = {}
        self._is_cohort_useless = False

    def first(self, groups: list[Group]) -> None:
        tasks, size = [], min(_FIRST_UNIT_UTTERANCES, len(self._inputs.data.speaker_of) // _ENOUGH_UNITS)
        for group, start in zip(groups, self._runner.run("probe", best_start, groups, self.shared), strict=True):
            places = np.array_split(np.arange(len(group.utts)), min(len(group.utts), self._inputs.settings.auto.folds))
            parts = [group.utts[part[0] : part[-1] + 1] for part in places]
            tasks += _tasks(Task(group.key, {}, start=start), parts, size)
        self.speakers = _listened(self._runner, "listen0", tasks, self.shared, self.notes)

    @property
    def active(self) -> list[Speaker]:
        return [one for one in self.speakers.values() if one.frames and not one.is_settled]

    @property
    def is_joint(self) -> bool:
        return not self._inputs.plan.independent and len(self.speakers) > 1 and not self._is_cohort_useless

    def _choose(self, number: int) -> tuple[SharedState, dict[str, Stored[Decision]]]:
        shared, active = self.shared, self.active
        entered: Sequence[Stored[SpeakerStats] | None] = [None] * len(active)
        if self.is_joint:
            step = self._runner.run(f"cohort{number}", enter_cohort, active, shared)
            entered, gmm = step.files, self._inputs.system.gmm
            shared = replace(shared, cohort=summed(own.contribution(gmm) for own in step))
        choices = self._runner.run(f"choose{number}", choose, list(zip(active, entered, strict=True)), shared)
        if self.is_joint and all(one.selection.basis in (UNADAPTED_BASIS, TRANSFORM) for one in choices):
            self._is_cohort_useless = True  # the speakers are like those of training, and need nothing of each other
        return shared, {one.key: file for one, file in zip(active, choices.files, strict=True)}

    def _teams(self) -> list[list[Speaker]]:
        return [self.active] if self.is_joint else [[one] for one in self.active]

    def next(self, number: int, *, is_last: bool) -> None:
        """A choice is kept only if its pass scores better than the one before."""
        chosen_models.cache_clear()  # a lone job runs in this process
        (shared, choices), auto, tasks = self._choose(number), self._inputs.settings.auto, []
        if is_last and (number == 1 or self._inputs.has_transcripts):
            self.shared = shared
            self.speakers |= {key: replace(self.speakers[key], choice=file) for key, file in choices.items()}
            return
        is_near: dict[str, bool] = {}
        for team in self._teams():
            near = sum(one.drift for one in team) <= auto.search_gain * sum(one.frames for one in team)
            is_near |= {one.key: near or is_last for one in team}
        for one in self.active:
            is_quick = is_near[one.key] or self._inputs.has_transcripts
            folds = one.folds
            if self._inputs.has_transcripts:  # a right text may fit only the adapted model
                for utt in sorted(self.notes[one.key].skipped):
                    if len(folds) < auto.folds:
                        folds.append([])
                    min(folds, key=len).append(utt)
            size = (_QUICK_UNIT_FRAMES if is_quick else _UNIT_FRAMES) * len(one.places) // one.frames
            for task in _tasks(Task(one.key, {}, choices[one.key]), folds, size):
                tasks.append(replace(task, earlier=one.files_of(list(task.folds))) if is_near[one.key] else task)
        after = _listened(self._runner, f"listen{number}", tasks, shared, self.notes)
        for team in self._teams():
            gain = sum(after[one.key].score - one.score for one in team) / sum(one.frames for one in team)
            log.debug("Pass %d gains %.3f for %s", number, gain, team[0].key if len(team) == 1 else "all")
            is_kept = gain > 0 or number == 1 or self._inputs.has_transcripts
            # One speaker may still be far off when most have arrived.
            has_arrived = all(after[one.key].score - one.score <= auto.min_gain * one.frames for one in team)
            is_settled = (has_arrived or not is_kept) and not self._inputs.has_transcripts
            self.shared = shared if is_kept else self.shared
            for one in team:
                drift = one.drift + after[one.key].score - one.score if is_near[one.key] else 0.0
                self.speakers[one.key] = replace(after[one.key] if is_kept else one, drift=drift, is_settled=is_settled)

    def finding(self, speaker: Speaker) -> SpeakerResult:
        inputs, key = self._inputs, speaker.key
        finding = SpeakerResult(key, Report(frames=0), {key: ModelSpec(unchanged=True)})
        if speaker.choice is not None:
            finding = finding_of(speaker.choice.load(), inputs.system.gmm.num_gauss, by_fold=not inputs.has_transcripts)
        outcomes, symbols = (pair for file in speaker.heard for pair in file.load().outcomes.items()), inputs.lang.words
        said = {utt: [symbols[word] for word in outcome.path.words.tolist()] for utt, outcome in outcomes}
        words = Counter(word for line in said.values() for word in line)
        if inputs.paths.adapted:
            words.update(opened(inputs, inputs.paths.adapted).words.by_key.get(key, {}))
        if inputs.has_transcripts and inputs.lang.unknown_id:
            del words[symbols[inputs.lang.unknown_id]]
        guesses = {} if inputs.has_transcripts else said
        return replace(finding, notes=self.notes[key], words=dict(words), recognised=guesses)


def _cepstral_model(runner: Runner, notes: Notes) -> CepstralModel | None:
    try:
        return tree_for(runner, notes).cepstral
    except KaldiAdaptError as reason:
        if runner.inputs.paths.profile_tree or runner.inputs.paths.train:
            raise
        log.warning("auto goes on without a profile tree, which helps under a large mismatch. %s", reason)
        return None


def adapt_automatically(runner: Runner[LabellingInputs], method: str, notes: Notes) -> StageResult:
    inputs, auto = runner.inputs, runner.inputs.settings.auto
    shared = SharedState.with_trees(inputs.system, regtree_sizes(inputs.settings.hierarchy))
    passes = _Passes(runner, replace(shared, cepstral=_cepstral_model(runner, notes)))
    passes.first(groups_of(inputs))
    first = Mapped([file for one in passes.speakers.values() for file in one.heard], Stored.load)
    if passes.is_joint:
        log.info(
            "Each speaker's prior is learned from the %d others; --independent keeps them apart",
            len(passes.speakers) - 1,
        )
    build_common_parts(inputs.system, inputs.settings)
    count = auto.iterations if inputs.has_transcripts else auto.passes
    for number in range(1, count + 1):
        if passes.active:
            passes.next(number, is_last=number == count)
    chosen_models.cache_clear()
    if tree := profile_tree_of(inputs, passes.shared):
        tree.model.cache_clear()  # the last pass needs the room
    return StageResult(
        method, "models", Mapped(list(passes.speakers.values()), passes.finding), passes.shared, first_pass=first
    )
