"""Telling the user of a setting that the run will not read."""

from collections.abc import Iterable

from kaldiadapt.errors import log
from kaldiadapt.methods.table import METHODS
from kaldiadapt.runtime.request import Request
from kaldiadapt.settings import ITERATIONS, PAPERS, Settings


def _idle_within_methods(request: Request) -> list[tuple[bool, str, str]]:
    """Whether some settings are idle, their keys, and when they would act."""
    settings, plan, is_decoding = request.settings, request.plan, request.paths.lang is None
    stages = [METHODS[name].on_corpus or name if plan.per == "corpus" else name for name in plan.stages]
    is_auto = stages == ["auto"]
    streams = set(settings.auto.streams if is_auto else settings.pooled.streams)
    of_mllr = "pooled.mllr_form pooled.mllr_leaves pooled.mllr_min_frames"
    of_tree = "hierarchy.leaves hierarchy.bias_frames hierarchy.scale_frames hierarchy.mix_frames"
    of_search = "auto.passes auto.min_gain auto.first_beam auto.first_max_active auto.search_gain"
    of_pooled = "pooled.streams pooled.update pooled.iterations pooled.transition_frames pooled.forgetting"

    def whole(section: str) -> str:
        return " ".join(f"{section}.{name}" for name in vars(getattr(settings, section)))

    return [
        (not plan.online, "mdl.block_seconds pooled.block_seconds", "with --online"),
        (plan.per != "corpus", "pooled.corpus_iterations pooled.corpus_widening", "with --per corpus"),
        (len(streams) < 2, "pooled.alpha pooled.beta pooled.architecture", "with several streams"),
        ("mllr" not in streams, of_mllr, "with the stream mllr"),
        ("correlated" not in streams, "pooled.neighbours", "with the stream correlated"),
        (streams == {"hierarchical"}, "pooled.prior_frames pooled.refresh", "with the paper's streams"),
        ("hierarchical" not in streams and not is_auto, whole("hierarchy"), "with the stream hierarchical"),
        (settings.hierarchy.directions > 0, of_tree, "where hierarchy.directions is 0"),
        (settings.profile.stop != "level", "profile.level", "where profile.stop is level"),
        (is_auto and "mdl" not in settings.auto.transforms, whole("mdl"), "where auto.transforms has mdl"),
        (is_auto, of_pooled, "with the method pooled"),
        (is_decoding, "auto.iterations", "with transcripts"),
        (not is_decoding, of_search, "without transcripts"),
    ]


def warn_of_unused(request: Request, sections: Iterable[str]) -> None:
    """`sections` are those that the command reads whatever its methods. The preset of the papers draws no warning."""
    read = {*sections, *(section for name in request.plan.stages for section in METHODS[name].sections)}
    idle = {key: when for is_idle, keys, when in _idle_within_methods(request) if is_idle for key in keys.split()}
    values = {f"{s}.{name}": v for s, own in vars(request.settings).items() for name, v in vars(own).items()}
    is_by_iters = bool(request.plan.stages) and len({values[key] for key in ITERATIONS}) == 1
    for key, value in values.items():
        section, name = key.split(".")
        default = getattr(getattr(Settings(), section), name)
        if value in (default, PAPERS.get(section, {}).get(name, default)) or (is_by_iters and key in ITERATIONS):
            continue
        if key.startswith("auto.word_") or key == "auto.open_vocabulary":  # they act on a stored result's word counts
            continue
        if section not in read:
            log.warning("%s has no effect: nothing in this run reads the settings of %s", key, section)
        elif key in idle:
            log.warning("%s has no effect: it acts only %s", key, idle[key])
