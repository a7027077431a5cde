"""Acoustic model archives of MFA 1, 2 and 3, zipped or unpacked."""

import contextlib
import functools
import json
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from kaldiadapt.errors import bad_input, log
from kaldiadapt.io.config import parse_yaml
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.text import decode_text, write_rows, write_text

MOST_BYTES = 2_000_000_000  # unpacked
POSITIONS = ("_B", "_E", "_I", "_S")
_META = ("meta.json", "meta.yaml")
_MFCC = {  # MFA's name: Kaldi's, and MFA's default
    "sample_frequency": ("sample-frequency", 16000),
    "frame_shift": ("frame-shift", 10),
    "frame_length": ("frame-length", 25),
    "snip_edges": ("snip-edges", True),
    "dither": ("dither", 0.0001),
    "preemphasis_coefficient": ("preemphasis-coefficient", 0.97),
    "num_mel_bins": ("num-mel-bins", 23),
    "low_frequency": ("low-freq", 20),
    "high_frequency": ("high-freq", 7800),
    "num_coefficients": ("num-ceps", 13),
    "use_energy": ("use-energy", False),
    "energy_floor": ("energy-floor", 1.0),
    "raw_energy": ("raw-energy", True),
    "cepstral_lifter": ("cepstral-lifter", 22),
}
_UNSPACED_LANGUAGES = ("japanese", "chinese", "thai", "korean")


def is_archive(path: Path) -> bool:
    if path.is_file():
        return path.suffix in (".zip", ".am") or zipfile.is_zipfile(path)
    return any(
        (path / name).exists() or (not (path / "final.mdl").exists() and any(path.glob(f"*/{name}"))) for name in _META
    )


@contextlib.contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
    ) as error:
        raise bad_input(path, f"is no sound MFA model ({error})", "Download or export it again") from None


def _zipped_members(path: Path) -> dict[str, Callable[[], bytes]]:
    """Nothing is extracted by name, and the reader stops at each member's stated size."""

    def read(member: zipfile.ZipInfo) -> bytes:
        with _blamed_on(path), zipfile.ZipFile(path) as archive:
            return archive.open(member).read(member.file_size + 1)

    with _blamed_on(path), zipfile.ZipFile(path) as archive:
        members = [one for one in archive.infolist() if not one.is_dir()]
        for one in members:
            name = PurePosixPath(one.filename.replace("\\", "/"))
            if (
                name.is_absolute()
                or ".." in name.parts
                or ":" in name.parts[0]
                or stat.S_ISLNK(one.external_attr >> 16)
            ):
                raise bad_input(path, f"its entry '{one.filename}' points outside the archive", "Do not use it")
        if (size := sum(one.file_size for one in members)) > MOST_BYTES:
            raise bad_input(path, f"unpacks to {size} bytes, and the limit is {MOST_BYTES}", "Check that it is a model")
        return {one.filename.replace("\\", "/"): functools.partial(read, one) for one in members}


