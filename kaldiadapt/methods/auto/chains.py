"""The sequences of stages among which `auto` chooses. Each may be followed by the speaker's own means."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Chain:
    source: Literal["system", "profile", "start"] = "system"  # whose Gaussians: "start" is the model in --adapted
    has_cohort: bool = False  # whether they are then adapted to the other speakers
    transform: str | None = None  # the stage that estimates the speaker's feature transforms: fmllr or mdl

    def name(self, with_pooled: bool = False) -> str:
        """In reports and stored models."""
        stages = [self.source != "system" and self.source, self.has_cohort and "cohort", self.transform]
        return "+".join(stage for stage in [*stages, with_pooled and "pooled"] if stage) or "unadapted"

    @classmethod
    def named(cls, name: str) -> "Chain":
        """Folders of format 3 and earlier call fmllr "transform", and do not name it after "cohort"."""
        stages = set(name.split("+"))
        if not stages <= {"unadapted", "profile", "start", "cohort", "fmllr", "mdl", "transform"}:
            raise ValueError(f"there are no stages '{name}'")
        transform = "mdl" if "mdl" in stages else "fmllr" if stages & {"fmllr", "transform", "cohort"} else None
        return cls(
            "start" if "start" in stages else "profile" if "profile" in stages else "system",
            "cohort" in stages,
            transform,
        )
