"""Kills, full disks, stale work, rival runs and failed jobs."""

import fcntl
import itertools
import os
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import kaldiadapt
from kaldiadapt import Jobs, KaldiAdaptError, OnlineAdapter
from kaldiadapt.runtime.steps import Step
from tests.helpers import COMMAND, contents, settings
from tests.toy import new_speakers, utterances, write_data

LAUNCHER = """#!/usr/bin/env bash
# The interface of run.pl. Job $FAILING fails.
count=${1#JOB=1:} log=$2 && shift 2
for job in $(seq "$count"); do
  if [ "$job" = "${FAILING:-}" ]; then echo lost; else "${@//JOB/$job}"; fi > "${log//JOB/$job}" 2>&1
done
"""


def in_child(work):
    """The status of a forked process that does the work."""
    if (child := os.fork()) == 0:
        status = 1
        try:
            work()
            status = 0
        finally:
            os._exit(status)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def stop_at_rename(number, how):
    """Every change that a reader could see is a rename."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
    calls = itertools.count(1)
    for name, method in (("rename", Path.rename), ("replace", Path.replace)):

        def counted(self, target, original=method):
            if next(calls) == number:
                os.kill(os.getpid(), how)
            return original(self, target)

        setattr(Path, name, counted)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stop_at_any_rename_leaves_the_old_result_or_the_new(toy, tmp_path, how):
    data, out, seen = write_data(tmp_path / "data", utterances("x", 2, 0.4)), tmp_path / "out", set()
    new = contents(toy.adapted(tmp_path / "new", data, method="pooled"))
    old = contents(toy.adapted(out, method="fmllr"))
    shutil.copytree(out, tmp_path / "old")
    for number in itertools.count(1):
        shutil.rmtree(out)
        shutil.copytree(tmp_path / "old", out)
        if in_child(lambda n=number: (stop_at_rename(n, how), toy.adapted(out, data, method="pooled"))) == 0:
            break
        if (out / ".ready").exists():
            with pytest.raises(KaldiAdaptError, match="Run its command again"):
                kaldiadapt.info(out)
            seen.add("committed")
        else:
            assert contents(out) in (old, new)
            seen.add("old" if contents(out) == old else "committed")
        assert contents(toy.adapted(out, data, method="pooled")) == new
    assert seen == {"old", "committed"}


@pytest.mark.parametrize("limit", [200, 5000, 30_000])
def test_a_full_disk_gives_one_error_and_keeps_the_old_result(toy, tmp_path, limit):
    old = contents(toy.adapted(tmp_path, method="pooled"))
    done = subprocess.run(
        [*COMMAND, "adapt", toy.test, toy.lang, toy.exp, tmp_path, "--method", "mdl", "--online", "--quiet"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "free space" in done.stderr and len(done.stderr.splitlines()) == 1
    assert contents(tmp_path) == old


def test_a_failed_save_keeps_the_earlier_state(toy, tmp_path):
    adapter = OnlineAdapter(toy.exp, graph=toy.graph)
    adapter.save(tmp_path / "state")
    earlier = contents(tmp_path)
    adapter.update(utterances("x", 1, 0.1)["x-a00"][2])
    assert (
        in_child(lambda: (resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999)), adapter.save(tmp_path / "state"))) == 1
    )
    assert contents(tmp_path) == earlier and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("change", ["nothing", "settings", "features"])
def test_finished_work_is_reused_only_if_nothing_changed(own, tmp_path, monkeypatch, change):
    assert in_child(lambda: (stop_at_rename(3, signal.SIGKILL), own.adapted(tmp_path / "out", method="mdl"))) < 0
    options, saved, save = {"method": "mdl"}, [], Step.save
    if change == "settings":
        options["settings"] = settings(mdl={"penalty": 2})
    if change == "features":
        table = (own.adapt / "feats.scp").read_bytes()
        write_data(
            own.adapt, {utt: (who, words, 1.1 * feats) for utt, (who, words, feats) in new_speakers("a").items()}
        )
        (own.adapt / "feats.scp").write_bytes(table)
    fresh = contents(own.adapted(tmp_path / "fresh", **options))
    monkeypatch.setattr(Step, "save", lambda step, index, result: (saved.append(index), save(step, index, result)))
    assert contents(own.adapted(tmp_path / "out", **options)) == fresh
    assert saved == ([2] if change == "nothing" else [0, 1, 2])


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-20], lambda data: data[:-64] + b"\1" * 64])
def test_a_part_that_a_power_cut_damaged_is_done_again(tmp_path, damage):
    step = Step(tmp_path, 2)
    for index in range(2):
        step.save(index, {"sums": np.arange(50.0)})
    step.files[1].path.write_bytes(damage(step.files[1].path.read_bytes()))
    step.drop_damaged()
    assert step.missing() == [1] and step.files[0].load()["sums"].tolist() == list(range(50))


def test_a_rerun_leaves_nothing_of_another_method_and_keeps_the_users_files(toy, tmp_path):
    (toy.adapted(tmp_path / "a", method="pooled") / "notes.txt").write_text("mine")
    expected = contents(toy.adapted(tmp_path / "b", method="mdl")) | {"notes.txt": b"mine"}
    assert contents(toy.adapted(tmp_path / "a", method="mdl")) == expected


def test_two_runs_cannot_share_a_folder(toy, tmp_path, refused):
    with (tmp_path / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another run" in refused("decode", toy.graph, toy.test, tmp_path)


@pytest.fixture
def launcher(tmp_path):
    (tmp_path / "launch").write_text(LAUNCHER)
    (tmp_path / "launch").chmod(0o755)
    return str(tmp_path / "launch")


def test_a_failed_job_is_named_and_a_rerun_does_only_its_part(toy, tmp_path, launcher, monkeypatch):
    out = tmp_path / "out"
    monkeypatch.setenv("FAILING", "2")
    with pytest.raises(KaldiAdaptError, match=r"log/mdl.2.log: job 2 of 3 failed"):
        toy.adapted(out, method="mdl", jobs=Jobs(3, launcher))
    monkeypatch.delenv("FAILING")
    toy.adapted(out, method="mdl", jobs=Jobs(3, launcher))
    assert (out / "log/mdl.1.log").read_text() == "mdl: part 2 of 3 is done\n"
    local = contents(toy.adapted(tmp_path / "local", method="mdl"))
    assert {name: data for name, data in contents(out).items() if not name.startswith("log")} == local


def test_cluster_jobs_map_the_commands_graph_and_give_the_local_bytes(own, tmp_path, launcher):
    options = {"adapt": "auto", "lattices": True, "settings": settings(auto={"passes": 1, "open_vocabulary": 5})}
    local, graph = contents(own.decoded(tmp_path / "local", **options).folder), own.graph / "HCLG.fst"
    hiding = tmp_path / "hiding"  # so that a job cannot make a copy of its own
    hiding.write_text(f'#!/bin/sh\nmv {graph} {graph}.away\n{launcher} "$@"\nmv {graph}.away {graph}\n')
    hiding.chmod(0o755)
    launched = contents(own.decoded(tmp_path / "out", jobs=Jobs(2, str(hiding)), **options).folder)
    assert {name: data for name, data in launched.items() if not name.startswith("log")} == local


def test_a_path_that_a_launcher_would_not_quote_is_refused(toy, tmp_path, launcher):
    with pytest.raises(KaldiAdaptError, match="unquoted"):
        toy.decoded(tmp_path / "a; b", jobs=Jobs(1, launcher))


def test_training_does_not_depend_on_the_jobs(toy, tmp_path, monkeypatch):
    monkeypatch.setattr("kaldiadapt.commands.bic.UNIT_UTTERANCES", 20)
    folders = [kaldiadapt.bic(toy.train, toy.lang, toy.exp, tmp_path / str(nj), jobs=Jobs(nj)).folder for nj in (1, 3)]
    assert contents(folders[0]) == contents(folders[1])
