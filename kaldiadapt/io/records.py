"""Our own JSON files. Each names its format and the format's version."""

import json
from pathlib import Path
from typing import Any

from kaldiadapt.io.bundles import FORMAT_VERSION, check_format, damaged_if_odd
from kaldiadapt.io.text import read_text, write_text


def write_record(path: Path, kind: str, content: dict[str, Any]) -> None:
    record = {"format": kind, "format_version": FORMAT_VERSION} | content
    write_text(path, json.dumps(record, indent=1, ensure_ascii=False, default=str) + "\n")


def read_record(path: Path, kind: str) -> dict[str, Any]:
    with damaged_if_odd(path):
        record = json.loads(read_text(path))
        check_format(record, kind, path)
        return record
