"""Every tunable number, one frozen dataclass for each part. conf/default.yaml explains them."""

from dataclasses import dataclass, field, replace
from typing import Any

RULES = ("bic", "power", "uniform", "cv")
FORMS = ("unchanged", "bias", "diagonal", "block", "full")
PROFILE_DIMENSIONS = ("warp", "train_pole", "test_pole", "variance_scale")
ITERATIONS = (  # what --iters sets
    *("fmllr.iterations", "mdl.iterations", "pooled.iterations", "pooled.corpus_iterations"),
    *("auto.iterations", "auto.passes"),
)
PAPERS: dict[str, dict[str, Any]] = {  # each method as its paper has it
    "bic": {"start": "single", "discriminative_iterations": 0},
    "profile": {"dimensions": PROFILE_DIMENSIONS, "spread": 0, "stop": "leaf", "scoring": "recognition"},
    "mdl": {"leaves": 512, "forms": ("diagonal", "block", "full"), "penalty": 1},
    "pooled": {"streams": ("qb", "mllr")},
}

Grid = tuple[float, float, int]  # first value, last value, number of log-spaced values


def _number(default: Any, low: float = 1e-6, high: float = 1e9) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _choice(default: Any, *choices: str) -> Any:
    return field(default=default, metadata={"choices": choices})


