"""Settings from YAML files and from overrides, checked in one place."""

import contextlib
import dataclasses
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input, log, suggestion
from kaldiadapt.io.text import read_text
from kaldiadapt.settings import PAPERS, Grid, Settings

CONFIG_VERSION = 1
MAX_NESTING = 20
_MAX_GRID = 64
_OF_TREE_MLLR = {"leaves", "bias_frames", "scale_frames", "mix_frames"}
_ONCE_CONSTANT = {
    "hierarchy": {"linear_share": 0.075, "landmarks_per_direction": 2, "silence_weight": 0.1},
    "auto": {"volume_frames": 800, "noise_variance": 1.5, "noise_min_gaussians": 4, "streams": ["hierarchical"]},
}


def parse_yaml(text: str, where: str) -> Any:
    """Plain data only. Depth, aliases and repeated keys are checked before anything is built."""
    import yaml

    try:
        open_keys: list[list[str] | None] = []  # the items so far of each open mapping; None for a list
        for event in yaml.parse(text, yaml.SafeLoader):
            if isinstance(event, yaml.AliasEvent):
                raise bad_input(where, "expected plain values, found an alias", "Write the value out")
            if isinstance(event, yaml.NodeEvent) and open_keys and (items := open_keys[-1]) is not None:
                name = getattr(event, "value", "")
                if len(items) % 2 == 0 and name in items[::2]:
                    raise bad_input(where, f"the key '{name}' appears twice", "Remove one")
                items.append(name)
            if isinstance(event, yaml.CollectionStartEvent):
                open_keys.append([] if isinstance(event, yaml.MappingStartEvent) else None)
                if len(open_keys) > MAX_NESTING:
                    raise bad_input(where, f"is nested more than {MAX_NESTING} deep", "Follow conf/default.yaml")
            elif isinstance(event, yaml.CollectionEndEvent):
                open_keys.pop()
        return yaml.safe_load(text)
    except (yaml.YAMLError, ValueError) as error:
        raise bad_input(where, f"is not plain YAML ({' '.join(str(error).split())})", "Correct it") from None


def _checked_number(value: Any, is_whole: bool, low: float, high: float) -> float:
    if isinstance(value, str):  # YAML reads 1e3 as text
        with contextlib.suppress(ValueError):
            value = float(value)
    if type(value) not in (int, float) or not low <= value <= high or (is_whole and value != int(value)):
        raise ValueError(f"a {'whole number' if is_whole else 'number'} from {low:g} to {high:g}")
    return int(value) if is_whole else float(value)


def _checked(spec: dataclasses.Field, value: Any) -> Any:
    """Raises ValueError with what was expected."""
    if spec.type is bool:
        if not isinstance(value, bool):
            raise ValueError("true or false")
        return value
    if "choices" in spec.metadata:
        choices, many = spec.metadata["choices"], isinstance(spec.default, tuple)
        items = list(value) if many and isinstance(value, list | tuple) else [value]
        if not items or any(item not in choices for item in items) or len(set(items)) < len(items):
            raise ValueError(f"{'some' if many else 'one'} of {', '.join(choices)}")
        return tuple(items) if many else value
    if spec.type == Grid:
        if not isinstance(value, list | tuple) or len(value) != 3:
            raise ValueError("[first, last, count]")
        first, last = (_checked_number(end, False, *spec.metadata["range"]) for end in value[:2])
        return first, last, _checked_number(value[2], True, 1, _MAX_GRID)
    if value is None and spec.type == int | None:
        return None
    return _checked_number(value, spec.type is not float, *spec.metadata["range"])


def with_values(settings: Settings, sections: Any, where: str, *, quiet: bool = False) -> Settings:
    """`sections` is {section: {name: value}}."""
    if not isinstance(sections, Mapping):
        raise bad_input(where, f"expected sections of settings, found {sections!r:.60}", "Follow conf/default.yaml")
    for section, values in sections.items():
        if section not in vars(settings):
            raise bad_input(where, f"there is no section '{section}'", suggestion(str(section), vars(settings)))
        if not isinstance(values, Mapping | None):
            raise bad_input(where, f"expected settings under '{section}', found {values!r:.60}", "Indent them below it")
        specs = {spec.name: spec for spec in dataclasses.fields(getattr(settings, section))}
        changes = {}
        for name, value in (values or {}).items():
            if name not in specs:
                raise bad_input(where, f"there is no setting '{section}.{name}'", suggestion(str(name), specs))
            try:
                changes[name] = _checked(specs[name], value)
            except ValueError as expected:
                fault = f"expected {expected} for '{section}.{name}', found {value!r:.60}"
                raise bad_input(where, fault, "Correct the value") from None
        if section == "search" and "acwt" in changes:
            changes.setdefault("choose_acwt", False)
        if section == "hierarchy" and _OF_TREE_MLLR & set(changes) and "directions" not in changes:
            changes["directions"] = 0  # as in every file from before that setting
            if settings.hierarchy.directions and not quiet:
                name = min(_OF_TREE_MLLR & set(changes))
                log.warning("%s: hierarchy.%s belongs to tree MLLR, so hierarchy.directions becomes 0", where, name)
        settings = dataclasses.replace(settings, **{section: dataclasses.replace(vars(settings)[section], **changes)})
    return settings


def stored_settings(sections: Any, where: Path, absent_from_auto: Mapping[str, Any] | None = None) -> Settings:
    """Those of a stored model. What its release did not store takes the value that it had in that release."""
    start = with_values(Settings(), _ONCE_CONSTANT, str(where), quiet=True)
    start = with_values(start, {"auto": absent_from_auto}, str(where))
    return with_values(start, sections, str(where), quiet=True)


def load_settings(config: str | PathLike[str] | None = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """The defaults, then `config`, then `overrides`.

    Args:
        config: A YAML file like conf/default.yaml, or "papers" for each method as its paper has it.
        overrides: Single settings, such as {"search.acwt": 0.0667}.
    """
    settings = Settings()
    if config == "papers" and not Path(config).is_file():
        settings, config = with_values(settings, PAPERS, "papers"), None
    if config is not None:
        sections = parse_yaml(read_text(Path(config)).expandtabs(2), str(config)) or {}
        if isinstance(sections, dict) and (version := str(sections.pop("version", CONFIG_VERSION))) not in ("1", "1.0"):
            cure = "Upgrade kaldiadapt" if version.isdecimal() and int(version) > CONFIG_VERSION else "Write version: 1"
            raise bad_input(config, f"expected version {CONFIG_VERSION}, found {version!r}", cure)
        settings = with_values(settings, sections, str(config))
    # hierarchy.directions goes last, since the settings of tree MLLR would change it.
    for key, value in sorted((overrides or {}).items(), key=lambda item: item[0] == "hierarchy.directions"):
        section, _, name = key.partition(".")
        has_directions = "hierarchy.directions" in (overrides or {})
        settings = with_values(settings, {section: {name: value}}, f"The override '{key}'", quiet=has_directions)
    return settings
