"""The codec of GMM sets (the entries of a model archive) and of whole `.mdl` files."""

import functools
import struct
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.errors import bad_input
from kaldiadapt.io.tokens import Reader, Writer, encode, read_object
from kaldiadapt.io.topology import emit_transitions, parse_transitions
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet

_FIRST_MARK, _LAST_MARK = b"<DiagGMM> <GCONSTS> FV \4", b"</DiagGMM> "
_Columns = tuple[list[int], Array | None, list[Array]]  # sizes, gconsts, and weights, means_invvars and inv_vars


@functools.cache
def _usual_layout(size: int, dim: int) -> tuple[struct.Struct, tuple[bytes, ...]]:
    """Of one pdf as Kaldi writes it in binary: marks and arrays in turn, and what the marks must be."""
    vector, matrix = b"FV " + struct.pack("<bi", 4, size), b"FM " + struct.pack("<bibi", 4, size, 4, dim)
    marks = (_FIRST_MARK + vector[4:], b"<WEIGHTS> " + vector, b"<MEANS_INVVARS> " + matrix, b"<INV_VARS> " + matrix)
    fields = (f"{len(mark)}s{4 * size * width}s" for mark, width in zip(marks, (1, 1, dim, dim), strict=True))
    return struct.Struct(f"<{''.join(fields)}{len(_LAST_MARK)}s"), (*marks, _LAST_MARK)


def _usual_pdfs(reader: Reader, count: int, dim: int) -> _Columns | None:
    """Ten times as quick as going by tokens. For any other layout it reads nothing."""
    data, position, sizes, rows = reader.data, reader.position, [], []
    for _ in range(count):
        start = position + len(_FIRST_MARK)
        size = int.from_bytes(data[start : start + 4], "little")
        if not 0 < 8 * size * dim < len(data) - position:
            return None
        layout, marks = _usual_layout(size, dim)
        if position + layout.size > len(data) or (parts := layout.unpack_from(data, position))[::2] != marks:
            return None
        position += layout.size
        sizes.append(size)
        rows.append(parts[1::2])
    reader.position = position
    gconsts, weights, *matrices = (np.frombuffer(b"".join(column), "<f4") for column in zip(*rows, strict=True))
    return sizes, gconsts, [weights, *(matrix.reshape(-1, dim) for matrix in matrices)]


def _any_pdfs(reader: Reader, count: int, dim: int) -> _Columns:
    gconsts, weights, means_invvars, inv_vars = [], [], [], []
    for pdf in range(count):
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
    sizes = [len(row) for row in weights]
    stored = np.concatenate(gconsts) if [len(row) for row in gconsts] == sizes else None
    return sizes, stored, [np.concatenate(rows) for rows in (weights, means_invvars, inv_vars)]


def parse_gmm(reader: Reader) -> GmmSet:
    reader.expect("<DIMENSION>")
    dim = reader.count()
    reader.expect("<NUMPDFS>")
    count = reader.count(40)
    reader.require(count, "at least one pdf", "none")
    usual = _usual_pdfs(reader, count, dim) if reader.binary else None
    sizes, stored, columns = usual or _any_pdfs(reader, count, dim)
    with np.errstate(all="ignore"):
        weights, means_invvars, inv_vars = (column.astype(np.float32) for column in columns)
        stored = None if stored is None else stored.astype(np.float32)
        gmm = GmmSet(offsets_of(sizes), weights, means_invvars, inv_vars, stored)
        is_sound = np.isfinite(gmm.gconsts) & np.isfinite(1 / inv_vars).all(axis=1) & (gmm.weights >= 0)
    reader.require(
        is_sound.all(), "finite means and positive variances", f"others in pdf {gmm.pdf_of_gauss[is_sound.argmin()]}"
    )
    return gmm


def _head(token: str, shape: tuple[int, ...]) -> bytes:
    writer = Writer()
    writer.token(token, "FV" if len(shape) == 1 else "FM")
    writer.integer(*shape)
    return b"".join(writer.parts[1:])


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
    spans = list(zip(gmm.offsets[:-1].tolist(), gmm.offsets[1:].tolist(), strict=True))
    if writer.binary:  # the same bytes as below, several times as fast
        for token, values in fields.items():
            fields[token] = np.ascontiguousarray(values, "<f4")
        heads = functools.cache(lambda size: [_head(token, (size, *one.shape[1:])) for token, one in fields.items()])
        for start, end in spans:
            pairs = zip(heads(end - start), fields.values(), strict=True)
            writer.parts += [b"<DiagGMM> ", *(head + one[start:end].tobytes() for head, one in pairs), b"</DiagGMM> "]
        return
    for start, end in spans:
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
