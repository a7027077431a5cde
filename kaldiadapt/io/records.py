"""Our own JSON files. Each names its format and the format's version."""

import json
from pathlib import Path
from typing import Any

from kaldiadapt.io.bundles import check_format, damaged_if_odd, format_header
from kaldiadapt.io.text import read_text, write_text


def _plain(text: str) -> str:
    """The bytes of a file name that are no UTF-8 become JSON's escapes."""
    return text.encode(errors="backslashreplace").decode()


def write_record(path: Path, kind: str, content: dict[str, Any]) -> None:
    record = format_header(kind) | content
    write_text(path, _plain(json.dumps(record, indent=1, ensure_ascii=False, default=str)) + "\n")


def read_record(path: Path, kind: str) -> dict[str, Any]:
    with damaged_if_odd(path):
        record = json.loads(read_text(path))
        check_format(record, kind, path)
        return record
