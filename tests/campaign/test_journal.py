"""The journal, against kills, cuts, editors, rivals and a full disk."""

import os
import shutil
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from quick_campaigns import WIDE, entries, linux, quick, script
from scipy import stats
from simulators import SPACE, bowl, is_alive, until

from skdgp.campaign import Match, Maximize, Minimize, Threshold

NAN = np.nan
MIXED = {
    "length": (0.5, 2),
    "rate": stats.loguniform(1e-4, 1),
    "load": stats.norm(10, 2),
    "blades": range(2, 9),
    "alloy": ["Ti 6Al", 'é "soft"', None],
    "cooled": {False: 3, True: 1},
}
# What each journal of format 1 was written for, and its y. Never rewrite those files.
FORMAT_1 = {
    "minimize": (
        MIXED,
        Minimize("mass", subject_to={"stress": (None, 5)}),
        [[1.5, 4], [NAN, NAN], [0.1, NAN]],
    ),
    "maximize": (SPACE, Maximize(), [-2.5, 1e-300]),
    "threshold": (SPACE, Threshold(0.5, "lift"), [[0.25]]),
    "match_named": (SPACE, Match({"u": 1, "v": 2}, {"u": 0.1, "v": 0.2}), [[1, 3]]),
    "match_field": (SPACE, Match([1, 2, 3], 0.1), [[1, 2, NAN]]),
    "accuracy": (SPACE, None, [[[1, 2], [3, 4]], [[NAN, NAN], [NAN, NAN]]]),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


@pytest.fixture
def y(path):
    """Of three runs in the journal."""
    return quick(journal=path).run(bowl, 3).y


def opened(name, path):
    shutil.copy(Path(__file__).with_name("journals") / f"format_1_{name}.jsonl", path)
    return quick(*FORMAT_1[name][:2], journal=path)


@pytest.mark.parametrize("name", FORMAT_1)
def test_journals_of_format_1_open_and_go_on(path, name):
    campaign = opened(name, path)
    assert_array_equal(campaign.y, np.array(FORMAT_1[name][2], float), strict=True)
    before = path.read_bytes()
    campaign.tell(campaign.X, campaign.y)
    assert path.read_bytes() == before
    campaign.tell(campaign.ask(), [None])
    assert path.read_bytes().removeprefix(before).count(b"\n") == 1


def test_each_kind_of_input_comes_back(path):
    campaign = opened("minimize", path)
    assert repr(campaign.best.inputs) == repr(
        {"length": 1.0, "rate": 0.01, "load": 9.5, "blades": 3, "alloy": None, "cooled": True}
    )
    assert campaign.X.alloy.tolist() == ["None", 'é "soft"', "Ti 6Al"]


def test_a_resumed_campaign_makes_the_runs_of_an_unbroken_one(tmp_path):
    path = tmp_path / "new folder" / "log"
    for n_runs, seed in [(4, 0), (11, None), (12, 5)]:
        resumed = quick(journal=path, random_state=seed).run(bowl, n_runs)
    assert resumed.X.equals(quick().run(bowl, 12).X)


def test_a_journal_cut_at_any_byte_keeps_its_whole_lines(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    space, inputs = {"é": ["}", "µ{"]}, [{"é": "}"}, {"é": "µ{"}]
    quick(space, journal=path).tell(inputs, [1.25, None])
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        campaign = quick(space, journal=path)
        assert len(campaign.y) == max(whole[: size + 1].count(b"\n") - 1, 0)
        campaign.tell(inputs, [1.25, None])
        campaign.close()
        assert path.read_bytes() == (whole[:-1] if size == len(whole) - 1 else whole)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"),
        lambda text: text.replace(b"\n", b"\r"),
        lambda text: text.replace(b'": ', b'":'),
        lambda text: text.replace(b"\n", b" \n\n"),
        lambda text: text + b'{"inputs": {"a": 0.\n\n',
        lambda text: text + b'{"inputs": {"a"\0\0\0',
        lambda text: text + b"\0" * 9,
        lambda text: text[:-1] + b"\0" * 9,
    ],
)
def test_it_survives_editors_and_power_cuts(path, y, change):
    path.write_bytes(change(path.read_bytes()))
    quick(journal=path).run(bowl, 4)
    assert_array_equal(quick(journal=path).y[:-1], y)
    assert b"\0" not in path.read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: b"a,b,y\n1,2,3", "not a campaign's journal"),
        (lambda text: b'{"a": 1}', "not a campaign's journal"),
        (lambda text: text.decode().encode("utf-16"), "UTF-8 text"),
        (lambda text: text.replace(b'"format": 1', b'"format": 2'), "format 2.*Upgrade"),
        (lambda text: text.replace(b'"seed"', b'"s"'), "Line 1 .* lacks"),
        (lambda text: text.replace(b"\n", b""), "Line 1 .* not JSON"),
        (lambda text: text.replace(b'"outputs":', b"", 1), "Line 2 .* not JSON"),
        (lambda text: text.replace(b'{"a": 0', b'{"c": 0'), "Line 2 .* lacks the inputs 'a'"),
        (lambda text: text[:-2] + b",}\n", "Line 4 .* not JSON"),
        (lambda text: text + text, "Line 5 .* not a run"),
        (lambda text: text + b'{"withdrawn": 1}\n', "Line 5 .* not above it"),
    ],
)
def test_a_foreign_or_damaged_file_is_refused_and_left_alone(path, y, change, message):
    path.write_bytes(before := change(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        quick(journal=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": SPACE | {"a": (0, 2)}}, "another space: its 'a'"),
        ({"space": SPACE | {"a": stats.beta(2, 2)}}, "another space: its 'a'"),
        ({"space": SPACE | {"c": (0, 1)}}, "its 'c' is missing"),
        ({"goal": Maximize()}, "another goal: its 'kind' is minimize"),
        ({"goal": Minimize("u", subject_to={"v": (0, 1)})}, "another goal"),
        ({"goal": None}, "another goal"),
    ],
)
def test_another_space_or_goal_is_refused_and_left_alone(path, y, options, message):
    path.write_bytes(before := path.read_bytes() + b'{"torn')
    with pytest.raises(ValueError, match=message):
        quick(journal=path, **options)
    assert path.read_bytes() == before
    assert_array_equal(quick(dict(reversed(SPACE.items())), journal=path).y, y)


def test_campaigns_take_turns(path):
    first = quick(journal=path)
    with pytest.raises(RuntimeError, match="Another campaign is using"):
        quick(journal=path)
    first.run(bowl, 2)
    quick(journal=path).run(bowl, 4)
    assert len(first.run(bowl, 5).X.drop_duplicates()) == len(entries(path)) == 5


def test_a_run_that_is_told_twice_on_purpose_counts_twice(path):
    for _ in range(2):
        campaign = quick(journal=path)
        campaign.tell([{"a": 0, "b": 0}] * 3, [1, 1, 2])
        campaign.close()
        assert campaign.y.tolist() == [1, 1, 2]


@linux
def test_a_journal_that_is_replaced_or_deleted_while_held_is_noticed(path, y):
    campaign = quick(journal=path)
    os.replace(shutil.copy(path, path.with_name("saved")), path)
    campaign.tell({"a": 0, "b": 0}, 1)
    assert len(entries(path)) == 4
    path.unlink()
    with pytest.raises(ValueError, match="no longer has all"):
        campaign.tell({"a": 1, "b": 0}, 1)


@linux
def test_a_full_disk_loses_no_recorded_run(path, y):
    import resource

    def main():
        campaign, limits = quick(journal=path), resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 60, limits[1]))
        with pytest.raises(OSError, match=r'cannot be written.*lacks.*"outputs": 7'):
            campaign.run(lambda _: 7, 5)
        with pytest.raises(OSError, match="cannot be written"):
            campaign.tell([[0, 0], [1, 1]], [1, 2])  # of which the first would fit
        assert path.read_bytes() == before
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        campaign.run(bowl, 5)

    before = path.read_bytes()
    with script(main) as process:
        process.join(60)
        assert process.exitcode == 0
    assert_array_equal(quick(journal=path).y, quick().run(bowl, 5).y)


