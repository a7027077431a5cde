"""One HTML page with no script and no outside resource. All text passes through `_tag`, which escapes it."""

import html
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kaldiadapt.report.comparison import Comparison, Entry
from kaldiadapt.settings import FORMS

_MAX_ROWS = 200
_EXAMPLES = 5
_COLOURS = dict(zip(FORMS, ("#c8c8c8", "#f0c24b", "#e07b39", "#56b4a0", "#2b6cb0"), strict=True))
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem; color: #1c2330 }
h2 { margin-top: 2.2rem; border-bottom: 2px solid #d8dde6 } table { border-collapse: collapse }
th, td { padding: .15rem .7rem .15rem 0; text-align: left; border-bottom: 1px solid #e8ebf0; overflow-wrap: break-word }
td { font-variant-numeric: tabular-nums; max-width: 24rem } .scroll { overflow-x: auto } p { color: #4a5568 }
.track { position: relative; display: inline-block; width: 15rem; height: .8rem; background: #f1f3f7 }
.track span { position: absolute; top: 0; height: 100%; box-shadow: inset -1px 0 #fff; min-width: 2px }
.narrow .track { width: 5rem } .key { padding: 0 .5rem; margin-right: .6rem; border-left: 1rem solid }
svg { max-width: 100%; font-size: 12px }
"""


class _Html(str):
    """Markup that is safe as it stands."""


def _tag(name: str, *content: object, **attributes: object) -> _Html:
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(str(value))}"' for key, value in attributes.items())
    inner = "".join(item if isinstance(item, _Html) else html.escape(str(item)) for item in content)
    return _Html(f"<{name}{pairs}>{inner}</{name}>")


def _table(head: Iterable[object], rows: Sequence[Iterable[object]], style: str = "") -> _Html:
    lines = [_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows[:_MAX_ROWS]]
    rest = [_tag("p", f"The first {_MAX_ROWS} of {len(rows)} rows.")] * (len(rows) > _MAX_ROWS)
    table = _tag("table", _tag("tr", *(_tag("th", cell) for cell in head)), *lines)
    return _tag("div", table, *rest, class_=f"scroll {style}")


def _track(*spans: tuple[float, float, str]) -> _Html:
    """Each span is a start and an end between 0 and 1, and a colour."""
    styles = (
        f"left:{100 * start:.2f}%;width:{100 * (end - start):.2f}%;background:{colour}" for start, end, colour in spans
    )
    return _tag("span", *(_tag("span", style=style) for style in styles), class_="track")


def _histogram(head: str, counts: Sequence[tuple[object, int]]) -> _Html:
    most = max(count for _, count in counts)
    return _table([head, "count", ""], [(name, count, _track((0, count / most, "#2b6cb0"))) for name, count in counts])


def _rates(comparison: Comparison) -> list[_Html]:
    head, *rows = comparison.rows
    intervals = [comparison.interval(index) for index in range(len(rows))]
    top = max(max(high for _, high in intervals), 1e-9)
    bars = [
        (row[0], _track((0, comparison.rate(index) / top, "#a9c6e8"), (low / top, high / top, "#2b6cb066")), row[1])
        for index, (row, (low, high)) in enumerate(zip(rows, intervals, strict=True))
    ]
    note = comparison.note + " A change is against the first system." * (not comparison.is_stepwise)
    return [
        _tag("h2", "Word error rates"),
        _tag("p", note),
        _table(head, rows),
        _tag("p"),
        _table(["system", "rate and interval", ""], bars),
    ]


def _speakers(comparison: Comparison) -> list[_Html]:
    base = comparison.speaker_rates(0)
    gains = np.array([base - comparison.speaker_rates(index) for index in range(len(comparison.entries))])[1:]
    scale = 2 * max(np.abs(gains).max(initial=0), 1e-9)

    def cell(gain: float) -> _Html:
        start, end = sorted((0.5, 0.5 + gain / scale))
        return _tag("span", _track((start, end, "#2f855a" if gain >= 0 else "#c53030")), f" {gain:+.1f}")

    rows = [(name, f"{base[i]:.1f}", *map(cell, gains[:, i])) for i, name in enumerate(comparison.speakers)]
    head = ["speaker", "baseline WER %", *(entry.name for entry in comparison.entries[1:])]
    note = "Points of word error rate saved against the baseline. Bars to the right are gains."
    return [_tag("h2", "Gain by speaker"), _tag("p", note), _table(head, rows, "narrow")]


def _cuts(reports: dict[str, dict[str, Any]]) -> list[_Html]:
    rows = []
    for speaker, report in reports.items():
        nodes = report.get("cut", [])
        edges = np.cumsum([0, *(node["leaves"] for node in nodes)]) / max(sum(node["leaves"] for node in nodes), 1)
        spans = [(edges[i], edges[i + 1], _COLOURS[node["form"]]) for i, node in enumerate(nodes)]
        rows.append((speaker, _track(*spans), report["choice"], report["frames"], report["gain_per_frame"]))
    legend = _tag("p", *(_tag("span", form, class_="key", style=f"border-color:{c}") for form, c in _COLOURS.items()))
    note = _tag("p", "Each block is a node of the cut, as wide as the regression-tree leaves below it.")
    return [note, legend, _table(["speaker", "cut", "forms", "frames", "gain per frame"], rows)]


def _sizes(sizes: list[tuple[str, int, int]]) -> list[_Html]:
    decades = max(1, math.ceil(math.log10(max(frames for _, frames, _ in sizes) + 1)))
    most = max(gaussians for _, _, gaussians in sizes)
    parts = [_tag("path", d="M50 10V210H620", fill="none", stroke="#888")]
    parts += [_tag("text", 10**power, x=44 + 540 * power // decades, y=226) for power in range(decades + 1)]
    parts += [_tag("text", size, x=26, y=214 - 190 * size // most) for size in sorted({1, (most + 1) // 2, most})]
    for phone, frames, gaussians in sizes:
        place = {
            "cx": f"{50 + 540 * math.log10(max(frames, 1)) / decades:.1f}",
            "cy": f"{210 - 190 * gaussians / most:.1f}",
        }
        parts.append(_tag("circle", _tag("title", f"{phone}: {frames} frames"), r=3, fill="#2b6cb080", **place))
    note = _tag("p", "Mixture sizes: Gaussians of each pdf (up) against its training frames (right).")
    return [note, _tag("svg", *parts, viewBox="0 0 640 235", width=640, role="img")]


def _choices(entry: Entry) -> list[_Html]:
    parts, reports = _sizes(entry.sizes) if entry.sizes else [], entry.reports
    profiles = [report["profile"] for report in reports.values() if "profile" in report]
    if any("cut" in report for report in reports.values()):
        parts += _cuts(reports)
    elif any(profiles):
        for name in sorted({name for profile in profiles for name in profile}, reverse=True):
            counts = Counter(profile.get(name, 0) for profile in profiles)
            parts.append(_histogram(name, [(value or "unadapted", count) for value, count in sorted(counts.items())]))
    elif reports:
        parts.append(_histogram("choice", Counter(report["choice"] for report in reports.values()).most_common()))
    return [_tag("h3", entry.name), *parts] if parts else []


def _examples(comparison: Comparison) -> list[_Html]:
    first, last, utts = comparison.entries[0], comparison.entries[-1], list(comparison.references)
    changes = comparison.errors[-1] - comparison.errors[0]
    order = np.argsort(changes, kind="stable")
    picked = [i for i in order[:_EXAMPLES] if changes[i] < 0] + [i for i in order[-_EXAMPLES:] if changes[i] > 0]
    sources = (comparison.references, first.hypotheses, last.hypotheses)
    rows = [(utts[i], f"{changes[i]:+d}", *(" ".join(source.get(utts[i], ())) for source in sources)) for i in picked]
    head = ["utterance", "errors", "reference", first.name, last.name]
    return [_tag("h2", "Largest changes"), _table(head, rows)] if rows else []


def render(comparison: Comparison, title: str) -> str:
    choices = [part for entry in comparison.entries for part in _choices(entry)]
    body = [_tag("h1", title), *_rates(comparison), *_speakers(comparison)]
    body += [*[_tag("h2", "What was chosen")] * bool(choices), *choices, *_examples(comparison)]
    meta = _Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width">')
    head = _tag("head", meta, _tag("title", title), _tag("style", _Html(_STYLE)))
    return f"<!DOCTYPE html>\n{_tag('html', head, _tag('body', *body), lang='en')}\n"
