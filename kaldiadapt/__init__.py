"""Speaker adaptation and sizing for Kaldi GMM systems. Only the names in `__all__` are a stable interface."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"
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
    from kaldiadapt.commands.adapt import adapt
    from kaldiadapt.commands.align import align
    from kaldiadapt.commands.bic import bic
    from kaldiadapt.commands.compare import compare
    from kaldiadapt.commands.decode import decode
    from kaldiadapt.commands.export import export
    from kaldiadapt.commands.info import info
    from kaldiadapt.commands.online import OnlineAdapter
    from kaldiadapt.commands.prepare.data import make_data
    from kaldiadapt.commands.prepare.graph import make_graph
    from kaldiadapt.commands.prepare.lang import prepare_lang
    from kaldiadapt.commands.prepare.mono import train_mono
    from kaldiadapt.commands.prepare.supervisions import write_supervisions
    from kaldiadapt.commands.profile_tree import build_profile_tree
    from kaldiadapt.commands.score import score
    from kaldiadapt.errors import KaldiAdaptError
    from kaldiadapt.io.config import load_settings
    from kaldiadapt.runtime.jobs import Jobs
    from kaldiadapt.runtime.notes import Result
    from kaldiadapt.search.wer import Score
    from kaldiadapt.settings import Settings

# Imports wait until a name is used, so that --help starts at once. A name not listed has a command file of its own.
_HOMES = {
    "Jobs": "runtime.jobs",
    "KaldiAdaptError": "errors",
    "OnlineAdapter": "commands.online",
    "Result": "runtime.notes",
    "Score": "search.wer",
    "Settings": "settings",
    "build_profile_tree": "commands.profile_tree",
    "load_settings": "io.config",
    "make_data": "commands.prepare.data",
    "make_graph": "commands.prepare.graph",
    "prepare_lang": "commands.prepare.lang",
    "train_mono": "commands.prepare.mono",
    "write_supervisions": "commands.prepare.supervisions",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'kaldiadapt' has no attribute '{name}'")
    return getattr(importlib.import_module(f"kaldiadapt.{_HOMES.get(name, f'commands.{name}')}"), name)
