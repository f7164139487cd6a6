"""Real programs, which are small scripts."""

import json
import os
import pickle
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from quick_campaigns import entries, linux, quick, script
from simulators import is_alive, until

from skdgp.campaign import Command, _program

pytestmark = linux

PYTHON = [sys.executable, "-I", "-S"]
# One child is deaf to SIGTERM, and one has left for a session of its own.
FAMILY = """(trap '' TERM; exec sleep 60) & echo $! >> part
setsid sleep 60 & echo $! $$ >> part
mv part pids; wait"""


def shell(text, **options):
    return Command(["sh", "-c", text], **{"read": "stdout.txt"} | options)


def text_of(name):
    return lambda folder: (folder / name).read_bytes().decode()


def families(folder):
    return [int(pid) for path in folder.glob("*/pids") for pid in path.read_text().split()]


@pytest.mark.parametrize(
    "level", ["two words", 'it\'s "so"', "$(touch made); `ls` > *", "{x}", "", "é\n\\1"]
)
def test_a_level_stays_one_argument_and_is_not_expanded(level):
    echo = ["-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]
    command = Command([*PYTHON, *echo, "{kind}", "-k={kind}", "{x}", 3], read="stdout.txt")
    assert command({"kind": level, "x": 0.1 + 0.2}) == [level, f"-k={level}", repr(0.1 + 0.2), "3"]


def test_only_placeholders_change_in_a_template():
    deck = '{"x": {x}, "n": {"m": {n:03d}}} {x:.2e}{x: .1f}\r\nf() { ${x} {x: 1} {other} {} {a b}'
    command = Command(["true"], templates={"in/deck": deck}, read=text_of("in/deck"))
    assert command({"x": 0.25, "n": 7, "a b": "é"}) == (
        '{"x": 0.25, "n": {"m": 007}} 2.50e-01 0.2\r\nf() { ${x} {x: 1} {other} {} é'
    )


def test_paths_are_found_from_where_the_command_was_made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case/system").mkdir(parents=True)
    Path("case/system/deck").write_bytes(b"{x} # \xb5m\r\n")
    Path("case/mesh").write_bytes(b"\0{x}")
    Path("case/step").write_text("#!/bin/sh\ncat case/system/deck")
    Path("extra").write_text("5")
    Path("solver").write_text('#!/bin/sh\ncase/step > out; cat "$1" >> out')
    for name in ("solver", "case/step"):
        Path(name).chmod(0o755)
    command = Command(["./solver", Path("extra")], templates=["case"], read="out", folder="runs")
    monkeypatch.chdir("case")
    assert_array_equal(pickle.loads(pickle.dumps(command))({"x": 2.5}), [2.5, 5])
    made = tmp_path / "runs/run-0001"
    assert (made / "case/system/deck").read_bytes() == b"2.5 # \xb5m\r\n"
    assert (made / "case/mesh").read_bytes() == b"\0{x}"
    assert json.loads((made / "skdgp-inputs.json").read_text()) == {"x": 2.5}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("\ufeff 1.5D+02\r\n", 150),
        ("# time\n1\n2\n\n", [1, 2]),
        ("1, 2,\n3\t4", [[1, 2], [3, 4]]),
        ("[[1, 2], [3, 4]]", [[1, 2], [3, 4]]),
        ("-nan", float("nan")),
    ],
)
def test_a_file_of_numbers(text, expected):
    assert_array_equal(shell("cat in", templates={"in": text})({}), expected)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (shell("echo 1; seq 9999 >&2; echo no mesh >&2; exit 3"), "(?s)status 3.*9999\nno mesh$"),
        (shell("echo 1; kill -KILL $$"), "(?s)signal 9.*stdout.txt ends: 1"),
        (shell("true", read="out"), "no output.*FileNotFoundError"),
        (shell("true", read="out", templates={"out": "1"}), "still as its template made it"),
        (shell("true"), "neither JSON nor"),
        (shell("echo 1,,2"), "neither JSON nor"),
        (shell("echo 1 2; echo 3"), "neither JSON nor"),
        (shell("echo drag = 1"), "'drag = 1"),
        (shell("true", read=lambda folder: 1 / 0), "ZeroDivisionError"),
    ],
)
def test_a_failure_gives_its_cause(command, message):
    with pytest.raises(RuntimeError, match=message) as raised:
        command({})
    assert len(str(raised.value)) < 900