@dataclass(frozen=True)
class Archive:
    path: Path

    @cached_property
    def files(self) -> dict[str, bytes]:
        return {name: read() for name, read in self._readers.items()}

    @cached_property
    def _readers(self) -> dict[str, Callable[[], bytes]]:
        """Of the files that lie beside final.mdl, by name."""
        if self.path.is_file():
            found = _zipped_members(self.path)
        else:
            paths = [*self.path.glob("*"), *([] if (self.path / "final.mdl").exists() else self.path.glob("*/*"))]
            found = {str(one.relative_to(self.path)): one.read_bytes for one in sorted(paths) if one.is_file()}
        homes = [PurePosixPath(name).parent for name in found if PurePosixPath(name).name == "final.mdl"]
        if len(homes) != 1 or str(homes[0] / "tree") not in found:
            fault = f"expected one acoustic model with final.mdl and tree, found {len(homes)} final.mdl"
            raise bad_input(self.path, fault, "Name an acoustic model, not a G2P or language model")
        return {
            PurePosixPath(name).name: read for name, read in found.items() if PurePosixPath(name).parent == homes[0]
        }

    @cached_property
    def meta(self) -> dict[str, Any]:
        name = next((name for name in _META if name in self._readers), None)
        if name is None:
            raise bad_input(
                self.path, "has no meta.json or meta.yaml to tell its phones", "Use a model of MFA 1.0 or later"
            )
        text = decode_text(self._readers[name](), f"{self.path}, {name}")
        with _blamed_on(self.path):
            return dict(json.loads(text) if name == "meta.json" else parse_yaml(text, f"{self.path}, {name}"))

    def _features(self) -> dict[str, Any]:
        features = self.meta.get("features") or {}
        features = {} if features == "mfcc+deltas" else features if isinstance(features, dict) else {"type": features}
        given = {name: value for name, value in features.items() if value is not None}
        refused = [
            name for name in ("use_pitch", "use_voicing", "use_delta_pitch", "pitch", "ivectors") if given.get(name)
        ]
        if "use_pitch" not in refused and "use_delta_pitch" in refused:  # it has no effect alone
            refused.remove("use_delta_pitch")
        refused += [f"type {given['type']}"] if given.get("type", "mfcc") != "mfcc" else []
        if (kind := self.meta.get("architecture", "gmm-hmm")) != "gmm-hmm":
            refused.append(f"architecture {kind}")
        if refused:
            raise bad_input(
                self.path, f"has {refused[0]}, which we cannot reproduce", "Use another model, or MFA itself"
            )
        if (given.get("lda") or given.get("uses_splices")) and "lda.mat" not in self.files:
            raise bad_input(self.path, "states LDA features, and has no lda.mat", "Download or export it again")
        return given

    def _phones(self) -> list[str]:
        """As MFA numbers them, for an archive without phones.txt."""
        is_positional = (self.meta.get("dictionaries") or {}).get("position_dependent_phones", True)
        endings = POSITIONS if is_positional else ()
        silence = {self.meta.get("optional_silence_phone", "sil"), self.meta.get("oov_phone", "spn")}
        silence |= {self.meta.get("other_noise_phone") or ("sp" if "meta.yaml" in self.files else None)} - {None}
        phones = [phone + ending for phone in sorted(silence) for ending in ("", *endings)]
        return [
            "<eps>",
            *phones,
            *(phone + end for phone in sorted(map(str, self.meta["phones"])) for end in endings or [""]),
        ]

    def _warn_of_text_rules(self) -> None:
        unused: list[str] = [name for name in ("rules.yaml", "tokenizer.fst") if name in self.files]
        unused += [f"tokenizer for {name}" for name in _UNSPACED_LANGUAGES if self.meta.get("language") == name]
        if unused:
            message = "%s: its %s is not applied; words are split at spaces, and pronounced as the dictionary says"
            log.warning(message, self.path, " or ".join(unused))

    def write_exp_dir(self, folder: Path) -> None:
        with _blamed_on(self.path):
            features, files = self._features(), self.files
            self._warn_of_text_rules()
            lines = (f"--{flag}={str(features.get(name, usual)).lower()}\n" for name, (flag, usual) in _MFCC.items())
            write_text(folder / "conf" / "mfcc.conf", "".join(lines))
            write_text(folder / "cmvn_opts", "\n" if features.get("uses_cmvn", True) else "--norm-means=false\n")
            for name in {"final.mdl", "final.alimdl", "final.occs", "tree", "phones.txt"} & set(files):
                (folder / name).write_bytes(files[name])
            if "phones.txt" not in files:
                write_rows(folder / "phones.txt", ((phone, number) for number, phone in enumerate(self._phones())))
            if "lda.mat" in files:
                (folder / "final.mat").write_bytes(files["lda.mat"])
                left, right = (features.get(f"splice_{side}_context", 3) for side in ("left", "right"))
                write_text(folder / "splice_opts", f"--left-context={left} --right-context={right}\n")

    def occupancies(self, num_pdfs: int) -> bytes | None:
        """As a final.occs, from the counts that MFA 2 and 3 keep in its place."""
        if "final.occs" in self.files or "phone_pdf.counts" not in self.files:
            return None
        with _blamed_on(self.path):
            tables = json.loads(self.files["phone_pdf.counts"]).values()
            pairs = np.array([(int(pdf), n) for table in tables for pdf, n in table.items()], np.int64).reshape(-1, 2)
            counts = np.bincount(pairs[pairs[:, 0] < num_pdfs, 0], pairs[pairs[:, 0] < num_pdfs, 1], num_pdfs)
        return encode_matrix(counts) if counts.any() else None

    def write_with_models(self, target: Path, exp: Path) -> None:
        """A copy with the Gaussians of an exp dir that has the same tree and features."""
        models = {
            "final.mdl": exp / "final.mdl",
            "final.alimdl": exp / "final.alimdl",
            "final.occs": exp / "final.occs",
        }
        files = {name: data for name, data in self.files.items() if name not in models}
        files |= {name: path.read_bytes() for name, path in models.items() if path.exists() and name in self.files}
        if "final.alimdl" in self.files:  # MFA expects the pair
            files.setdefault("final.alimdl", files["final.mdl"])
        with zipfile.ZipFile(target, "w") as archive:
            for name, data in sorted(files.items()):
                member = zipfile.ZipInfo(
                    f"{target.stem}/{name}"
                )  # with a fixed date, so equal content gives equal bytes
                member.external_attr = 0o644 << 16
                archive.writestr(member, data, zipfile.ZIP_DEFLATED, 1)
