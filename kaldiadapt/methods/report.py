"""What a method tells of one speaker."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class CutNode:
    node: int
    form: str
    depth: int
    leaves: int
    frames: float


@dataclass(frozen=True)
class Report:
    changed: bool = False
    gain_per_frame: float | str = 0.0  # empty where no speech was heard
    choice: str = "unchanged"
    frames: int | None = None
    cut: list[CutNode] | None = None
    gaussians_seen: int | None = None
    profile: dict[str, float] | None = None
    nodes_scored: int | None = None
    held_out_gains: dict[str, float] | None = None

    def plain(self) -> dict[str, Any]:
        """As files and the public API give it."""
        return {name: value for name, value in asdict(self).items() if value is not None}
