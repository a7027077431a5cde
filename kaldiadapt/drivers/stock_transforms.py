"""trans.N as stock scripts take it: for every speaker, a transform of the system's features into final.mdl."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldiadapt.adapted_dir.models import models_of
from kaldiadapt.arrays import Array
from kaldiadapt.drivers.last_pass import PassResults
from kaldiadapt.io.job_files import JobFiles
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.methods.fmllr.single import block_size, collect_global, map_transform
from kaldiadapt.methods.statistics import summed
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.transforms import identity
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import Labelled, SearchResults, joined
from kaldiadapt.runtime.steps import Stored

_ROUNDS = 3
_ENOUGH_FRAMES = 30_000  # more would not change a transform
_STRETCH_FRAMES = 20_000


@dataclass(frozen=True)
class AlignedSpeaker:
    name: str
    files: dict[str, Stored[SearchResults]]  # by utterance

    def stretches(self, inputs: Inputs) -> Iterator[tuple[Array, Posteriors]]:
        load = functools.lru_cache(1)(Stored.load)
        paths = ((utt, load(file).outcomes[utt].path) for utt, file in self.files.items())
        speeches = (
            Labelled(u, inputs.data.features(u, inputs.system), Posteriors.from_alignment(p.alignment))
            for u, p in paths
        )
        return joined(speeches, _STRETCH_FRAMES)


def aligned_speakers(inputs: Inputs, outcomes: PassResults) -> list[AlignedSpeaker]:
    files, speakers = outcomes.file_of, inputs.data.utterances_of.items()
    return [AlignedSpeaker(name, {utt: files[utt] for utt in utts if utt in files}) for name, utts in speakers]


def own_or_estimate(inputs: Inputs, speaker: AlignedSpeaker, adapted: Path | None) -> Array:
    """The speaker's own if it is such a transform. Else one under a prior, which is safe for any amount of speech."""
    system, settings = inputs.system, inputs.settings.fmllr
    if (own := models_of(inputs, adapted).plain_transform(speaker.name)) is not None:
        return own
    stretches = list(itertools.islice(speaker.stretches(inputs), -(-_ENOUGH_FRAMES // _STRETCH_FRAMES)))
    model, transform = system.unadapted, identity(system.gmm.dim)
    for _ in range(_ROUNDS if stretches and settings.form != "unchanged" else 0):
        posteriors = ((feats, model.gaussian_posteriors(feats, states)[0]) for feats, states in stretches)
        stats = summed(
            collect_global(system, feats, gaussians, settings.silence_weight) for feats, gaussians in posteriors
        )
        transform = map_transform(system, stats[0], settings, block=block_size(settings.form, system))
        model = system.with_transform(transform)
    return transform


def write_transforms(files: JobFiles, speakers: Iterable[str], transforms: Iterable[Array]) -> None:
    files.write("trans.{}", zip(speakers, map(encode_matrix, transforms), strict=True), by_speaker=True)


def write_stock_transforms(runner: Runner, outcomes: PassResults, adapted: Path | None, files: JobFiles) -> None:
    step = runner.run("transforms", own_or_estimate, aligned_speakers(runner.inputs, outcomes), adapted)
    write_transforms(files, runner.inputs.data.utterances_of, step)
