"""Speaker adaptation and sizing for Kaldi GMM systems. Only the names in `__all__` are a stable interface."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Jobs",
    "KaldiAdaptError",
    "OnlineAdapter",
    "Result",
    "Score",
    "Settings",
    "adapt",
    "align",
    "bic",
    "build_profile_tree",
    "compare",
    "decode",
    "export",
    "info",
    "load_settings",
    "make_data",
    "make_graph",
    "prepare_lang",
    "score",
    "train_mono",
    "write_supervisions",
]

if TYPE_CHECKING:
    from kaldiadapt.errors import KaldiAdaptError
    from kaldiadapt.io.config import load_settings
    from kaldiadapt.search.wer import Score
    from kaldiadapt.settings import Settings
    from kaldiadapt.stages.adapt import adapt
    from kaldiadapt.stages.align import align
    from kaldiadapt.stages.bic import bic
    from kaldiadapt.stages.compare import compare
    from kaldiadapt.stages.decode import decode, score
    from kaldiadapt.stages.export import export
    from kaldiadapt.stages.info import info
    from kaldiadapt.stages.jobs import Jobs
    from kaldiadapt.stages.make_data import make_data
    from kaldiadapt.stages.make_graph import make_graph
    from kaldiadapt.stages.notes import Result
    from kaldiadapt.stages.online import OnlineAdapter
    from kaldiadapt.stages.prepare_lang import prepare_lang
    from kaldiadapt.stages.profile import build_profile_tree
    from kaldiadapt.stages.supervisions import write_supervisions
    from kaldiadapt.stages.train_mono import train_mono

# Imports wait until a name is used, so that --help starts at once. A name not listed has a stage of its own.
_HOMES = {
    "Jobs": "stages.jobs",
    "KaldiAdaptError": "errors",
    "OnlineAdapter": "stages.online",
    "Result": "stages.notes",
    "Score": "search.wer",
    "Settings": "settings",
    "build_profile_tree": "stages.profile",
    "load_settings": "io.config",
    "score": "stages.decode",
    "write_supervisions": "stages.supervisions",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'kaldiadapt' has no attribute '{name}'")
    return getattr(importlib.import_module(f"kaldiadapt.{_HOMES.get(name, f'stages.{name}')}"), name)
