"""Kaldi exp dirs: the model, its tree, and the feature pipeline that they imply."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import bad_input
from kaldiadapt.features.pipeline import Pipeline
from kaldiadapt.io.matrices import encode_matrix, parse_matrix
from kaldiadapt.io.models import read_model, write_model
from kaldiadapt.io.options import read_options
from kaldiadapt.io.tables import Archives, numbered_files
from kaldiadapt.io.text import read_text, write_text
from kaldiadapt.io.tokens import Reader, read_object
from kaldiadapt.io.trees import parse_tree
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.system import System
from kaldiadapt.model.tree import PhoneticTree

_TEXT_FILES = ("cmvn_opts", "delta_opts", "splice_opts", "phones.txt")
_FEATURE_CONFIGS = tuple(f"conf/{name}.conf" for name in ("mfcc", "plp", "fbank", "pitch"))
_OTHER_PIPELINES = {  # files that change a model's features in ways that we do not follow
    "raw_trans.1": "adapts cepstra before splicing (steps/train_raw_sat.sh)",
    "final.fmpe": "expects features that went through fMMI (steps/train_mmi_fmmi.sh)",
    "online_cmvn": "was trained with online CMVN",
    "final.oalimdl": "was prepared for online CMVN (steps/online/prepare_online_decoding.sh)",
    "final.feature_transform": "expects a neural feature transform",
}
_STRUCTURE_FILES = ("tree", "final.mat", "full.mat")
EXP_FILES = ("final.mdl", "final.alimdl", "final.occs", *_TEXT_FILES, *_STRUCTURE_FILES)
_OPTIONS: dict[str, dict[str, Any]] = {
    "cmvn_opts": {"norm_means": True, "norm_vars": False, "skip_dims": ""},
    "delta_opts": {"delta_order": 2, "delta_window": 2},
    "splice_opts": {"left_context": 4, "right_context": 4},
}
_MAX_CONTEXT = 100


def read_pipeline(folder: Path, model_dim: int) -> Pipeline:
    options: dict[str, Any] = {}
    for name, defaults in _OPTIONS.items():
        if (folder / name).exists():
            given = read_options(folder / name, defaults)
            for key, value in given.items():
                lowest = 1 if key == "delta_window" else 0
                if type(value) is int and not lowest <= value <= _MAX_CONTEXT:
                    raise bad_input(folder / name, f"{value} is out of range for {key}", "Correct the value")
            options |= given
    skip_dims = [dim for dim in options.pop("skip_dims", "").split(":") if dim]
    matrix = None
    if (folder / "final.mat").exists():
        matrix = read_object(folder / "final.mat", parse_matrix).astype(np.float32)
    pipeline = Pipeline(**options, matrix=matrix)
    if matrix is None:
        fits = model_dim % pipeline.num_blocks == 0
    else:
        fits = len(matrix) == model_dim and matrix.shape[1] % pipeline.num_blocks <= 1
        fits = fits and bool(np.isfinite(matrix).all())
    if not fits:
        fault = f"its feature options and final.mat cannot give the model's {model_dim} dimensions"
        raise bad_input(folder, fault, "Copy final.mat, splice_opts and delta_opts from where the model was trained")
    if not all(dim.isdecimal() and int(dim) < pipeline.stored_dim(model_dim) for dim in skip_dims):
        raise bad_input(folder / "cmvn_opts", "--skip-dims names a dimension that does not exist", "Correct it")
    return replace(pipeline, skip_dims=tuple(map(int, skip_dims)))


def read_system(
    folder: Path, silence_phones: frozenset[int] = frozenset(), main: Path | None = None, first: Path | None = None
) -> System:
    """`main` and `first` stand in for final.mdl and final.alimdl."""
    main, first = main or folder / "final.mdl", first or folder / "final.alimdl"
    for name, what in _OTHER_PIPELINES.items():
        if (folder / name).exists():
            fault = f"has {name}, so it {what}, which we cannot do"
            raise bad_input(folder, fault, "Use the GMM system that it was made from, or the stock scripts")
    if (path := folder / "frame_subsampling_factor").exists() and read_text(path).strip() != "1":
        raise bad_input(path, "says that this is a chain tree, at a lower frame rate", "Name the GMM system's exp dir")
    if not main.is_file():
        raise bad_input(folder, "expected an exp dir with a final.mdl, found none", "Name a folder such as exp/tri3")
    model = read_model(main)
    occupancies = unadapted = None
    if (folder / "final.occs").exists():
        occupancies = read_object(folder / "final.occs", Reader.vector)
        if len(occupancies) != model.gmm.num_pdfs or not ((occupancies >= 0) & (occupancies < 1e18)).all():
            fault = f"expected {model.gmm.num_pdfs} counts, found {len(occupancies)} or invalid ones"
            raise bad_input(folder / "final.occs", fault, "Remove it, or copy the one that belongs to final.mdl")
        occupancies = occupancies.astype(np.float32)  # as they are written, so that a copy adapts to the same bytes
    if first.exists() and not first.samefile(main):
        twin = read_model(first)
        unadapted, has_same_tree = twin.gmm, np.array_equal(twin.transitions.tuples, model.transitions.tuples)
        if (
            not np.array_equal(unadapted.offsets, model.gmm.offsets)
            or unadapted.dim != model.gmm.dim
            or not has_same_tree
        ):
            fault = f"expected the same Gaussians as {main.name}, found another layout"
            raise bad_input(first, fault, f"Use the one that was trained with {main.name}")
    pipeline = read_pipeline(folder, model.gmm.dim)
    name = str(main.absolute())
    return System(model.transitions, model.gmm, pipeline, silence_phones, occupancies, unadapted, name)


def read_tree(folder: Path, system: System) -> PhoneticTree:
    tree = read_object(folder / "tree", parse_tree)
    if tree.num_pdfs != system.gmm.num_pdfs:
        fault = f"expected the {system.gmm.num_pdfs} pdfs of final.mdl, found {tree.num_pdfs}"
        raise bad_input(folder / "tree", fault, "Copy the tree that the model was trained with")
    return tree


class SpeakerTransforms:
    """The `trans.N` of a folder, keyed by speaker or by utterance."""

    def __init__(self, folder: Path, dim: int, files: list[Path] | None = None) -> None:
        self.files = files or numbered_files(folder, "trans")
        self._table, self._dim = Archives(self.files, parse_matrix), dim

    @property
    def keys(self) -> list[str]:
        return sorted(self._table)

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def get(self, *keys: str) -> Array | None:
        """The transform of the first key that has one."""
        key = next((key for key in keys if key in self._table), None)
        if key is None:
            return None
        matrix = self._table[key]
        if matrix.shape != (self._dim, self._dim + 1) or not np.isfinite(matrix).all():
            fault = f"expected a finite {self._dim} x {self._dim + 1} transform, found shape {matrix.shape}"
            raise bad_input(self._table.where(key), fault, "Use transforms that were made for this model")
        return matrix


def copy_structure(source: Path, target: Path) -> None:
    """Copy what does not change when the Gaussians do. Text is made plain, for Kaldi's scripts."""
    write_text(target / "cmvn_opts", "\n")
    for name in (*_TEXT_FILES, *_FEATURE_CONFIGS):
        if (source / name).exists():
            write_text(target / name, read_text(source / name))
    for name in _STRUCTURE_FILES:
        if (source / name).exists():
            shutil.copyfile(source / name, target / name)