def test_ctrl_c_during_a_write_neither_loses_nor_doubles_the_run(path, monkeypatch):
    def interrupt(_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    campaign = quick(journal=path)
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        campaign.run(bowl, 3)
    assert len(entries(path)) == 1
    assert_array_equal(campaign.run(bowl, 3).y, quick().run(bowl, 3).y)


@linux
def test_a_live_holder_is_refused_but_not_its_orphaned_workers(path):
    def main():
        os.chdir(path.parent)
        quick(journal=path).run(hanging, 3, executor=ProcessPoolExecutor(1, get_context("fork")))

    with script(main) as process:
        worker = int(until(lambda: next(path.parent.glob("*.pid"), None)).stem)
        try:
            before = path.read_bytes()
            with pytest.raises(RuntimeError, match="Another campaign is using"):
                quick(journal=path)
            assert path.read_bytes() == before
            process.kill()
            process.join()
            assert len(quick(journal=path).run(bowl, 3).y) == 3
            assert is_alive(worker)
        finally:
            with suppress(ProcessLookupError):
                os.kill(worker, signal.SIGKILL)


def hanging(inputs):
    Path(f"{os.getpid()}.pid").touch()
    time.sleep(60)


@linux
@pytest.mark.parametrize("n_workers", [1, 3])
def test_a_script_that_is_killed_again_and_again_loses_and_repeats_nothing(path, n_workers):
    old, calls = np.random.default_rng(0).random((4, len(WIDE))), path.with_name("calls")

    def simulator(inputs):
        with calls.open("a") as file:
            file.write(f"{inputs['a']!r}\n")
        time.sleep(0.01 * inputs["a"])
        return None if inputs["b"] > 0.5 else bowl(inputs)

    def main():
        campaign = quick(WIDE, journal=path, random_state=None)
        campaign.tell(old, [1, 2, None, 4])
        campaign.run(simulator, 40, n_workers=n_workers)

    recorded, rng = [], np.random.default_rng(n_workers)
    path.touch()
    while len(recorded) < 40:
        calls.write_text("")
        with script(main):
            until(lambda: len(entries(path)) > len(recorded))  # noqa: B023
            time.sleep(rng.uniform(0, 0.03))
        assert not {repr(own["inputs"]["a"]) for own in recorded} & {*calls.read_text().split()}
        assert entries(path)[: len(recorded)] == recorded
        recorded = entries(path)
    X = quick(WIDE, journal=path).X
    assert len(X.drop_duplicates()) == len(X) == 40
    assert_array_equal(X[:4], old)
