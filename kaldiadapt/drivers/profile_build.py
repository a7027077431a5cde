"""Building a profile tree from a system, its MFCC settings and, if given, its training features."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kaldiadapt.adapted_dir.models import start_at
from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.arrays import Array, with_ones
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.errors import bad_input
from kaldiadapt.features.mfcc import MAX_PITCH_COLUMNS, MfccOptions
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.mfcc_conf import read_mfcc_config
from kaldiadapt.io.tokens import read_object
from kaldiadapt.methods.profile.cepstral_model import CepstralModel, detail_basis, from_model, kept_columns, with_detail
from kaldiadapt.methods.profile.tree import ProfileTree
from kaldiadapt.methods.statistics import Moments, Statistics, added, summed
from kaldiadapt.methods.table import METHODS
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import chunks, evenly

_NEEDS_TRAINING = "Give its training data with --train"


def _mfcc(inputs: Inputs) -> MfccOptions:
    path, system = inputs.mfcc_config, inputs.system
    mfcc, stored_dim = read_mfcc_config(path), system.pipeline.stored_dim(system.gmm.dim)
    if not 0 <= stored_dim - mfcc.num_ceps <= MAX_PITCH_COLUMNS:
        fault = f"expected {stored_dim} cepstra for this model, or a few less and pitch, found {mfcc.num_ceps}"
        raise bad_input(path, fault, "Name the model's own settings with --mfcc-config")
    return mfcc


def _covariance_of_data(inputs: Inputs) -> Array:
    """Of spliced frames. It serves only to guess what LDA has dropped, for which any speech will do."""
    pipeline, parts = inputs.system.pipeline, []
    for utt in evenly(list(inputs.data.speaker_of), 50) if inputs.paths.data and not inputs.plan.independent else ():
        with Notes().trying(utt):  # the pass itself reports it
            feats = inputs.data.stored(utt, inputs.stored_dim)[:1000].astype(np.float32)
            parts.append(pipeline.stack(feats - feats.mean(axis=0)))
    if sum(map(len, parts)) < 2 * pipeline.num_blocks * inputs.stored_dim:
        raise bad_input(inputs.system.name, "has LDA and no usable full.mat, so cepstra are unknown", _NEEDS_TRAINING)
    covariance = np.cov(np.concatenate(parts).T)
    return covariance + 1e-4 * np.diag(covariance.diagonal() + 1e-6)


def _without_training(inputs: Inputs, mfcc: MfccOptions) -> CepstralModel:
    system, exp, covariance = inputs.system, inputs.exp, None
    if system.pipeline.norm_vars:
        raise bad_input(exp, "normalises variances, so the model does not tell its cepstra's scale", _NEEDS_TRAINING)
    if system.pipeline.matrix is not None:
        size = system.pipeline.num_blocks * system.pipeline.stored_dim(system.gmm.dim)
        full = read_object(exp / "full.mat", parse_matrix).astype(np.float64) if (exp / "full.mat").exists() else None
        if full is None or full.shape != (size, size) or np.linalg.matrix_rank(np.nan_to_num(full)) < size:
            covariance = _covariance_of_data(inputs)
        else:
            covariance = np.linalg.inv(full.T @ full)  # LDA whitens the spread within classes
    return from_model(system, mfcc, covariance, np.ones(system.pipeline.stored_dim(system.gmm.dim)))


def _training(inputs: Inputs, utts: list[str], dim: int, notes: Notes) -> Iterator[tuple[Array, Array, Posteriors]]:
    """Each utterance's stored features, its speaker's CMVN statistics, and its states."""
    data = inputs.train
    for utt in utts:
        with notes.trying(utt):
            feats = data.stored(utt, dim).astype(np.float32)
            yield feats, data.cmvn(data.speaker_of[utt], dim), inputs.training_states(utt, len(feats))


@dataclass(eq=False)
class Spread(Statistics):
    scatter: Array  # of the stacked frames, each with a 1 appended
    variances: Array  # of each speaker's stored features, times that speaker's frames


def scatter(inputs: Inputs, utts: list[str], dim: int) -> tuple[Notes, Spread | None]:
    pipeline, notes, stats = inputs.system.pipeline, Notes(), None
    for feats, cmvn, _ in _training(inputs, utts, dim, notes):
        stacked = with_ones(pipeline.stack(pipeline.normalise(feats, cmvn))).astype(np.float64)
        variances = cmvn[1, :-1] / cmvn[0, -1] - (cmvn[0, :-1] / cmvn[0, -1]) ** 2
        stats = added(stats, Spread(stacked.T @ stacked, len(feats) * variances))
    return notes, stats


def detail(inputs: Inputs, utts: list[str], dim: int, columns: list[int], basis: Array) -> Moments | None:
    system, pipeline, stats = inputs.system, inputs.system.pipeline, None
    for feats, cmvn, states in _training(inputs, utts, dim, Notes()):
        own = pipeline(feats[:, columns], cmvn[:, [*columns, -1]])
        rest = pipeline.stack(pipeline.normalise(feats, cmvn)) @ basis.T
        gaussians, _ = system.unadapted.gaussian_posteriors(own, states)
        stats = added(stats, Moments.of(rest, gaussians, system.gmm.num_gauss))
    return stats


def _with_training(runner: Runner, mfcc: MfccOptions, notes: Notes) -> CepstralModel:
    system, data = runner.inputs.system, runner.inputs.train
    runner.inputs.training_labels.require_some_of(data)
    stored_dim = system.pipeline.stored_dim(system.gmm.dim)
    dim = next(filter(None, (data.feats[utt].shape[1] for utt in data.feats.locations)), 0)
    if not stored_dim <= dim <= stored_dim + mfcc.num_mel_bins - mfcc.num_ceps:
        fault = f"expected the model's {stored_dim} dimensions or some more cepstra, found {dim}"
        raise bad_input(data.feats.scp, fault, "Compute them with the same settings, --num-ceps aside")
    units = chunks(list(data.speaker_of), 200)
    step = runner.run("scatter", scatter, units, dim=dim)
    notes.take(part for part, _ in step)
    stats = summed(part for _, part in step)
    moments = stats.scatter / stats.scatter[-1, -1]
    scales = np.sqrt(stats.variances / stats.scatter[-1, -1]) if system.pipeline.norm_vars else np.ones(dim)
    covariance = moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1])
    model, basis = detail_basis(system, mfcc, covariance, np.maximum(scales, 1e-5))
    columns = kept_columns(mfcc, stored_dim, dim).tolist()
    return with_detail(model, summed(runner.run("detail", detail, units, dim, columns, basis.astype(np.float32))))


@cached_on_first_argument(1)
def tree_over(inputs: Inputs, cepstral: CepstralModel, start: str | None) -> ProfileTree:
    """Over the system's Gaussians, or those of this model in --adapted."""
    return ProfileTree(start_at(inputs, start).system, cepstral, inputs.settings.profile)


def tree_for(runner: Runner, notes: Notes) -> ProfileTree:
    """The stored tree if one was named, else a new one. Its root is built here, so that forked jobs share it."""
    inputs = runner.inputs
    if inputs.paths.profile_tree:
        stored = opened(inputs, inputs.paths.profile_tree)
        if METHODS[stored.method].driver != "profile":
            raise bad_input(stored.folder, f"expected a profile tree, found '{stored.method}'", "Run profile-tree")
        cepstral = stored.profile_tree(None).cepstral
    elif inputs.paths.train:
        cepstral = _with_training(runner, _mfcc(inputs), notes)
    else:
        cepstral = _without_training(inputs, _mfcc(inputs))
    tree = tree_over(inputs, cepstral, None)
    tree.model(tree.root)
    return tree
