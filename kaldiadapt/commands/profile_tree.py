"""The profile-tree command."""

from kaldiadapt.adapted_dir.results import CORPUS, ModelSpec, SpeakerResult, StageResult
from kaldiadapt.adapted_dir.state import SharedState
from kaldiadapt.adapted_dir.writer import write_for_kaldi, write_stage
from kaldiadapt.drivers.command import running
from kaldiadapt.drivers.profile_build import tree_for
from kaldiadapt.errors import log
from kaldiadapt.methods.profile.tree import count_nodes, node_name
from kaldiadapt.methods.report import Report
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import PathArg, Paths, Plan, Request
from kaldiadapt.runtime.unused_settings import warn_of_unused
from kaldiadapt.settings import Settings


def build_profile_tree(
    lang: PathArg,
    exp: PathArg,
    out: PathArg,
    *,
    train: PathArg | None = None,
    mfcc_config: PathArg | None = None,
    settings: Settings | None = None,
    jobs: Jobs | None = None,
) -> Result:
    """Store a profile tree for reuse. The folder is also an adapted dir that gives every speaker the root.

    Args:
        lang: The model's lang dir, or a pronunciation dictionary.
        exp: A Kaldi exp dir, or an MFA model archive.
        out: The output folder.
        train: The exp dir's training data, for priors or a profile tree.
        mfcc_config: The model's MFCC settings, if its recipe does not show them.
        settings: From `load_settings`.
        jobs: How to run.
    """
    paths = Paths.checked(lang=lang, exp=exp, train=train, mfcc_config=mfcc_config)
    request = Request(paths, settings or Settings(), Plan(per="corpus"))
    warn_of_unused(request, ["profile", "search", "output"])
    with running("profile-tree", Inputs, request, out, jobs) as runner:
        notes = Notes()
        tree = tree_for(runner, notes)
        name = node_name(tree.root)
        report = Report(changed=True, gain_per_frame="", choice=name, frames=0, profile=tree.profile(tree.root))
        root = SpeakerResult(CORPUS, report, {name: ModelSpec()}, model=name)
        write_stage(runner, StageResult("profile", "models", [root], SharedState(cepstral=tree.cepstral)), notes)
        write_for_kaldi(runner)
        log.info("The tree has %d nodes", count_nodes(tree.root))
        return notes.publish(runner.out)
