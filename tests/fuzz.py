"""Mutation fuzzing of our own parsers, under a cap on memory: python -m tests.fuzz ROUNDS [SEED]

An input must parse or raise KaldiAdaptError. Anything else ends the run, with the seed that reproduces it.
"""

import io
import random
import resource
import struct
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np

from kaldiadapt import KaldiAdaptError, OnlineAdapter
from kaldiadapt.io.alignments import encode_alignment, encode_posteriors, parse_alignment, parse_posteriors
from kaldiadapt.io.config import parse_yaml
from kaldiadapt.io.fsts import FST_MAGIC, parse_fst
from kaldiadapt.io.lattices import parse_lattice
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.models import emit_model, parse_model
from kaldiadapt.io.regtrees import emit_class_transforms, emit_regtree, parse_class_transforms, parse_regtree
from kaldiadapt.io.tokens import Reader, encode
from kaldiadapt.io.trees import emit_tree, parse_tree
from kaldiadapt.model.posteriors import Posteriors

STORED = Path(__file__).parent / "stored" / "v1"
TEXT_LATTICE = b"\n0 1 5 1.5,2.5,3_4_4\n0 1 6 1,3,7_8_8\n1 2 0 0.5,1,9\n2 0.1,0,\n\n"
EXTREMES = [struct.pack("<i", value) for value in (0, -1, 1, 2**31 - 1, -(2**31), 10**6, 0x7FC00000, 0x7F800000)]
EXTREMES += [b" -1 ", b" 99999999999 ", b" nan ", b" 1e999 ", b"[", b"]", b"\n"]


def binary_lattice():
    def weight(ids):
        return struct.pack(f"<ffi{len(ids)}i", 1, 2, len(ids), *ids)

    names = b"".join(struct.pack("<i", len(name)) + name for name in (b"vector", b"compactlattice44"))
    arcs = b"".join(struct.pack("<ii", word, word) + weight([word, 4]) + struct.pack("<i", 1) for word in (5, 6))
    states = struct.pack("<ffiq", np.inf, np.inf, 0, 2) + arcs + weight([9]) + struct.pack("<q", 0)
    return FST_MAGIC + names + struct.pack("<iiQqqq", 2, 0, 0, 0, 2, 2) + states


def parsed(parse):
    return lambda data: parse(Reader(data, "fuzz").begin())


def use_lattice(reader):
    lattice = parse_lattice(reader)
    return lattice.posteriors(0.1), lattice.best_words(0.1)


def targets(folder):
    """{name: (a valid input, what to do with one)}"""
    found = {"text lattice": (TEXT_LATTICE, parsed(use_lattice)), "lattice": (binary_lattice(), parsed(use_lattice))}
    found["graph"] = (STORED / "graph/HCLG.fst").read_bytes(), parsed(parse_fst)
    found["compressed"] = b"\0BCM2 " + struct.pack("<ffii", 0, 1, 3, 4) + bytes(24), parsed(parse_matrix)
    found["yaml"] = (
        (STORED / "config.yaml").read_bytes(),
        lambda data: parse_yaml(data.decode(errors="replace"), "fuzz"),
    )
    objects = {
        "model": ((STORED / "exp/final.mdl").read_bytes(), parse_model, emit_model),
        "tree": ((STORED / "exp/tree").read_bytes(), parse_tree, emit_tree),
        "regtree": ((STORED / "mdl/regtree").read_bytes(), parse_regtree, emit_regtree),
        "transforms": (
            (STORED / "mdl/regtree_trans.ark").read_bytes()[2:],
            parse_class_transforms,
            emit_class_transforms,
        ),
    }
    for binary in (True, False):
        for name, (data, parse, emit) in objects.items():
            found[f"{name} {binary=}"] = encode(parsed(parse)(data), emit, binary), parsed(parse)
        ids = np.arange(1, 9)
        found[f"alignment {binary=}"] = encode_alignment(ids, binary), parsed(parse_alignment)
        found[f"posteriors {binary=}"] = (
            encode_posteriors(Posteriors.from_alignment(ids), binary),
            parsed(parse_posteriors),
        )
    adapter, state = OnlineAdapter(STORED / "exp", graph=STORED / "graph"), (STORED / "online.npz").read_bytes()

    def load(data):
        (folder / "state").write_bytes(data)
        adapter.load(folder / "state")

    def load_with(name):
        """The zip's checksums would stop nearly every mutation before our code sees it."""

        def repacked(data):
            with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
                for member, content in (members | {name: data}).items():
                    archive.writestr(member, content)
            load(packed.getvalue())

        return repacked

    with zipfile.ZipFile(io.BytesIO(state)) as stored:
        members = {name: stored.read(name) for name in stored.namelist()}
    names = [name for name in members if any(part in name for part in ("header", "state.sums", "regtree", "frames"))]
    return found | {"state": (state, load)} | {f"state {name}": (members[name], load_with(name)) for name in names}


def mutated(data, chance):
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at = int(len(data) * chance.random() ** chance.choice([1, 4]))  # headers come first
        patch = chance.choice([chance.choice(EXTREMES), chance.randbytes(1), b"", data[at // 2 : at // 2 + 9]])
        data[at : at + chance.choice([len(patch), len(patch), len(patch), 0, 4, len(data)])] = patch
    return bytes(data)


def cap_memory(megabytes=500):
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + (megabytes << 20),) * 2)


def run(rounds, first_seed=0):
    with tempfile.TemporaryDirectory() as folder:
        found = targets(Path(folder))
        for data, use in found.values():
            use(data)
        cap_memory()
        warnings.simplefilter("ignore")
        for name, (data, use) in found.items():
            refusals = 0
            for seed in range(first_seed, first_seed + rounds):
                try:
                    use(mutated(data, random.Random(seed)))
                except KaldiAdaptError:
                    refusals += 1
                except BaseException as error:
                    error.add_note(f"Target '{name}', seed {seed}")
                    raise
            print(f"{name}: refused {refusals} of {rounds}")


if __name__ == "__main__":
    run(*map(int, sys.argv[1:]))
