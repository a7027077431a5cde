"""The last lines of a run: what was chosen, what it gained, what was skipped, and where the output is."""

import json
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaldiadapt.errors import log

if TYPE_CHECKING:
    from kaldiadapt.runtime.notes import Result

_LANDMARKS = ("hyp.txt", "words.ctm", "check.tsv", "model.zip", "final.mdl", "decode_with_kaldi.sh", "speakers.tsv")


def _of_stage(manifest: dict[str, Any]) -> str:
    reports = list(manifest["speakers"].values())
    choices = Counter(report["choice"] for report in reports).most_common()
    chosen = ", ".join(f"{choice} for {count}" for choice, count in choices[:3])
    line = f"{manifest['method']} chose {chosen}" + f", and {len(choices) - 3} other forms" * (len(choices) > 3)
    scored = [(one["gain_per_frame"], one["frames"]) for one in reports if one.get("frames")]
    if not scored:
        return line
    gain = sum(gain * frames for gain, frames in scored) / sum(frames for _, frames in scored)
    return f"{line}; {'held-out ' * (manifest['method'] == 'auto')}log-likelihood gained {gain:.2f} a frame"


def _of_adaptation(folder: Path) -> list[str]:
    if not (path := folder / "adaptation.json").exists():
        return []
    manifest = json.loads(path.read_bytes())
    lines = [*_of_adaptation(folder / "start"), _of_stage(manifest)]
    if manifest.get("acoustic_scale") and folder.name != "start":
        lines.append(f"The acoustic scale chosen from the data is {manifest['acoustic_scale']}; --acwt overrides it")
    return lines


def summarise(result: "Result") -> None:
    folder = result.folder
    for line in _of_adaptation(folder):
        log.info("%s", line)
    if (folder / "sizes.tsv").exists():
        rows = [line.split("\t") for line in (folder / "sizes.tsv").read_text(encoding="utf-8").splitlines()[1:]]
        log.info(
            "bic gave the model %d Gaussians, where it had %d", *(sum(int(row[n]) for row in rows) for n in (-1, -2))
        )
    if result.score is not None:
        log.info("The word error rate is %.2f%%", result.score.wer)
    skipped = (
        f"{len(result.skipped)} utterances were skipped (skipped.txt)" if result.skipped else "Nothing was skipped"
    )
    names = [name for name in _LANDMARKS if (folder / name).exists()]
    if (folder / "check.tsv").exists():
        names = ["TextGrids", *(name for name in names if name not in ("final.mdl", "decode_with_kaldi.sh"))]
    log.info("%s. The output is in %s%s", skipped, folder, f": {', '.join(names)}" if names else "")