@dataclass(frozen=True)
class SearchSettings:
    acwt: float = _number(0.06, 1e-4, 100)
    beam: float = _number(13.0, 0.1, 1e4)
    max_active: int | None = _number(None, 2)
    lattice_beam: float = _number(6.0, 0.1, 1e4)
    posterior_scale: float = _number(1.0, 0.01, 100)
    backend: str = _choice("compiled", "compiled", "kaldi-decoder")
    choose_acwt: bool = True

    @property
    def is_acwt_free(self) -> bool:
        return self.choose_acwt and self.acwt == SearchSettings.acwt

    def for_graph(self, arcs: int) -> "SearchSettings":
        """With a number as `max_active`. A larger graph offers more rivals at every frame."""
        return replace(self, max_active=self.max_active or min(max(arcs // 400, 1000), 7000))


@dataclass(frozen=True)
class AlignSettings:
    acwt: float = _number(0.1, 1e-4, 100)
    beam: float = _number(20.0, 0.1, 1e4)
    retry_beam: float = _number(100.0, 0.1, 1e4)
    transition_scale: float = _number(1.0, 0, 100)
    self_loop_scale: float = _number(0.1, 0, 100)
    frame_shift: float = _number(0.01, high=1)
    careful: bool = False
    boost_silence: float = _number(1.0, 1e-3, 1e3)


@dataclass(frozen=True)
class BoundarySettings:
    method: str = _choice("auto", "auto", "frames", "posterior")
    acwt: float = _number(0.05, 1e-4, 100)
    transition_scale: float = _number(0.7, 0, 100)
    self_loop_scale: float = _number(0.3, 0, 100)
    beam: float = _number(12.0, 0.1, 1e4)
    change_power: float = _number(2.0, 0, 10)


@dataclass(frozen=True)
class FmllrSettings:
    form: str = _choice("full", *FORMS)
    min_frames: float = _number(500.0, 0)
    prior_frames: float = _number(300.0, 1)
    silence_weight: float = _number(0.01, 0, 1)
    iterations: int = _number(2, 1, 100)


@dataclass(frozen=True)
class MdlSettings:
    leaves: int = _number(32, 1, 1024)
    forms: tuple[str, ...] = _choice(FORMS, *FORMS)
    depth: int | None = _number(None, 0)
    prior_frames: float = _number(1500.0, 1)
    penalty: float = _number(0.15, 0)
    silence_weight: float = _number(1.0, 0, 1)
    iterations: int = _number(3, 1, 100)
    block_seconds: float = _number(30.0, 0)


@dataclass(frozen=True)
class PooledSettings:
    streams: tuple[str, ...] = _choice(("hierarchical",), "hierarchical", "qb", "correlated", "mllr")
    architecture: str = _choice("a", "a", "b", "c")
    update: tuple[str, ...] = _choice(("means", "weights", "transitions"), "means", "weights", "transitions")
    prior_frames: float = _number(10.0, 0.01)
    weight_frames: float = _number(40.0, 0.01)
    transition_frames: float = _number(50.0, 0.01)
    forgetting: float = _number(1.0, 0.01, 1)
    refresh: bool = True
    neighbours: int = _number(8, 1, 100)
    alpha: float = _number(0.2, 0)
    beta: float = _number(1.0, -1e9)
    mllr_form: str = _choice("block", "block", "full")
    mllr_leaves: int = _number(32, 1, 1024)
    mllr_min_frames: float = _number(700.0, 1)
    iterations: int = _number(1, 1, 100)
    corpus_iterations: int = _number(3, 1, 100)
    corpus_widening: float = _number(3.0, 0, 100)
    block_seconds: float = _number(30.0, 0)


@dataclass(frozen=True)
class HierarchySettings:
    leaves: int = _number(16, 1, 1024)
    bias_frames: float = _number(500.0, 0.01)
    scale_frames: float = _number(700.0, 0.01)
    mix_frames: float = _number(3000.0, 0.01)
    phone_frames: float = _number(50.0, 0.01)
    pdf_frames: float = _number(30.0, 0.01)
    gaussian_frames: float = _number(8.0, 0.01)
    widening: float = _number(1.0, 0, 100)
    directions: int = _number(128, 0, 2048)
    reach: float = _number(0.6, 0.01, 100)
    smooth_frames: float = _number(3.0, 0.01)
    doubt_frames: float = _number(1000.0, 0)
    linear_share: float = _number(0.075, 0, 100)
    landmarks_per_direction: int = _number(2, 1, 100)
    silence_weight: float = _number(0.1, 1e-6, 1)


@dataclass(frozen=True)
class ProfileSettings:
    dimensions: tuple[str, ...] = _choice(("warp",), *PROFILE_DIMENSIONS)
    warp: Grid = _number((0.85, 1.6, 16), 0.5, 2)
    train_pole: Grid = _number((100.0, 4000.0, 8), 1)
    test_pole: Grid = _number((100.0, 4000.0, 8), 1)
    variance_scale: Grid = _number((1.0, 3.0, 8), 0.1, 100)
    spread: float = _number(1.0, 0, 1)
    merge: str = _choice("moments", "moments", "greedy")
    stop: str = _choice("level", "root", "level", "leaf", "path-max", "exhaustive")
    level: int = _number(2, 0)
    scoring: str = _choice("rescoring", "rescoring", "recognition")
    keep_unadapted: bool = True


@dataclass(frozen=True)
class AutoSettings:
    transforms: tuple[str, ...] = _choice(("fmllr",), "fmllr", "mdl")
    streams: tuple[str, ...] = _choice(("hierarchical",), "hierarchical", "qb", "mllr")
    folds: int = _number(8, 2, 20)
    passes: int = _number(4, 1, 100)
    iterations: int = _number(2, 1, 100)
    min_gain: float = _number(0.25, 0)
    transform_frames: float = _number(1500.0, 1)
    sat_transform_frames: float = _number(150.0, 1)
    silence_weight: float = _number(0.1, 0, 1)
    blend_frames: float = _number(500.0, 0)
    first_beam: float = _number(10.0, 0.1, 1e4)
    first_max_active: int = _number(2000, 2)
    search_gain: float = _number(0.5, 0)
    variances: bool = True
    phone_variance_frames: float = _number(200.0, 0.01)
    gaussian_variance_frames: float = _number(25.0, 0.01)
    volume_weight: float = _number(0.8, 0, 2)
    volume_frames: float = _number(800.0, 1)
    noise_weight: float = _number(0.05, 0, 1)
    noise_variance: float = _number(1.5, 0.01, 100)
    noise_min_gaussians: int = _number(4, 2)
    word_share: float = _number(0.5, 0, 0.99)
    word_prior_count: float = _number(0.3, 1e-3)
    word_others_weight: float = _number(1.0, 0, 1)
    word_min_ratio: float = _number(0.125, 1e-6, 1)
    word_max_ratio: float = _number(20.0, 1)
    word_flattening: float = _number(0.3, 0, 1)
    word_penalty: float = _number(0.5, -100, 100)
    word_beam_margin: float = _number(3.0, 0, 100)
    minimum_risk: bool = True
    open_vocabulary: int = _number(5000, 1)


@dataclass(frozen=True)
class BicSettings:
    start: str = _choice("trained", "single", "trained")
    max_components: int = _number(32, 1, 1024)
    min_frames: int = _number(20, 1)
    max_frames: int = _number(8000, 100)
    ladder_iterations: int = _number(4, 1, 100)
    variance_frames: float = _number(40.0, 0.01)
    power: float = _number(0.25, 0, 1)
    folds: int = _number(3, 2, 20)
    iterations: int = _number(8, 1, 1000)
    realign_every: int = _number(4, 0)
    discriminative_iterations: int = _number(3, 0, 100)
    discriminative_scale: float = _number(0.3, 0.01, 10)
    anchor_frames: float = _number(50.0, 0)


@dataclass(frozen=True)
class OutputSettings:
    max_archive_megabytes: float = _number(200.0, 0)


@dataclass(frozen=True)
class TextSettings:
    match_spelling: bool = True
    most_unknown: float = _number(0.5, 0, 1)
    most_misfit: float = _number(0.88, 0, 1)
    long_seconds: float = _number(60.0, 1)


@dataclass(frozen=True)
class Settings:
    """Make one with `load_settings`, which checks the values."""

    search: SearchSettings = SearchSettings()
    align: AlignSettings = AlignSettings()
    fmllr: FmllrSettings = FmllrSettings()
    mdl: MdlSettings = MdlSettings()
    pooled: PooledSettings = PooledSettings()
    hierarchy: HierarchySettings = HierarchySettings()
    profile: ProfileSettings = ProfileSettings()
    auto: AutoSettings = AutoSettings()
    bic: BicSettings = BicSettings()
    output: OutputSettings = OutputSettings()
    text: TextSettings = TextSettings()
    boundaries: BoundarySettings = BoundarySettings()