def test_no_folder_is_used_twice_so_no_output_is_stale(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        command = shell("echo {x} >> out", read="out", folder=tmp_path)
        assert list(pool.map(command, [{"x": x} for x in range(8)])) == list(range(8))
    (tmp_path / "run-0001").rename(tmp_path / "kept")
    with pytest.raises(RuntimeError, match="run-0009 left no output"):
        shell("true", read="out", folder=tmp_path)({"x": 0})


def test_without_a_folder_nothing_is_left():
    command = shell("true", read=lambda folder: folder)
    first, second = command({}), command({})
    assert first != second
    assert not first.exists()


def test_a_campaign_records_a_programs_outputs_and_crashes(tmp_path):
    solver = "import json\nassert {b} < 0.5, 'diverged'\nprint(json.dumps({'sum': {a} + {b}}))"
    command = Command([*PYTHON, "solver.py"], templates={"solver.py": solver}, read="stdout.txt")
    campaign = quick(journal=tmp_path / "log")
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        X = campaign.run(command, 4, executor=pool, n_workers=2).X
    assert_allclose(campaign.y["sum"], (X.a + X.b).where(X.b < 0.5))
    assert ["diverged" in own["error"] for own in entries(tmp_path / "log") if "error" in own] == [
        1
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["no-such-solver"], "not on the PATH"),
        (["./no-such-solver"], "does not exist"),
        (["./text"], "not executable"),
        (["text"], "Give './text'"),
        (["./headless"], "Exec format error"),
        (["echo", "{a:d}", "{b}"], "{a:d} cannot take"),
        (["echo", "{a}", "{B}"], "{B} names no input, and the input 'b'"),
    ],
)
def test_a_mistake_in_the_script_is_not_a_failed_run(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("text").write_text("1")
    Path("headless").write_text("echo 1")
    Path("headless").chmod(0o755)
    campaign, command = quick(journal="log"), Command(arguments, read="stdout.txt")
    campaign.tell({"a": 0, "b": 0}, 1)
    pool = ProcessPoolExecutor(1, get_context("fork"))
    with pool, pytest.raises((OSError, ValueError), match=message):
        campaign.run(command, 3, executor=pool)
    assert len(entries(Path("log"))) == 1


def test_a_file_that_was_left_at_home_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solver.sh").write_text("echo 1")
    with pytest.raises(RuntimeError, match=r"give Path\('solver.sh'\)"):
        Command(["sh", "solver.sh"], read="stdout.txt")({})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arguments": "solver {x}"}, "must be a list"),
        ({"arguments": []}, "must be a list"),
        ({"read": None}, "read must be"),
        ({"read": "../out"}, "inside the run's own folder"),
        ({"read": "/out"}, "inside the run's own folder"),
        ({"templates": {"../deck": ""}}, "inside the run's own folder"),
        ({"templates": {"deck": 1}}, "text or a Path"),
        ({"templates": {"deck": __file__}}, "give Path"),
        ({"templates": {"stdout.txt": ""}}, "cannot be called"),
        ({"templates": ["a/deck", "b/deck"]}, "same name"),
        ({"templates": ["no-such-deck"]}, "no-such-deck"),
        ({"timeout": 0}, "positive number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((OSError, TypeError, ValueError), match=message):
        Command(**{"arguments": ["solver"], "read": "out"} | options)


def test_a_timeout_ends_the_program_and_its_children(tmp_path):
    began = time.monotonic()
    with pytest.raises(TimeoutError, match="timed out after 1 s"):
        shell(FAMILY, folder=tmp_path, timeout=1)({})
    assert time.monotonic() - began < 30
    assert [is_alive(pid) for pid in families(tmp_path)] == [False] * 3


def test_an_interrupt_as_the_program_starts_still_ends_it(monkeypatch):
    started, start = [], _program.Popen

    def interrupted(*args, **options):
        started.append(start(*args, **options))
        if "cwd" in options:
            raise KeyboardInterrupt
        return started[-1]

    monkeypatch.setattr(_program, "Popen", interrupted)
    with pytest.raises(KeyboardInterrupt):
        shell("sleep 60")({})
    assert started[-1].wait(30) == -signal.SIGTERM


def test_a_program_that_ends_leaves_no_child():
    assert not is_alive(shell("sleep 60 & echo $!")({}))


@pytest.mark.parametrize(
    ("number", "n_workers", "own_pool"),
    [
        (signal.SIGINT, 1, False),
        (signal.SIGINT, 2, False),
        (signal.SIGINT, 2, True),
        (signal.SIGKILL, 2, False),
    ],
)
def test_the_end_of_a_campaign_ends_its_programs(tmp_path, number, n_workers, own_pool):
    def main():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        command = shell(FAMILY.replace("trap '' TERM; ", ""), folder=tmp_path)
        with ThreadPoolExecutor(2) if own_pool else nullcontext() as pool:
            campaign = quick(journal=tmp_path / "log")
            campaign.run(lambda inputs: command(inputs), 5, executor=pool, n_workers=n_workers)

    with script(main) as process:
        until(lambda: len(families(tmp_path)) == 3 * n_workers)
        os.kill(process.pid, number)
        until(lambda: not any(map(is_alive, [process.pid, *families(tmp_path)])), 30)
    assert entries(tmp_path / "log") == []