def write_system(target: Path, system: System) -> None:
    write_model(target / "final.mdl", AcousticModel(system.transitions, system.gmm))
    if system.is_sat:
        write_model(target / "final.alimdl", system.unadapted)
    if system.occupancies is not None:
        (target / "final.occs").write_bytes(encode_matrix(system.occupancies))


def write_speaker_system(folder: Path, source: Path, system: System, model: AcousticModel) -> None:
    """An exp dir that needs no speaker transform, since any that the model has goes into final.mat."""
    if model.class_transforms is not None:
        fault = "was adapted by regression-tree transforms, which cannot become one final.mdl"
        raise bad_input(system.name, fault, "Decode with the transforms, or adapt with the pooled method")
    copy_structure(source, folder)
    write_system(folder, replace(system, transitions=model.transitions, gmm=model.gmm, unadapted_gmm=None))
    if model.transform is None:
        return
    pipeline, dim = system.pipeline, system.gmm.dim
    stored_dim, matrix = pipeline.stored_dim(dim), pipeline.matrix
    if matrix is None:  # deltas are a linear map of spliced frames
        matrix, reach = np.kron(pipeline.filters, np.eye(stored_dim)), pipeline.filters.shape[1] // 2
        (folder / "splice_opts").write_text(f"--left-context={reach} --right-context={reach}\n")
        (folder / "delta_opts").unlink(missing_ok=True)
    if pipeline.matrix is None or matrix.shape[1] == pipeline.num_blocks * stored_dim:
        matrix = np.pad(matrix, ((0, 0), (0, 1)))
    last_row = np.eye(matrix.shape[1])[-1:]
    (folder / "final.mat").write_bytes(encode_matrix(model.transform @ np.vstack([matrix, last_row])))
    (folder / "full.mat").unlink(missing_ok=True)
