"""The codec of GMM sets (the entries of a model archive) and of whole `.mdl` files."""

from pathlib import Path

import numpy as np

from kaldiadapt.arrays import offsets_of
from kaldiadapt.errors import bad_input
from kaldiadapt.io.tokens import Reader, Writer, encode, read_object
from kaldiadapt.io.topology import emit_transitions, parse_transitions
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet


def parse_gmm(reader: Reader) -> GmmSet:
    reader.expect("<DIMENSION>")
    dim = reader.count()
    reader.expect("<NUMPDFS>")
    gconsts, weights, means_invvars, inv_vars = [], [], [], []
    for pdf in range(reader.count(40)):
        reader.expect("<DiagGMM>", "<DiagGMMBegin>")
        if reader.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
            gconsts.append(reader.vector())
            reader.expect("<WEIGHTS>")
        weights.append(reader.vector())
        reader.expect("<MEANS_INVVARS>")
        means_invvars.append(reader.matrix())
        reader.expect("<INV_VARS>")
        inv_vars.append(reader.matrix())
        reader.expect("</DiagGMM>", "<DiagGMMEnd>")
        shape = (len(weights[-1]), dim)
        fits = min(shape) > 0 and means_invvars[-1].shape == inv_vars[-1].shape == shape
        reader.require(fits, f"{shape[0]} Gaussians of dimension {dim} in pdf {pdf}", inv_vars[-1].shape)
    reader.require(weights, "at least one pdf", "none")
    sizes = [len(row) for row in weights]
    with np.errstate(all="ignore"):
        stored = np.concatenate(gconsts, dtype=np.float32) if [len(row) for row in gconsts] == sizes else None
        joined = [np.concatenate(rows, dtype=np.float32) for rows in (weights, means_invvars, inv_vars)]
        gmm = GmmSet(offsets_of(sizes), joined[0], joined[1], joined[2], stored)
        is_sound = np.isfinite(gmm.gconsts) & np.isfinite(gmm.variances).all(axis=1) & (gmm.weights >= 0)
    reader.require(
        is_sound.all(), "finite means and positive variances", f"others in pdf {gmm.pdf_of_gauss[is_sound.argmin()]}"
    )
    return gmm


def emit_gmm(writer: Writer, gmm: GmmSet) -> None:
    gconsts = gmm.gconsts if gmm.stored_gconsts is None else gmm.stored_gconsts
    fields = {
        "<GCONSTS>": gconsts,
        "<WEIGHTS>": gmm.weights,
        "<MEANS_INVVARS>": gmm.means_invvars,
        "<INV_VARS>": gmm.inv_vars,
    }
    writer.token("<DIMENSION>")
    writer.integer(gmm.dim)
    writer.token("<NUMPDFS>")
    writer.integer(gmm.num_pdfs)
    for start, end in zip(gmm.offsets[:-1].tolist(), gmm.offsets[1:].tolist(), strict=True):
        writer.token("<DiagGMM>")
        writer.newline()
        for token, values in fields.items():
            writer.token(token)
            writer.floats(values[start:end])
        writer.token("</DiagGMM>")
        writer.newline()


def _refuse_network(reader: Reader) -> None:
    if reader.peek().startswith("<Nnet"):
        fault = "expected a GMM model, found a neural network (nnet2, nnet3 or chain)"
        raise bad_input(reader.where, fault, "Use the GMM system that made its alignments, such as exp/tri3")


def parse_model(reader: Reader) -> AcousticModel:
    _refuse_network(reader)
    transitions = parse_transitions(reader)
    _refuse_network(reader)
    gmm = parse_gmm(reader)
    reader.require(transitions.num_pdfs == gmm.num_pdfs, f"{transitions.num_pdfs} pdfs", gmm.num_pdfs)
    return AcousticModel(transitions, gmm)


def emit_model(writer: Writer, model: AcousticModel) -> None:
    emit_transitions(writer, model.transitions)
    emit_gmm(writer, model.gmm)


def read_model(path: Path) -> AcousticModel:
    return read_object(path, parse_model)


def write_model(path: Path, model: AcousticModel, binary: bool = True) -> None:
    path.write_bytes(encode(model, emit_model, binary))
