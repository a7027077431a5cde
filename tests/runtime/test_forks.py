"""Jobs on this machine."""

import os
import signal
import time

import pytest

from kaldiadapt import KaldiAdaptError
from kaldiadapt.runtime.forks import _Queue, run_forked


@pytest.mark.parametrize(("count", "nj"), [(2, 2), (5, 3), (300, 4)])
def test_every_unit_is_done_once(tmp_path, count, nj):
    def run(index):
        (tmp_path / str(index)).touch(exist_ok=False)

    indices = list(range(0, 3 * count, 3))
    assert len(list(run_forked(run, indices, nj, {}))) == count
    assert sorted(int(path.name) for path in tmp_path.iterdir()) == indices


def test_jobs_that_take_turns_keep_to_their_own_stretches():
    done = []
    queue, places = _Queue(done.append, list(range(8))), [0, 0]
    for job in [0, 1, 0, 1, 1, 1, 1, 0]:
        queue._next = places[job]
        assert queue.run_one()
        places[job] = queue._next
    assert done == [0, 4, 1, 5, 6, 7, 3, 2] and not queue.run_one()


def test_an_error_in_one_job_stops_the_others(tmp_path):
    def run(index):
        if index == 0:
            raise KaldiAdaptError("the first is bad")
        time.sleep(0.05)
        (tmp_path / str(index)).touch()

    with pytest.raises(KaldiAdaptError, match="the first is bad"):
        list(run_forked(run, list(range(1000)), 2, {}))
    assert len(list(tmp_path.iterdir())) < 999


def test_a_killed_job_is_an_error():
    with pytest.raises(KaldiAdaptError, match="A job was killed"):
        list(run_forked(lambda index: index == 3 and os.kill(os.getpid(), signal.SIGKILL), list(range(9)), 2, {}))
