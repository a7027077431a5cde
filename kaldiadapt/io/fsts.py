"""OpenFst's binary files. We check them here first, since OpenFst aborts the process on a bad one."""

import struct
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.io.sources import Source
from kaldiadapt.io.tokens import Reader
from kaldiadapt.model.graph import ARC, Graph

FST_MAGIC = struct.pack("<i", 2125659606)
_CONST_STATE = np.dtype([("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("ieps", "<u4"), ("oeps", "<u4")])
_VECTOR_STATE = struct.Struct("<fQ")  # the final cost and the number of arcs
_HAS_SYMBOLS, _IS_ALIGNED, _EXPANDED = (1, 2), 4, 1
_OLABEL_SORTED = 1 << 30


@dataclass(frozen=True)
class FstHeader:
    kind: str
    arc_type: str
    is_aligned: bool
    start: int
    num_states: int
    num_arcs: int


def _string(reader: Reader) -> str:
    return reader.take(reader.unpack("<i")[0]).decode(errors="replace")


def parse_fst_header(reader: Reader) -> FstHeader:
    reader.require(reader.take(4) == FST_MAGIC, "a binary OpenFst file")
    kind, arc_type = _string(reader), _string(reader)
    version, flags, _, start, num_states, num_arcs = reader.unpack("<iiQqqq")
    for _ in range(sum(bool(flags & flag) for flag in _HAS_SYMBOLS)):
        reader.skip(4)
        _string(reader)
        for _ in range(reader.unpack("<qq")[1]):
            _string(reader)
            reader.skip(8)
    reader.require(-1 <= num_states <= reader.remaining, "a number of states that fits in the file", num_states)
    return FstHeader(kind, arc_type, bool(flags & _IS_ALIGNED) or version == 1, start, num_states, num_arcs)


def _vector_states(reader: Reader, num_states: int) -> tuple[Array, Array, Array]:
    """Final costs, offsets and arcs. An FST that was written to a pipe gives -1 for its number of states."""
    data, first, end = reader.data, reader.position, reader.position + reader.remaining
    place, starts, size_at = first, list[int](), _VECTOR_STATE.unpack_from
    while len(starts) != num_states and place + _VECTOR_STATE.size <= end:
        starts.append(place)
        place += _VECTOR_STATE.size + ARC.itemsize * size_at(data, place)[1]
    reader.skip(place - first + _VECTOR_STATE.size * (len(starts) < num_states or (num_states < 0 and place < end)))
    cells, heads = np.frombuffer(data[first:place], "<i4"), (np.array(starts, np.int64) - first) // 4
    is_arc = np.ones(len(cells), bool)
    is_arc[heads[:, None] + np.arange(3)] = False
    return cells[heads].view("<f4"), offsets_of(cells[heads + 1]), cells[is_arc].view(ARC)


def parse_fst(reader: Reader) -> Graph:
    header = parse_fst_header(reader)
    reader.require(header.arc_type == "standard", "standard arcs", ascii(header.arc_type))
    reader.require(header.kind in ("const", "vector"), "a const or vector FST", ascii(header.kind))
    if header.kind == "const":
        reader.skip(-reader.position % 16 * header.is_aligned)
        states = reader.array(_CONST_STATE, header.num_states)
        reader.skip(-reader.position % 16 * header.is_aligned)
        finals, offsets, arcs = states["final"], offsets_of(states["arcs"]), reader.array(ARC, header.num_arcs)
        reader.require(offsets[-1] == len(arcs) and (states["first"] == offsets[:-1]).all(), "arcs in state order")
    else:
        finals, offsets, arcs = _vector_states(reader, header.num_states)
    reader.require(len(finals) == 0 or 0 <= header.start < len(finals), "a start state", header.start)
    in_range = (arcs["target"] >= 0) & (arcs["target"] < len(finals)) & (arcs["ilabel"] >= 0) & (arcs["olabel"] >= 0)
    reader.require(in_range.all(), "arcs between the graph's own states")
    reader.require((arcs["weight"] > -np.inf).all() and (finals > -np.inf).all(), "weights that are numbers")
    return Graph(header.start, finals, offsets, arcs)


def read_fst(path: Path) -> Graph:
    return parse_fst(Reader(Source(path).data, str(path)))


def encode_fst_header(
    kind: str, arc_type: str, start: int, num_states: int, num_arcs: int, properties: int = 0
) -> bytes:
    names = b"".join(struct.pack("<i", len(name)) + name.encode() for name in (kind, arc_type))
    return FST_MAGIC + names + struct.pack("<iiQqqq", 2, 0, _EXPANDED | properties, start, num_states, num_arcs)


def encode_fst(graph: Graph, kind: str = "vector", *, is_sorted_by_output: bool = False) -> bytes:
    properties = _OLABEL_SORTED * is_sorted_by_output
    header = encode_fst_header(kind, "standard", graph.start, graph.num_states, len(graph.arcs), properties)
    sizes = np.diff(graph.offsets)
    if kind == "vector":
        heads = np.empty(graph.num_states, [("final", "<f4"), ("arcs", "<i8")])
        heads["final"], heads["arcs"] = graph.finals, sizes
        return (
            header
            + np.insert(graph.arcs.view("<i4"), np.repeat(4 * graph.offsets[:-1], 3), heads.view("<i4")).tobytes()
        )
    states = np.empty(graph.num_states, _CONST_STATE)
    states["final"], states["first"], states["arcs"] = graph.finals, graph.offsets[:-1], sizes
    for field, label in (("ieps", "ilabel"), ("oeps", "olabel")):
        states[field] = np.bincount(graph.sources[graph.arcs[label] == 0], minlength=graph.num_states)
    return header + states.tobytes() + graph.arcs.tobytes()


def to_native(graph: Graph, kind: str = "vector") -> Any:
    """A kaldifst object. A file is the only way in that avoids a Python call for each arc."""
    import kaldifst

    with tempfile.NamedTemporaryFile(prefix="kaldiadapt-") as file:
        file.write(encode_fst(graph, kind))
        file.flush()
        return (kaldifst.StdVectorFst if kind == "vector" else kaldifst.StdConstFst).read(file.name)


def from_native(fst: Any) -> Graph:
    with tempfile.NamedTemporaryFile(prefix="kaldiadapt-") as file:
        fst.write(file.name)
        return parse_fst(Reader(file.read(), "a temporary graph"))
