"""lhotse manifests. lhotse brings torch, so it is imported only here and only on demand."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError, bad_input
from kaldiadapt.io.audio import INT16_SCALE, resampled


def require_lhotse() -> ModuleType:
    try:
        import lhotse
    except ImportError as error:
        raise KaldiAdaptError(f"Manifests need lhotse ({error}). Run: pip install lhotse urllib3") from None
    return lhotse


@contextmanager
def blamed_on(where: str | Path, cure: str) -> Iterator[None]:
    """lhotse reports bad input by exceptions of any class."""
    try:
        yield
    except (KaldiAdaptError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise bad_input(where, f"lhotse cannot use it ({type(error).__name__}: {reason})", cure) from None


def read_cuts(source: Path, supervisions: Path | None = None) -> Any:
    lhotse, cure = require_lhotse(), "Give a manifest of cuts, or of recordings with --supervisions"
    with blamed_on(source, cure):
        manifest = lhotse.load_manifest(source)
        if isinstance(manifest, lhotse.RecordingSet):
            segments = None if supervisions is None else lhotse.load_manifest(supervisions)
            return lhotse.CutSet.from_manifests(manifest, segments)
        if not isinstance(manifest, lhotse.CutSet) or supervisions is not None:
            raise bad_input(source, f"expected cuts alone or recordings, found a {type(manifest).__name__}", cure)
        return manifest


def plain_id(name: str) -> str:
    return "_".join(name.split())


def speaker_id(supervision: Any) -> str:
    return plain_id(supervision.speaker or supervision.id)


def prefixed_id(utt: str, speaker: str) -> str:
    return utt if utt.startswith(f"{speaker}-") else f"{speaker}-{utt}"


def utterance_cuts(cuts: Any, where: Path) -> Iterator[tuple[str, str, str | None, dict[str, Any]]]:
    """For each supervision, or each cut that has none: id, speaker, text, and a cut of just that speech."""
    with blamed_on(where, "Check it with `lhotse validate`"):
        for cut in cuts:
            if not cut.supervisions:
                yield plain_id(cut.id), plain_id(cut.id), None, json.loads(json.dumps(cut.to_dict()))
            for segment in cut.supervisions:
                alone = cut.filter_supervisions(lambda other, segment=segment: other.id == segment.id)
                (part,) = alone.trim_to_supervisions(keep_overlapping=False)
                yield plain_id(segment.id), speaker_id(segment), segment.text, part.drop_supervisions().to_dict()


def audio_sources(cut: Any) -> Iterator[dict[str, Any]]:
    """Of a cut as plain data, however its tracks nest."""
    if isinstance(cut, dict):
        if "source" in cut and "channels" in cut:
            yield cut
        for value in cut.values():
            yield from audio_sources(value)
    elif isinstance(cut, list):
        for item in cut:
            yield from audio_sources(item)


def load_cut(cut: dict[str, Any], rate: float, where: str) -> Array:
    """On the scale of 16-bit integers. The channels of a supervision that has several are averaged."""
    require_lhotse()
    from lhotse.cut.set import deserialize_cut

    with blamed_on(where, "Check the audio file, and run from where the manifest's paths start"):
        loaded = deserialize_cut(json.loads(json.dumps(cut)))
        samples = np.atleast_2d(loaded.load_audio()).mean(axis=0) * np.float32(INT16_SCALE)
    return resampled(samples, loaded.sampling_rate, rate)
