"""A request that names MFA's files, as one that names Kaldi's folders; and the way back for a model."""

from dataclasses import replace
from pathlib import Path

from kaldiadapt.errors import KaldiAdaptError, bad_input, log
from kaldiadapt.io.datadir import read_data_text
from kaldiadapt.io.expdir import read_system
from kaldiadapt.io.models import read_model
from kaldiadapt.mfa.archive import Archive, is_archive
from kaldiadapt.mfa.dictionary import write_lang_dir
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.request import Request, needed

MODEL_ARCHIVE = "model.zip"


def unpack(path: Path, folder: Path) -> Path:
    """As an exp dir."""
    archive = Archive(path)
    archive.write_exp_dir(folder)
    try:
        system = read_system(folder)
    except KaldiAdaptError as error:
        raise KaldiAdaptError(str(error).replace(f"{folder}/", f"{path}, ").replace(str(folder), str(path))) from None
    if counts := archive.occupancies(system.gmm.num_pdfs):
        (folder / "final.occs").write_bytes(counts)
    return folder


def with_exp_dir(request: Request, folder: Path) -> Request:
    exp = request.paths.exp
    if exp is None or not is_archive(exp):
        return request
    return replace(request, paths=replace(request.paths, exp=unpack(exp, folder), archive=exp))


def with_lang_dir(request: Request, folder: Path) -> Request:
    paths = request.paths
    if paths.lang is None or not paths.lang.is_file():
        return request
    if paths.exp is None:
        raise bad_input(
            paths.lang, "is a file, and without a model it cannot be a LANG", "Run prepare-lang on it first"
        )
    folders = [data for data in (paths.data, paths.dev) if data is not None]
    text = [words for data in folders for words in read_data_text(data).values()] if folders else None
    meta = Archive(paths.archive).meta | {"path": paths.archive} if paths.archive else {}
    topology = read_model(paths.exp / "final.mdl").transitions.topology
    write_lang_dir(folder, paths.lang, paths.exp, topology, meta, text)
    return replace(request, paths=replace(paths, lang=folder, dictionary=paths.lang))


def write_model_archive(runner: Runner, exp: Path) -> None:
    """If the model came as an archive: one like it, with the Gaussians of `exp`."""
    if runner.inputs.paths.archive is not None:
        Archive(needed(runner.inputs.paths.archive)).write_with_models(runner.out.staging / MODEL_ARCHIVE, exp)
        log.info("`mfa align` takes %s", runner.out.path / MODEL_ARCHIVE)
