"""The supervisions command: hypotheses or alignments, back in lhotse's terms."""

import gzip
import json
from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input
from kaldiadapt.io.manifests import plain_id, prefixed_id, read_pieces, speaker_id
from kaldiadapt.io.text import fields, numbered_lines, read_table
from kaldiadapt.io.timed_text import BY_UTTERANCE
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import PathArg, existing


def _read_ctm(path: Path) -> dict[str, list[tuple[str, float, float]]]:
    items: dict[str, list[tuple[str, float, float]]] = {}
    for number, line in numbered_lines(path):
        try:
            utt, _, start, duration, label = fields(line)[:5]
            items.setdefault(utt, []).append((label, float(start), float(duration)))
        except ValueError:
            raise bad_input(f"{path}, line {number}", f"expected a CTM line, found '{line}'", "Align again") from None
    return items


def write_supervisions(cuts: PathArg, result: PathArg, out: PathArg) -> Result:
    """Write supervisions.jsonl.gz for lhotse.

    Args:
        cuts: The cuts that were decoded or aligned.
        result: A decode dir, whose hypotheses become the text, or an alignment dir, whose words and phones are added.
        out: The output folder.
    """
    paths, notes, lines = {"cuts": existing(cuts, "cuts"), "result": existing(result, "result")}, Notes(), []
    timed = paths["result"] / BY_UTTERANCE if (paths["result"] / BY_UTTERANCE).exists() else paths["result"]
    files = {kind: timed / f"{kind}s.ctm" for kind in ("word", "phone")} | {"text": paths["result"] / "hyp.txt"}
    tables: dict[str, dict[str, Any]] = {
        kind: read_table(path) if kind == "text" else _read_ctm(path) for kind, path in files.items() if path.exists()
    }
    if not tables:
        raise bad_input(result, "expected hyp.txt or phones.ctm, found neither", "Name a result of decode or align")
    pieces = read_pieces(paths["cuts"])
    from lhotse.supervision import AlignmentItem

    for segment in (piece.segment for piece in pieces):
        names = plain_id(segment.id), prefixed_id(plain_id(segment.id), speaker_id(segment))
        utt = next((name for name in names if any(name in table for table in tables.values())), None)
        if utt is None:
            notes.skipped[segment.id] = "the result has no entry for it"
            continue
        for kind, table in tables.items():
            if kind == "text":
                segment.custom = (segment.custom or {}) | {"text_source": "recognised", "reference": segment.text}
                segment.text = table[utt]
            else:
                items = [
                    AlignmentItem(word, round(segment.start + at, 6), span) for word, at, span in table.get(utt, [])
                ]
                segment = segment.with_alignment(kind, items)
        lines.append(json.dumps(segment.to_dict()) + "\n")
    if not lines:
        raise bad_input(result, f"expected the utterances of {cuts}, found none of them", "Check both paths")
    with OutputDir(Path(out), paths.values()) as folder:
        folder.begin("supervisions", {"inputs": paths}, [paths["cuts"], *files.values()])
        (folder.staging / "supervisions.jsonl.gz").write_bytes(gzip.compress("".join(lines).encode(), mtime=0))
        return notes.publish(folder)
