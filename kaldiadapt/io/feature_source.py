"""Which features a model was trained on. An exp dir does not say, so this weighs what its recipe holds."""

import contextlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.features.mfcc import MAX_PITCH_COLUMNS
from kaldiadapt.io.mfcc_conf import read_framing
from kaldiadapt.io.text import read_text, write_text

KINDS = ("mfcc", "plp", "fbank")  # as Kaldi's scripts name their configs and archives
_LOGGED_DATA = re.compile(r"scp[\w,]*:(\S+?)/(?:split\d+(?:utt)?/\d+/)?feats\.scp")
_ARCHIVE = re.compile(rf"raw_({'|'.join(KINDS)})(?:_pitch)?(?:_online)?_([^/\s]+)\.\d+\.ark")


@dataclass(frozen=True)
class FeatureSource:
    kind: str
    config: Path
    reason: str  # completes "The features have the settings of CONFIG, ..."
    is_certain: bool = True
    pitch_config: Path | None = None  # if the model takes pitch too

    def write(self, folder: Path) -> None:
        """Into a data or exp dir of ours, where later commands find it."""
        write_text(folder / "conf" / f"{self.kind}.conf", read_text(self.config))
        if self.pitch_config is not None:
            write_text(folder / "conf" / "pitch.conf", read_text(self.pitch_config))


def _head(path: Path) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(8192).decode(errors="replace")
    return ""


def spare_columns(kind: str, config: Path, dim: int) -> int:
    """How many of `dim` columns these settings leave, for pitch. A filterbank may also have its energy there."""
    options = read_framing(config)
    return dim - (options.num_mel_bins if kind == "fbank" else options.num_ceps)


def _configs_in(folder: Path, dim: int, reason: str, *, is_certain: bool = True) -> list[FeatureSource]:
    """Those in its conf/ that can give `dim` columns."""
    found, pitch = [], folder / "conf" / "pitch.conf"
    for kind in KINDS:
        if (config := folder / "conf" / f"{kind}.conf").is_file():
            with contextlib.suppress(KaldiAdaptError):  # only the config that is chosen must be sound
                if not 0 <= (spare := spare_columns(kind, config, dim)) <= MAX_PITCH_COLUMNS:
                    continue
                found.append(
                    FeatureSource(kind, config, reason, is_certain, pitch if spare and pitch.is_file() else None)
                )
    return found


def _training_dirs(exp: Path, recipe: Path) -> Iterator[Path]:
    for log in [*sorted(exp.glob("log/acc.1.*log"))[:1], *sorted(exp.glob("log/align*.1.log"))[:1]]:
        if match := _LOGGED_DATA.search(_head(log)):
            yield recipe / match[1]
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        record = json.loads((exp / "kaldiadapt.json").read_bytes())
        if record["command"] in ("train-mono", "bic"):
            yield Path(record["inputs"]["data"])


def _of_data(data: Path, recipe: Path, dim: int) -> FeatureSource | None:
    """A subset keeps no conf/, but its archives are named after the data dir that they were made for."""
    reason, archive = f"as the model's training data, {data}, has", _ARCHIVE.search(_head(data / "feats.scp"))
    for folder in [data, *([data.with_name(archive[2])] if archive else [])]:
        for source in _configs_in(folder, dim, reason):
            if archive is None or source.kind == archive[1]:
                return source
    if archive is None:
        return None
    kind, name = archive.groups()
    logs = [*data.with_name(name).glob(f"log/make_{kind}*.1.log"), *recipe.glob(f"exp/make_{kind}*/{name}/*.1.log")]
    for log in logs:
        match = re.search(rf"compute-{kind}-feats[^|]*--config=(\S+)", _head(log))
        if match and (recipe / match[1]).is_file():
            pitch = re.search(r"pitch-feats[^|]*--config=(\S+)", _head(log))
            return FeatureSource(
                kind, recipe / match[1], f"which {log} names", True, recipe / pitch[1] if pitch else None
            )
    return next((one for one in _configs_in(recipe, dim, reason, is_certain=False) if one.kind == kind), None)


def find_feature_source(exp: Path, data: Path | None, dim: int) -> FeatureSource | None:
    """The best evidence first. `dim` is the number of columns that the model expects in feats.scp."""
    if own := _configs_in(exp, dim, "which the exp dir holds"):
        return own[0]
    places = dict.fromkeys([*exp.absolute().parents, *exp.resolve().parents])
    recipes = [folder.parent for folder in places if folder.name == "exp"]
    for recipe in [*recipes, Path.cwd()]:
        for folder in _training_dirs(exp, recipe):
            if source := _of_data(folder, recipe, dim):
                return source
    for recipe in recipes:
        candidates = _configs_in(recipe, dim, "as the model's recipe has", is_certain=False)
        tables = "".join(_head(table)[:500] for table in sorted(recipe.glob("data/train*/feats.scp")))
        kinds = {kind for kind, _ in _ARCHIVE.findall(tables)}
        if candidates:
            return next((one for one in candidates if one.kind in kinds), candidates[0])
    guesses = [(data, "as the data dir has"), (Path.cwd(), "as the current folder has")]
    found = (one for folder, reason in guesses if folder for one in _configs_in(folder, dim, reason, is_certain=False))
    return next(found, None)
