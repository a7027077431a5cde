"""Whether features and transforms belong to the model that they are given with."""

import contextlib
from pathlib import Path

import numpy as np

from kaldiadapt.errors import UnusableUtteranceError, bad_input, log
from kaldiadapt.features.mfcc import MAX_PITCH_COLUMNS
from kaldiadapt.io.bundles import damaged_if_odd
from kaldiadapt.io.feature_source import KINDS, FeatureSource, spare_columns
from kaldiadapt.io.labels import label_files
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.mfcc_conf import differences, read_mfcc_config
from kaldiadapt.io.records import read_record
from kaldiadapt.io.tables import numbered_files
from kaldiadapt.io.tokens import read_object
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.output import RECORD, RECORD_KIND
from kaldiadapt.runtime.steps import evenly
from kaldiadapt.search.fit import feature_gap

_UTTERANCES, _FRAMES, _FEWEST_FRAMES = 8, 256, 200  # that are looked at
# Real speech, however mismatched, has gaps from -0.2 to 0.4 and spreads from -1.0 to 0.4.
_LEAST_GAP, _MOST_GAP, _MOST_SPREAD = -0.35, 0.48, 1.6


def source_for_audio(inputs: Inputs) -> FeatureSource:
    """The settings with which the model's features are computed from audio."""
    if inputs.paths.exp is None:
        config = next(
            (path for path in (inputs.paths.mfcc_config, Path("conf/mfcc.conf")) if path and path.exists()), None
        )
        if config is None:
            raise bad_input("conf/mfcc.conf", "is needed for the features, and is missing", "Run make-data first")
        return FeatureSource("mfcc", config, "as the current folder has")
    source = inputs.require_feature_source()
    spare = spare_columns(source.kind, source.config, inputs.stored_dim)
    if 0 < spare <= MAX_PITCH_COLUMNS and source.pitch_config is None and source.kind != "fbank":
        fault = f"expects {spare} more columns than {source.config} gives: pitch, or other features such as PLP"
        raise bad_input(inputs.exp, fault, "Put pitch.conf or plp.conf beside that file, or give features from Kaldi")
    if not inputs.paths.archive:
        log.info("The features have the settings of %s, %s; --mfcc-config names others", source.config, source.reason)
    return source


def _check_settings(inputs: Inputs) -> None:
    """A data dir keeps the settings that it was made with. A recipe's own may have changed since its training."""
    source, folder = inputs.feature_source, inputs.data.folder / "conf"
    kinds = [kind for kind in KINDS if (folder / f"{kind}.conf").is_file()]
    if source is None or not kinds or inputs.paths.corpus:
        return
    own = folder / f"{source.kind if source.kind in kinds else kinds[0]}.conf"
    if source.kind not in kinds:
        found = [f"they are {kinds[0]} features, not {source.kind}"]
    else:
        found = differences(read_mfcc_config(own), read_mfcc_config(source.config)) if source.kind == "mfcc" else []
    if found:
        fault = f"{'; '.join(found[:3])}, and the model takes those of {source.config}, {source.reason}"
        error = bad_input(own, fault, "Compute the features again, or name this file with --mfcc-config if it is right")
        if source.is_certain and not inputs.plan.is_drop_in:
            raise error
        log.warning("%s", error)


def _check_context(inputs: Inputs, dim: int) -> None:
    matrix = inputs.system.pipeline.matrix
    if matrix is not None and not (inputs.exp / "splice_opts").exists() and matrix.shape[1] % dim <= 1:
        side = matrix.shape[1] // dim // 2
        fault = f"has no splice_opts, and its final.mat takes {matrix.shape[1] // dim} frames of these features"
        raise bad_input(
            inputs.exp, fault, f"Copy that file, which most likely holds --left-context={side} --right-context={side}"
        )


def check_features(inputs: Inputs) -> None:
    """The settings where they are known, and then the features themselves."""
    _check_settings(inputs)
    data, frames = inputs.data, []
    for utt in (sample := evenly(list(data.speaker_of), _UTTERANCES)):
        with contextlib.suppress(UnusableUtteranceError):  # the pass itself reports it
            if (dim := data.stored(utt).shape[1]) != inputs.stored_dim:
                _check_context(inputs, dim)
            frames.append(data.features(utt, inputs.system, most_frames=3000))
    if (count := sum(map(len, frames))) < _FEWEST_FRAMES or 2 * len(frames) < len(sample):
        return
    gap, spread = feature_gap(inputs.system, np.concatenate(frames)[np.arange(_FRAMES) * count // _FRAMES])
    if not _LEAST_GAP < gap < _MOST_GAP or abs(spread) > _MOST_SPREAD:
        log.warning(
            "%s: its features fit %s far worse than real mismatched speech does, so the result is likely nonsense. "
            "Check the MFCC settings, the sample rate, cmvn.scp, and that the audio is speech",
            *(data.origin or data.folder, inputs.system.name),
        )


def training_speakers(inputs: Inputs) -> list[str]:
    """The keys of the exp dir's trans.N that the data's speakers may use. Speakers of two corpora can share an id."""
    data, table = inputs.data, inputs.training_transforms
    speakers = [speaker for speaker in data.utterances_of if speaker in table]
    if speakers and not label_files(inputs.exp):
        log.warning(
            "%d speakers get the transforms that have their ids in the trans.N of %s", len(speakers), inputs.exp
        )
    elif speakers:
        speakers = [one for one in speakers if any(utt in inputs.training_labels for utt in data.utterances_of[one])]
    return [*speakers, *(utt for utt in data.speaker_of if utt in table and utt not in data.utterances_of)]


def holds_stock_transforms(folder: Path, inputs: Inputs) -> bool:
    """Whether --adapted is to be read by its trans.N, as stock scripts read --transform-dir.

    So is a decode or alignment dir of ours that was made for another model on the same features, such as the SAT
    model behind an MMI one.
    """
    if not numbered_files(folder, "trans"):
        return False
    if (manifest := folder / "adaptation.json").exists():
        with damaged_if_odd(manifest):
            made_for = read_record(manifest, "kaldiadapt-adaptation")["base"]["fingerprint"]
            command = read_record(folder / RECORD, RECORD_KIND)["command"] if (folder / RECORD).exists() else "adapt"
        if made_for == inputs.system.fingerprint or command == "adapt":
            return False
    home = next(
        (one for one in (folder / "base", folder, folder.absolute().parent) if (one / "final.mdl").exists()), None
    )
    if home is not None and not (home / "final.mdl").samefile(inputs.exp / "final.mdl"):
        ours, theirs = inputs.system.pipeline.matrix, home / "final.mat"
        matrix = read_object(theirs, parse_matrix) if theirs.exists() else None
        if getattr(ours, "shape", None) != getattr(matrix, "shape", None) or (
            ours is not None and matrix is not None and not np.allclose(ours, matrix, atol=1e-4)
        ):
            fault = f"its transforms are for the features of {home}, whose final.mat is not that of {inputs.exp}"
            raise bad_input(folder, fault, "Use transforms that were made for this model")
    return True
