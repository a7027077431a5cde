"""On a real Slurm: tests/slurm.sh tests/run.sh -k slurm"""

import os
import shutil
from functools import partial

import pytest

from kaldiadapt import Jobs, KaldiAdaptError
from tests.helpers import KALDI_ROOT, contents, needs_kaldi_scripts, settings

pytestmark = pytest.mark.skipif(not os.environ.get("KALDIADAPT_TEST_SLURM"), reason="not run by tests/slurm.sh")


@pytest.mark.parametrize("cmd", ["submitit partition=local", pytest.param("slurm.pl", marks=needs_kaldi_scripts)])
def test_slurm_gives_the_local_result(own, tmp_path, monkeypatch, cmd):
    monkeypatch.chdir(own.root)
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:{KALDI_ROOT}/egs/wsj/s5/utils")
    (own.root / "path.sh").touch()
    (own.root / "conf/slurm.conf").write_text("command sbatch --export=ALL\n")
    options = {"adapt": "auto", "lattices": True, "settings": settings(auto={"passes": 1})}
    for run in (partial(own.adapted, method="pooled"), lambda out, jobs: own.decoded(out, jobs=jobs, **options).folder):
        launched = run(tmp_path / "a", jobs=Jobs(2, cmd))
        for name in ("log", "q"):
            shutil.rmtree(launched / name, ignore_errors=True)
        assert contents(launched) == contents(run(tmp_path / "b", jobs=Jobs(1)))


def test_a_job_that_fails_on_slurm_is_named_with_its_log(own, tmp_path):
    archive = own.adapt / "feats.ark"
    archive.write_bytes(archive.read_bytes()[:-9])
    unchecked = settings(text={"most_misfit": 1})  # or the command itself would meet the fault first
    with pytest.raises(KaldiAdaptError, match=r"log/submitit/.*: job 3 of 3 failed.*z-a11"):
        own.adapted(tmp_path / "a", method="mdl", settings=unchecked, jobs=Jobs(3, "submitit"))
