"""Alignments and posteriors. Binary posteriors are read by kaldi-io, whose import is contained here."""

import contextlib
import functools
import io
import os
from types import ModuleType

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.io.tokens import BINARY_MARK, SIZED_INTEGER, Reader, Writer
from kaldiadapt.model.posteriors import Posteriors


@functools.cache
def _kaldi_io() -> ModuleType:
    """On import kaldi-io prints a banner, edits PATH, and expands KALDI_ROOT in a shell. None of that may escape."""
    saved = {name: os.environ.get(name) for name in ("KALDI_ROOT", "PATH")}
    os.environ.update(KALDI_ROOT=os.sep, PATH=saved["PATH"] or os.defpath)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            import kaldi_io
    finally:
        for name, value in saved.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
    return kaldi_io


def skip_alignment(reader: Reader) -> None:
    if reader.binary:
        reader.skip(5 * reader.count(5))
    else:
        reader.line()


def parse_alignment(reader: Reader) -> Array:
    if not reader.binary:
        return reader.numbers(reader.line().split(), np.int32)
    return reader.integers(reader.count(5))


def encode_alignment(alignment: Array, binary: bool = True) -> bytes:
    if not binary:
        return " ".join(map(str, alignment.tolist())).encode() + b"\n"
    items = np.empty(len(alignment) + 1, SIZED_INTEGER)  # kaldi-io would write them one by one
    items["size"], items["value"] = 4, np.append(len(alignment), alignment)
    return BINARY_MARK + items.tobytes()


def _text_posteriors(reader: Reader) -> list[list[tuple[int, float]]]:
    *groups, rest = reader.line().split(b"]")
    reader.require(not rest.strip() and all(group.strip().startswith(b"[") for group in groups), "[ id weight ... ]")
    frames = []
    for group in groups:
        words = group.strip()[1:].split()
        reader.require(len(words) % 2 == 0, "pairs of id and weight")
        frames.append(list(zip(reader.numbers(words[::2], np.int32), reader.numbers(words[1::2], float), strict=True)))
    return frames


def parse_posteriors(reader: Reader) -> Posteriors:
    if reader.binary:
        start = reader.position
        for _ in range(reader.count(5)):
            reader.integers(2 * reader.count(10))  # a float has an integer's layout
        frames = _kaldi_io().read_post(io.BytesIO(BINARY_MARK + reader.data[start : reader.position]))
    else:
        frames = _text_posteriors(reader)
    pairs = np.array([pair for frame in frames for pair in frame], np.float64).reshape(-1, 2)
    reader.require(np.isfinite(pairs).all(), "finite weights")
    indices = np.repeat(np.arange(len(frames), dtype=np.int32), [len(frame) for frame in frames])
    return Posteriors(len(frames), indices, pairs[:, 0].astype(np.int32), pairs[:, 1].astype(np.float32))


def encode_posteriors(posteriors: Posteriors, binary: bool = True) -> bytes:
    frames: list[list[tuple[int, float]]] = [[] for _ in range(posteriors.num_frames)]
    for frame, index, weight in zip(posteriors.frames, posteriors.ids, posteriors.weights, strict=True):
        frames[frame].append((int(index), float(weight)))
    if not binary:
        groups = ("[ " + "".join(f"{index} {weight:.9g} " for index, weight in frame) + "] " for frame in frames)
        return "".join(groups).encode() + b"\n"
    writer = Writer()  # kaldi-io's writer refuses frames with different numbers of entries
    writer.integer(len(frames))
    for pairs in frames:
        writer.integer(len(pairs))
        for index, weight in pairs:
            writer.integer(index)
            writer.real(weight)
    return writer.getvalue()
