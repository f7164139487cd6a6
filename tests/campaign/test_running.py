"""``Campaign.run``, with each kind of executor and each way of going wrong."""

import os
import re
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from quick_campaigns import WIDE, entries, linux, quick
from simulators import SPACE, bowl, dying, uneven

from skdgp.campaign import Match, Maximize, Minimize, Threshold, _running


class Queue:
    """A scheduler like submitit's, whose jobs have only ``done`` and ``result``.

    Its time passes only while the campaign sleeps.
    """

    def __init__(self, monkeypatch, seconds):
        self.now, self.seconds, self.spans, self.inputs = 0.0, seconds, [], []
        clock = SimpleNamespace(monotonic=lambda: self.now, sleep=self.sleep)
        monkeypatch.setattr(_running, "time", clock)

    def sleep(self, seconds):
        self.now += seconds

    def submit(self, function, inputs):
        end = self.now + self.seconds(inputs)
        self.spans.append((self.now, end))
        self.inputs.append(inputs)
        return SimpleNamespace(done=lambda: self.now >= end, result=lambda: function(inputs))


def check_uneven(campaign, n_runs):
    X, y = campaign.X, campaign.y
    assert len(X.drop_duplicates()) == len(X) == n_runs
    assert_allclose(y.cost, bowl(X).where(X.b <= 0.5))
    assert y.cost.isna().any()
    assert os.getpid() not in set(y.process)


@pytest.mark.parametrize("method", [pytest.param("fork", marks=linux), "spawn"])
def test_a_pool_of_processes(tmp_path, method):
    campaign = quick(goal=Minimize("cost"), journal=tmp_path / "log")
    with ProcessPoolExecutor(2, get_context(method)) as pool:
        check_uneven(campaign.run(uneven, 8, executor=pool, n_workers=2), 8)
    assert {own.get("error") for own in entries(tmp_path / "log")} == {
        None,
        "ArithmeticError: diverged",
    }


def test_a_dask_cluster(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    campaign = quick(goal=Minimize("cost"))
    with LocalCluster(n_workers=1, threads_per_worker=3, **options) as own, Client(own) as client:
        check_uneven(campaign.run(uneven, 8, executor=client.get_executor(), n_workers=3), 8)
        check_uneven(campaign.run(uneven, 12, executor=client, n_workers=3), 12)


def test_workers_are_kept_busy_as_runs_end_in_any_order(monkeypatch):
    queue = Queue(monkeypatch, lambda inputs: 1 + 100 * inputs["a"] ** 4)
    campaign = quick(WIDE).run(bowl, 24, executor=queue, n_workers=4)
    starts, ends = np.transpose(queue.spans)
    assert_array_equal(starts[:4], 0)
    waits = starts[4:] - np.sort(ends)[:20]  # of the worker that came free
    assert 0 <= waits.min() <= waits.max() <= 0.5
    assert list(campaign.X.a) != [own["a"] for own in queue.inputs]
    assert_allclose(campaign.y, bowl(campaign.X))


def test_several_workers_without_an_executor_run_at_once():
    barrier = threading.Barrier(3, timeout=30)
    assert sorted(quick().run(lambda _: barrier.wait(), 6, n_workers=3).y) == [0, 0, 1, 1, 2, 2]


def test_n_runs_is_a_total_and_asked_runs_stay_pending():
    campaign = quick()
    (asked,) = campaign.ask()
    campaign.tell({"a": 0.5, "b": 0.5}, 1)
    assert len(campaign.run(bowl, 4).run(bowl, 2).y) == 4
    assert asked["a"] not in set(campaign.X.a)
    assert "4 run(s), 0 failed, 1 pending" in repr(campaign)


def test_a_small_space_runs_out():
    campaign = quick({"a": range(2), "b": [0, 1, 2]})
    with pytest.warns(UserWarning, match="stops at 6 runs"):
        campaign.run(bowl, 9, n_workers=4)
    assert len(campaign.X.drop_duplicates()) == 6


def test_verbose_shows_the_runs_the_best_and_the_time_left(monkeypatch, capsys):
    queue, outputs = Queue(monkeypatch, lambda _: 60), iter([None, 3, 5, 4, 1, 2])
    quick(goal=Maximize(), verbose=1).run(lambda _: next(outputs), 6, executor=queue, n_workers=2)
    lines = capsys.readouterr().err.splitlines()
    assert re.match(r"1/6 runs, 1 failed, no best run yet, 0:02:0\d left \(.*None", lines[0])
    assert re.fullmatch(r"4/6 runs, 1 failed, best 5, 0:01:0\d left", lines[3])
    assert lines[5:] == ["6/6 runs, 1 failed, best 5, 0:00:00 left"]


@pytest.mark.parametrize(
    ("goal", "words"),
    [(None, "runs, 0:"), (Threshold(5), "best 3 from the"), (Match(3, 0.5), "best 2 stds off")],
)
def test_verbose_for_the_other_goals(capsys, goal, words):
    quick(goal=goal).run(lambda _: 2, 1)
    assert capsys.readouterr() == ("", "")
    quick(goal=goal, verbose=1).run(lambda _: 2, 1)
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("n_workers", [1, 3])
@pytest.mark.parametrize(
    ("simulator", "cause"),
    [
        (lambda inputs: inputs["c"], "KeyError: 'c'"),
        (lambda inputs: sys.exit("no licence"), "SystemExit: no licence"),
        (lambda inputs: None, "returned None"),
        (lambda inputs: {"cost": np.nan, "seconds": 1}, "returned {'cost': nan"),
    ],
)
def test_it_stops_with_the_cause_if_all_early_runs_fail(tmp_path, simulator, cause, n_workers):
    options = {"space": WIDE, "goal": Minimize("cost"), "journal": tmp_path / "log"}
    with pytest.raises(RuntimeError, match=f"All of the first .*{cause}"):
        quick(**options).run(simulator, 40, n_workers=n_workers)
    assert quick(**options).run(lambda _: {"cost": 1}, 2).y.cost.tolist() == [1, 1]


def test_a_short_campaign_in_which_all_runs_fail():
    campaign = quick(WIDE)
    with pytest.raises(RuntimeError, match="first 3 run") as raised:
        campaign.run(lambda _: 1 / 0, 3)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)
    campaign.run(bowl, 1)
    with pytest.warns(UserWarning, match="All of the 6 new runs failed.*ZeroDivisionError"):
        campaign.run(lambda _: 1 / 0, 7)


