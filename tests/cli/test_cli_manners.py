"""Help, paths, and whatever may stop the command."""

import ast
import errno
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

import skdgp as package
from skdgp._cli import arguments, fit, predict, terminal
from skdgp._report import importance

TEXT = "x,y\n1,2\n2,3\n"


def process(*words, **options):
    """Of this copy of the package, wherever the test's folder is."""
    environment = os.environ | {"PYTHONPATH": str(Path(package.__file__).parents[1])}
    return subprocess.run(
        [sys.executable, *words], env=environment, stderr=subprocess.PIPE, text=True, **options
    )


def test_the_help_imports_nothing_heavy():
    result = process("-X", "importtime", "-m", "skdgp", "fit", "--help", stdout=subprocess.PIPE)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert (result.returncode, "argparse" in imported) == (0, True)
    assert not imported & {"numpy", "pandas", "sklearn", "skops", "torch"}


@pytest.mark.parametrize("command", [[], ["fit"], ["predict"], ["export"]])
def test_each_help_has_examples_that_are_understood(skdgp, command):
    examples = skdgp(*command, "--help").out.partition("examples:\n")[2].partition("\n\n")[0]
    parsed = [
        arguments.parsed(shlex.split(line.split(">")[0])[1:]) for line in examples.splitlines()
    ]
    assert {args.command for args in parsed} == set(command or ["fit", "predict", "export"])


@pytest.mark.parametrize(
    ("words", "missing", "extras"),
    [("fit runs.csv", "skops", "cli"), ("export runs.csv m.onnx", "onnx", "cli,onnx")],
)
def test_a_missing_extra_names_its_command(refusal, monkeypatch, words, missing, extras):
    Path("runs.csv").write_text(TEXT)
    monkeypatch.setitem(sys.modules, missing, None)
    assert refusal(*words.split()).endswith(f'pip install ".[{extras}]"')


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "give a command"),
        ("fit", "required: runs"),
        ("fit none.csv", "none.csv: No such file"),
        ("fit .", "is a folder"),
        ("fit runs.csv --model ./runs.csv", "would replace runs.csv"),
        ("fit runs.csv --model soft.csv", "would replace runs.csv"),
        ("fit soft.csv --report hard.csv", "would replace soft.csv"),
        ("fit runs.csv --model a --report here/a", "also writes"),
        ("fit runs.csv --model a --report none/a", "cannot write none/a: there is no folder"),
        ("fit runs.csv --model here", "is a folder"),
        ("fit runs.csv --model ''", "is empty"),
        ("fit runs.csv --model " + "a" * 300, "too long"),
        ("predict runs.csv soft.csv --out hard.csv", "would replace"),
        ("predict runs.csv runs.csv --out p.xlsx", "ends in .csv"),
        ("predict runs.csv runs.csv --coverage 95", "such as 0.95"),
        ("export runs.csv soft.csv", "would replace"),
    ],
    ids=lambda value: value[:45],
)
def test_paths_and_arguments_are_checked_before_any_work(refusal, monkeypatch, words, message):
    monkeypatch.setattr(fit, "run", None)
    Path("runs.csv").write_text(TEXT)
    os.symlink("runs.csv", "soft.csv")
    os.symlink(".", "here")
    os.link("runs.csv", "hard.csv")
    assert message in refusal(*shlex.split(words))
    assert sorted(os.listdir()) == ["hard.csv", "here", "runs.csv", "soft.csv"]
    assert Path("runs.csv").read_text() == TEXT


def test_a_disk_that_is_full_already_is_found_before_the_fit(refusal, monkeypatch):
    Path("runs.csv").write_text(TEXT)
    monkeypatch.setattr(fit, "run", None)
    monkeypatch.setattr(os, "fsync", Mock(side_effect=OSError(errno.ENOSPC, "No space left")))
    assert refusal("fit", "runs.csv", "--model", "m").endswith("cannot write m: No space left")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (OSError(errno.ENOSPC, "No space left"), 1, "cannot write p.csv: No space left"),
        (lambda *_: signal.raise_signal(signal.SIGTERM), 130, "interrupted"),
        (MemoryError(), 1, "not enough memory"),
    ],
)
def test_a_stop_midway_leaves_the_old_file(refusal, beams, monkeypatch, error, status, message):
    Path("p.csv").write_text("old")
    monkeypatch.setattr(predict, "extrapolation", Mock(side_effect=error))
    assert message in refusal("predict", beams.model, beams.runs, "--out", "p.csv", status=status)
    assert (os.listdir(), Path("p.csv").read_text()) == (["p.csv"], "old")


def test_a_link_and_its_files_permissions_stay(skdgp, beams):
    Path("p.csv").touch(0o600)
    os.symlink("p.csv", "link.csv")
    skdgp("predict", beams.model, beams.runs, "--out", "link.csv")
    assert (Path("link.csv").is_symlink(), os.stat("p.csv").st_mode & 0o777) == (True, 0o600)
    assert len(Path("p.csv").read_text().splitlines()) == 22


def test_a_named_pipe_is_written_to_and_not_replaced(skdgp, beams):
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        skdgp("predict", beams.model, beams.runs, "--out", "pipe")
        assert len(reader.readlines()) == 22
    assert Path("pipe").is_fifo()


def test_a_closed_pipe_gives_one_line():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as pipe:
        result = process("-m", "skdgp", "--help", stdout=pipe)
    assert (result.returncode, len(result.stderr.splitlines())) == (141, 1)


@pytest.mark.parametrize(("is_watched", "end"), [(True, " \r"), (False, "Refits: 4 of 4\n")])
def test_progress_is_redrawn_or_logged(capsys, monkeypatch, is_watched, end):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_watched)
    monkeypatch.setattr(terminal, "LOG_INTERVAL", 0)
    with terminal.progress("Refits") as reached:
        reached(1, 4)
        reached(4, 4)
    shown = capsys.readouterr().err
    assert "Refits: 1 of 4, about 0:" in shown
    assert shown.endswith(end)
    assert ("\n" in shown) != is_watched


def test_a_fit_shows_the_librarys_bar_and_not_its_search(skdgp, monkeypatch):
    monkeypatch.setattr(terminal, "LOG_INTERVAL", 0)
    Path("runs.csv").write_text("x,y\n" + "".join(f"{x},{x**3}\n" for x in range(8)))
    shown = skdgp("fit", "runs.csv", "--no-scores").err
    assert "#] 100%" in shown
    assert "tried" not in shown


def messages(node):
    """The parser joins a message's lines. Docstrings and lone names are no messages."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(
            part.value if isinstance(part, ast.Constant) else "''" for part in node.values
        )
    elif isinstance(node, ast.Constant):
        yield from [node.value] * (" " in str(node.value))
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from messages(child)


def test_the_library_still_says_all_that_the_command_rewords():
    folder, parts = Path(package.__file__).parent, "_estimator _field _questions datasets export"
    paths = [path for part in parts.split() for path in (folder / part).glob("*.py")]
    texts = [str(text) for path in paths for text in messages(ast.parse(path.read_bytes()))]
    starts = [f"^{start}" for start in fit.REPLACED]
    for pattern in *terminal._FLAGS, *starts, importance.REWORDED[0]:
        assert any(re.search(pattern, text) for text in texts), pattern
