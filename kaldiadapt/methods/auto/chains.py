"""What a speaker's model under `auto` can start from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Basis:
    name: str  # in reports and stored models
    is_transformed: bool = False  # lies behind a transform of the speaker's
    is_warped: bool = False  # starts from the speaker's node of the profile tree
    has_cohort: bool = False  # is adapted to the other speakers


UNADAPTED_BASIS = Basis("unadapted")
TRANSFORM = Basis("transform", is_transformed=True)
COHORT = Basis("cohort", is_transformed=True, has_cohort=True)
PROFILE = Basis("profile", is_warped=True)
PROFILE_COHORT = Basis("profile+cohort", is_transformed=True, is_warped=True, has_cohort=True)
BASES = {basis.name: basis for basis in (UNADAPTED_BASIS, TRANSFORM, COHORT, PROFILE, PROFILE_COHORT)}