def test_crashes_that_end_before_any_success_do_not_stop_it(monkeypatch):
    queue = Queue(monkeypatch, lambda inputs: 100 if inputs["a"] < 0.4 else 1)
    campaign = quick(WIDE).run(lambda x: x["a"] < 0.4 or None, 32, executor=queue, n_workers=16)
    assert np.isnan(campaign.y[:15]).all()
    assert_array_equal(np.isnan(campaign.y), campaign.X.a >= 0.4)


def test_an_output_of_the_wrong_kind_stops_it_at_first_and_later_fails_its_run():
    with pytest.raises(ValueError, match="Name one in Minimize"):
        quick().run(lambda _: {"u": 1, "v": 2}, 5)
    outputs = iter([1, "diverged", [1, 2], np.inf, 2])
    assert_array_equal(quick().run(lambda _: next(outputs), 5).y, [1, *[np.nan] * 3, 2])


@linux
def test_a_worker_that_dies_stops_it_and_is_not_blamed_on_another_run():
    campaign, pool = quick(), ProcessPoolExecutor(1, get_context("fork"))
    with pool, pytest.raises(RuntimeError, match=r"BrokenProcessPool.*one of \[\{'a'"):
        campaign.run(dying, 8, executor=pool)
    assert "0 failed, 0 pending" in repr(campaign)


@pytest.mark.parametrize("n_workers", [1, 2])
def test_a_simulator_may_contain_its_crashes_in_a_pool_of_its_own(n_workers):
    def contained(inputs):
        if inputs["b"] > 0.5:
            raise BrokenProcessPool
        return bowl(inputs)

    assert "4 run(s), 1 failed" in repr(quick().run(contained, 4, n_workers=n_workers))


def test_ctrl_c_keeps_the_runs_that_have_ended(tmp_path, monkeypatch):
    def interrupt(seconds):
        queue.now = 10
        raise KeyboardInterrupt

    seconds = iter([5, 20, 5])
    queue, campaign = Queue(monkeypatch, lambda _: next(seconds)), quick(journal=tmp_path / "log")
    monkeypatch.setattr(_running.time, "sleep", interrupt)
    with pytest.raises(KeyboardInterrupt):
        campaign.run(bowl, 8, executor=queue, n_workers=3)
    assert "2 run(s), 0 failed, 0 pending" in repr(campaign)
    assert quick(journal=tmp_path / "log").ask() == [queue.inputs[1]]


def test_a_handler_that_exits_on_sigterm_stops_it():
    campaign, earlier = quick(), signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with pytest.raises(SystemExit):
            campaign.run(lambda _: signal.raise_signal(signal.SIGTERM), 3)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert len(campaign.y) == 0


@pytest.mark.parametrize(
    "options", [{"simulator": "x"}, {"n_runs": -1}, {"n_workers": 0}, {"executor": 4}]
)
def test_bad_arguments(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        quick(SPACE).run(**{"simulator": bowl, "n_runs": 2} | options)
