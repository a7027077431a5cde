"""--speakers find: new speaker tables for a data dir whose own cannot be trusted."""

import shutil
import zlib
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.errors import log
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.datadir import group_by_value
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import write_rows
from kaldiadapt.methods.voices import SoundClasses, find_voices
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Opened, Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import chunks

_UNIT_UTTERANCES = 500
_FEWEST_UTTERANCES = 20  # for the suggestion
_SHORT_FRAMES = 100


@dataclass(frozen=True, eq=False)
class Described:
    utts: list[str]
    checksums: list[int]  # of their features
    sums: Array
    cmvn: Array


@cached_on_first_argument(1)
def _classes(inputs: Inputs) -> SoundClasses:
    return SoundClasses.of(inputs.system)


def describe(inputs: Inputs, utts: list[str]) -> Described | None:
    rows = []
    for utt in utts:
        with Notes().trying(utt):  # the pass itself reports it
            stored = inputs.data.stored(utt, inputs.stored_dim).astype(np.float32)
            cmvn = cmvn_stats(stored)
            sums = _classes(inputs).sums(inputs.system.pipeline(stored, cmvn), stored)
            rows.append((utt, zlib.crc32(stored.tobytes()), sums, cmvn))
    if not rows:
        return None
    names, checksums, all_sums, all_cmvn = zip(*rows, strict=True)
    return Described(list(names), list(checksums), np.array(all_sums), np.array(all_cmvn))


def with_found_speakers(runner: Runner[Opened]) -> Runner[Opened]:
    """Utterances are taken in the order of their checksums, so that neither ids nor their order can matter.

    A group is named after its members, and so is never taken for another run's.
    """
    inputs, folder = runner.inputs, runner.out.work / "speakers"
    _classes(inputs)
    step = runner.run("voices", describe, chunks(list(inputs.data.speaker_of), _UNIT_UTTERANCES))
    if not (parts := list(filter(None, step))):
        return runner
    checksums = np.concatenate([part.checksums for part in parts])
    order, utts = np.argsort(checksums, kind="stable"), [utt for part in parts for utt in part.utts]
    sums = np.concatenate([part.sums for part in parts])[order]
    groups = find_voices(sums)
    marks = np.bincount(groups, checksums[order]).astype(np.int64) % 16**6
    names = [f"voice{number + 1:0{len(str(len(marks)))}d}-{mark:06x}" for number, mark in enumerate(marks)]
    cmvn = np.zeros((len(names), *parts[0].cmvn.shape[1:]))
    np.add.at(cmvn, groups, np.concatenate([part.cmvn for part in parts])[order])
    speaker_of = dict.fromkeys(inputs.data.speaker_of, names[0])  # for those without usable features
    speaker_of |= {utts[place]: names[group] for place, group in zip(order, groups, strict=True)}
    write_rows(folder / "utt2spk", speaker_of.items())
    write_rows(folder / "spk2utt", ((name, *own) for name, own in group_by_value(speaker_of).items()))
    offsets = write_archive(
        folder / "cmvn.ark", zip(names, (encode_matrix(one, double=True) for one in cmvn), strict=True)
    )
    for name in ("utt2spk", "spk2utt", "cmvn.ark"):
        shutil.copyfile(folder / name, runner.out.staging / name)
    write_rows(folder / "cmvn.scp", ((name, f"{folder / 'cmvn.ark'}:{at}") for name, at in offsets.items()))
    log.info("The %d utterances fall into %d voices; %s lists them", len(utts), len(names), runner.out.path / "utt2spk")
    if np.median(sums[..., -1].sum(axis=(1, 2))) < _SHORT_FRAMES:
        log.warning("Most utterances are under a second long, so the groups may follow words rather than voices")
    request = replace(inputs.request, paths=replace(inputs.paths, speakers=folder))
    return runner.for_stage(type(inputs)(request), runner.out)


def suggest_finding(inputs: Inputs) -> None:
    """Where the labels look like none at all."""
    sizes, plan = Counter(inputs.data.speaker_of.values()), inputs.plan
    if plan.is_drop_in or plan.per != "speaker" or not plan.method or sizes.total() < _FEWEST_UTTERANCES:
        return
    if len(sizes) > 0.9 * sizes.total():
        log.warning("Nearly every utterance is its own speaker. If people speak more than once, add --speakers find")
    elif len(sizes) == 1:
        log.info("All utterances have one speaker. If they are of several people, add --speakers find")
