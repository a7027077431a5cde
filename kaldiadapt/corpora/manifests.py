"""What the corpora have in common: one utterance in each audio file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from kaldiadapt.io.manifests import blamed_on, require_lhotse

Manifests = dict[str, dict[str, Any]]


class Item(NamedTuple):
    utt: str
    speaker: str
    audio: Path
    text: str


def manifests_of(items: Iterable[Item]) -> dict[str, Any]:
    lhotse, recordings, supervisions = require_lhotse(), [], []
    import soundfile

    for item in sorted(items):
        with blamed_on(item.audio, "Check that the corpus is whole"):
            header = soundfile.info(item.audio)  # by content, whatever the file is called
        source = lhotse.AudioSource("file", list(range(header.channels)), str(item.audio.absolute()))
        recordings.append(lhotse.Recording(item.utt, [source], header.samplerate, header.frames, header.duration))
        segment = lhotse.SupervisionSegment(
            item.utt, item.utt, 0, header.duration, text=item.text, speaker=item.speaker
        )
        supervisions.append(segment)
    return {
        "recordings": lhotse.RecordingSet.from_recordings(recordings),
        "supervisions": lhotse.SupervisionSet.from_segments(supervisions),
    }


def write_cuts(manifests: Manifests, folder: Path) -> None:
    """PART.jsonl.gz for each part."""
    folder.mkdir(parents=True, exist_ok=True)
    for part, pair in manifests.items():
        require_lhotse().CutSet.from_manifests(**pair).to_file(folder / f"{part}.jsonl.gz")
