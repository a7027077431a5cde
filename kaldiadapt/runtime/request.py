"""What a command was asked to do, as records that a job can be sent."""

from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from kaldiadapt.errors import KaldiAdaptError, bad_input, log
from kaldiadapt.methods.table import METHODS, learner_names, stages_of
from kaldiadapt.runtime.output import require_whole
from kaldiadapt.settings import Settings

PathArg = str | PathLike[str]


@dataclass(frozen=True)
class Paths:
    """A command's inputs, by their role."""

    data: Path | None = None
    lang: Path | None = None
    graph: Path | None = None
    exp: Path | None = None
    adapted: Path | None = None  # what a method starts from
    ali: Path | None = None
    resume: Path | None = None  # a result of the same method, whose statistics it adds to
    train: Path | None = None
    dev: Path | None = None
    profile_tree: Path | None = None
    mfcc_config: Path | None = None
    source: Path | None = None
    supervisions: Path | None = None
    arpa: Path | None = None
    alignment_model: Path | None = None  # these three stand in for the exp dir's own
    adapt_model: Path | None = None
    final_model: Path | None = None
    archive: Path | None = None  # these three are as the user gave them, where exp, lang and data were made from them
    dictionary: Path | None = None
    corpus: Path | None = None
    speakers: Path | None = None  # a folder whose utt2spk and cmvn.scp stand in for the data's

    @classmethod
    def checked(cls, **given: PathArg | None) -> "Paths":
        return cls(**{role: existing(path, role) for role, path in given.items() if path is not None})

    @property
    def earlier(self) -> Path | None:
        """The adaptation that a method goes on from."""
        return self.resume or self.adapted

    def as_given(self) -> "Paths":
        given = {
            "exp": self.archive or self.exp,
            "lang": self.dictionary or self.lang,
            "data": self.corpus or self.data,
        }
        return replace(self, archive=None, dictionary=None, corpus=None, **given)

    def by_role(self) -> dict[str, Path]:
        return {role: path for role, path in vars(self).items() if path is not None}


def existing(path: PathArg, role: str) -> Path:
    if not Path(path).exists():
        raise bad_input(path, f"was given as {role.upper()}, and does not exist", "Check the path")
    require_whole(Path(path))
    return Path(path)


def needed(path: Path | None) -> Path:
    """An input that the command's own arguments guarantee."""
    assert path is not None
    return path


def speaker_rule(speakers: str | int | None) -> str | None:
    """The value of --speakers, checked. As in MFA, 0 characters leave the speakers to the folders."""
    rule = None if speakers in (None, 0, "0") else str(speakers)
    if rule not in (None, "find", "prosodylab") and not str(rule).isdecimal():
        raise KaldiAdaptError(
            f"--speakers: expected find, prosodylab or a number of characters, found '{rule}'. Correct it."
        )
    return rule


@dataclass(frozen=True)
class Plan:
    """How to adapt, if at all, and what the last search must give."""

    method: str | None = None  # one name, or several with commas between them
    per: str = "speaker"
    online: bool = False
    independent: bool = False
    lattices: bool = False
    ctm: bool = False  # the times of words
    keeps_first_pass: bool = False  # with its lattices
    speakers: str | None = None  # how to tell them: find, prosodylab, or a number of characters
    is_drop_in: bool = False  # whatever the stock script accepts must run

    @property
    def stages(self) -> list[str]:
        return stages_of(self.method)

    def check(self, paths: Paths) -> None:
        """Refuse what would otherwise be ignored."""
        stages = self.stages
        if not stages and self.per != "speaker":
            raise KaldiAdaptError("--per needs a method. Add --adapt, or leave it out.")
        if self.independent and (stages != ["auto"] or self.per == "corpus"):
            log.warning("--independent has no effect: only auto, for each speaker, learns from other speakers")
        if self.online and len(stages) > 1:
            raise KaldiAdaptError("--online runs one stage. Run the others first, and give their result as --adapted.")
        if self.online and (self.method not in learner_names() or self.per != "speaker"):
            names = ", ".join(learner_names())
            raise KaldiAdaptError(f"--online follows speakers with {names}. Choose one, with --per speaker.")
        for role in ("train", "profile_tree", "ali"):
            users = [name for name, one in METHODS.items() if role == "ali" or role in one.inputs]
            if getattr(paths, role) and not set(stages) & set(users):
                flag = "--" + role.replace("_", "-")
                raise KaldiAdaptError(
                    f"{flag} serves only the methods {', '.join(users)}. Choose one, or leave it out."
                )


@dataclass(frozen=True)
class Request:
    paths: Paths
    settings: Settings = Settings()
    plan: Plan = Plan()
    allow_pipes: bool = True

    def recorded(self, options: dict[str, Any]) -> dict[str, Any]:
        """For kaldiadapt.json, with the command's further options."""
        paths = {role: str(path.absolute()) for role, path in self.paths.as_given().by_role().items()}
        return {"inputs": paths, "options": asdict(self.plan) | options, "settings": asdict(self.settings)}
