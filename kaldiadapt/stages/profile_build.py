"""Building a profile tree from a system, its MFCC settings and, if given, its training features."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array, with_ones
from kaldiadapt.errors import bad_input
from kaldiadapt.features.mfcc import MfccOptions
from kaldiadapt.io.bundles import Bundle
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.mfcc_conf import read_mfcc_config, require_mfcc_config
from kaldiadapt.io.tokens import read_object
from kaldiadapt.methods.cepstral_model import CepstralModel, detail_basis, from_model, kept_columns, with_detail
from kaldiadapt.methods.profile_tree import ProfileTree
from kaldiadapt.methods.statistics import Stats, add_into, first_order, second_order, summed
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.stages.adaptation import opened
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.jobs import Runner, chunks
from kaldiadapt.stages.notes import Notes
from kaldiadapt.stages.speech import require_labels, training_states

_NEEDS_TRAINING = "Give its training data with --train"
_MAX_PITCH_COLUMNS = 4


def _mfcc(context: Context) -> MfccOptions:
    path, system = require_mfcc_config(context.paths), context.system
    mfcc, stored_dim = read_mfcc_config(path), system.pipeline.stored_dim(system.gmm.dim)
    if not 0 <= stored_dim - mfcc.num_ceps <= _MAX_PITCH_COLUMNS:
        fault = f"expected {stored_dim} cepstra for this model, or a few less and pitch, found {mfcc.num_ceps}"
        raise bad_input(path, fault, "Name the model's own settings with --mfcc-config")
    return mfcc


def _without_training(context: Context, mfcc: MfccOptions) -> CepstralModel:
    system, exp, covariance = context.system, context.paths["exp"], None
    if system.pipeline.norm_vars:
        raise bad_input(exp, "normalises variances, so the model does not tell its cepstra's scale", _NEEDS_TRAINING)
    if system.pipeline.matrix is not None:
        size = system.pipeline.num_blocks * system.pipeline.stored_dim(system.gmm.dim)
        full = read_object(exp / "full.mat", parse_matrix).astype(np.float64) if (exp / "full.mat").exists() else None
        if full is None or full.shape != (size, size) or np.linalg.matrix_rank(np.nan_to_num(full)) < size:
            raise bad_input(exp, "is an LDA system with no usable full.mat, so cepstra are unknown", _NEEDS_TRAINING)
        covariance = np.linalg.inv(full.T @ full)  # LDA whitens the spread within classes
    return from_model(system, mfcc, covariance, np.ones(system.pipeline.stored_dim(system.gmm.dim)))


def _training(context: Context, utts: list[str], dim: int, notes: Notes) -> Iterator[tuple[Array, Array, Posteriors]]:
    """Each utterance's stored features, its speaker's CMVN statistics, and its states."""
    data = context.data_dir("train")
    for utt in utts:
        with notes.trying(utt):
            feats = data.stored(utt, dim).astype(np.float32)
            yield feats, data.cmvn(data.speaker_of[utt], dim), training_states(context, utt, len(feats))


def scatter(context: Context, utts: list[str], dim: int) -> Bundle:
    pipeline, notes = context.system.pipeline, Notes()
    stats: Stats = {}
    for feats, cmvn, _ in _training(context, utts, dim, notes):
        stacked = with_ones(pipeline.stack(pipeline.normalise(feats, cmvn))).astype(np.float64)
        variances = cmvn[1, :-1] / cmvn[0, -1] - (cmvn[0, :-1] / cmvn[0, -1]) ** 2
        add_into(stats, {"scatter": stacked.T @ stacked, "variances": len(feats) * variances})
    return Bundle(notes.to_meta(), stats)


def detail(context: Context, utts: list[str], dim: int, columns: list[int], basis: str) -> Bundle:
    system, notes, matrix = context.system, Notes(), np.load(Path(basis)).astype(np.float32)
    pipeline, count = system.pipeline, system.gmm.num_gauss
    stats: Stats = {}
    for feats, cmvn, states in _training(context, utts, dim, notes):
        gaussians, _ = system.unadapted.gaussian_posteriors(
            pipeline(feats[:, columns], cmvn[:, [*columns, -1]]), states
        )
        rest = pipeline.stack(pipeline.normalise(feats, cmvn)) @ matrix.T
        add_into(stats, {"sums": first_order(rest, gaussians, count), "squares": second_order(rest, gaussians, count)})
    return Bundle({}, stats)


def _with_training(runner: Runner, mfcc: MfccOptions, notes: Notes) -> CepstralModel:
    context, system, data = runner.context, runner.context.system, runner.context.data_dir("train")
    require_labels(context, "train", "exp")
    stored_dim = system.pipeline.stored_dim(system.gmm.dim)
    dim = next(filter(None, (data.feats[utt].shape[1] for utt in data.feats.locations)), 0)
    if not stored_dim <= dim <= stored_dim + mfcc.num_mel_bins - mfcc.num_ceps:
        fault = f"expected the model's {stored_dim} dimensions or some more cepstra, found {dim}"
        raise bad_input(data.feats.scp, fault, "Compute them with the same settings, --num-ceps aside")
    units = chunks(list(data.speaker_of), 200)
    step = runner.run("scatter", scatter, units, dim=dim)
    notes.take(part.meta for part in step)
    stats = summed(part.arrays for part in step)
    moments = stats["scatter"] / stats["scatter"][-1, -1]
    scales = np.sqrt(stats["variances"] / stats["scatter"][-1, -1]) if system.pipeline.norm_vars else np.ones(dim)
    covariance = moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1])
    model, basis = detail_basis(system, mfcc, covariance, np.maximum(scales, 1e-5))
    path, columns = runner.out.work / "basis.npy", kept_columns(mfcc, stored_dim, dim).tolist()
    np.save(path, basis)
    step = runner.run("detail", detail, units, dim=dim, columns=columns, basis=str(path))
    return with_detail(model, summed(part.arrays for part in step))


def tree_for(runner: Runner, notes: Notes) -> ProfileTree:
    """The stored tree if one was named, else a new one."""
    context, settings = runner.context, runner.context.settings.profile
    if "profile_tree" in context.paths:
        stored = opened(context, str(context.paths["profile_tree"]))
        if stored.method != "profile":
            raise bad_input(stored.folder, f"expected a profile tree, found '{stored.method}'", "Run profile-tree")
        return ProfileTree(context.system, stored.profile_tree.cepstral, settings)
    mfcc = _mfcc(context)
    cepstral = _with_training(runner, mfcc, notes) if "train" in context.paths else _without_training(context, mfcc)
    return ProfileTree(context.system, cepstral, settings)
