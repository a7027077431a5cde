"""The make-data command."""

from pathlib import Path

from kaldiadapt.audio.extraction import extract_features
from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.io.feature_source import FeatureSource
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.notes import Result
from kaldiadapt.runtime.request import PathArg, Paths, Plan, Request, speaker_rule


def make_data(
    source: PathArg,
    out: PathArg,
    *,
    supervisions: PathArg | None = None,
    mfcc_config: PathArg = "conf/mfcc.conf",
    keep_ids: bool = False,
    jobs: Jobs | None = None,
    speakers: str | int | None = None,
) -> Result:
    """Make a Kaldi data dir with MFCCs and CMVN statistics.

    Args:
        source: A folder of sound files, a data dir with wav.scp, or a lhotse manifest or Shar folder.
        out: The new data dir.
        supervisions: The lhotse supervisions that go with a manifest of recordings.
        mfcc_config: Options of compute-mfcc-feats.
        keep_ids: Never put the speaker before an id, even where Kaldi's scripts need that.
        jobs: How to run.
        speakers: For a folder of sound files: so many characters of a name are its speaker, or "prosodylab".
    """
    paths = Paths.checked(source=source, supervisions=supervisions, mfcc_config=mfcc_config)
    if speakers == "find":
        raise KaldiAdaptError("--speakers find needs a model. Give it to decode, align or adapt.")
    request = Request(paths, plan=Plan(speakers=speaker_rule(speakers)))
    features = FeatureSource("mfcc", Path(mfcc_config), "which was given")
    return extract_features(request, features, Path(out), jobs or Jobs(), keep_ids=keep_ids)
