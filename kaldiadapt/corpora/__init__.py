"""The recipes' corpora as lhotse manifests: {part: {"recordings": ..., "supervisions": ...}}."""

from kaldiadapt.corpora.an4 import prepare_an4
from kaldiadapt.corpora.speechocean762 import prepare_speechocean762
from kaldiadapt.corpora.synthetic import prepare_synthetic

__all__ = ["prepare_an4", "prepare_speechocean762", "prepare_synthetic"]
