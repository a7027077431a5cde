"""The make-data command."""

from pathlib import Path

from kaldiadapt.audio.extraction import extract_features
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.notes import Result
from kaldiadapt.runtime.request import PathArg, Paths


def make_data(
    source: PathArg,
    out: PathArg,
    *,
    supervisions: PathArg | None = None,
    mfcc_config: PathArg = "conf/mfcc.conf",
    keep_ids: bool = False,
    jobs: Jobs | None = None,
) -> Result:
    """`source` is a manifest of lhotse cuts, one of recordings (with `supervisions`), or a data dir with wav.scp."""
    paths = Paths.checked(source=source, supervisions=supervisions, mfcc_config=mfcc_config)
    return extract_features(paths, Path(out), jobs or Jobs(), keep_ids=keep_ids)
