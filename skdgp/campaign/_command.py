"""An external program as a simulator."""

from __future__ import annotations

import json
import os
import re
import shutil
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from skdgp.campaign._journal import plain
from skdgp.campaign._program import STDERR, STDOUT, last_words, status_of
from skdgp.campaign._running import setting_up
from skdgp.campaign._space import label_of
from skdgp.campaign._templates import check_spelling, filled, inside, templates_of, write

INPUTS = "skdgp-inputs.json"

_Path = str | os.PathLike[str]


class Command:
    """A simulator that runs a program, without a shell and in a fresh folder for each run.

    In the arguments and templates, ``{name}`` stands for an input's value in full, and
    ``{name:.6g}`` for it in one of Python's formats. All other braces stay as they are, and so does
    ``${name}``.

    Called with a dict of inputs, it returns the outputs. A run fails, with the end of what the
    program wrote, if its status is not 0, its time runs out or its output is missing. A program
    that cannot be started is no failed run: it stops the campaign.

    Parameters
    ----------
    arguments : list of str or Path
        The program and its arguments. Each stays one argument, whatever its value holds. The
        program and any ``Path`` are found from the present folder. Other names of files refer to
        the run's folder.
    templates : dict or list of paths, default=None
        From a file's name in the run's folder to its text, or to the ``Path`` of a file or a whole
        folder. Those in a list keep their names. They are read now. A binary file is copied as it
        is.
    read : str or callable
        The name of a file that the program writes in the run's folder, which holds a number, a
        table of numbers or JSON. What it prints is in ``"stdout.txt"`` and ``"stderr.txt"``. Or a
        function that takes the folder's ``Path``, and returns the outputs.
    folder : path, default=None
        Where the runs' folders are kept, as ``run-0001`` and so on after any that are there. Each
        has its inputs in ``skdgp-inputs.json``. None uses temporary folders, and deletes them.
    timeout : float, default=None
        The seconds after which the program and its children are ended. They are also ended when the
        campaign is interrupted or its process dies.

    Examples
    --------
    >>> import sys
    >>> from skdgp.campaign import Command
    >>> square = Command(
    ...     [sys.executable, "square.py"],
    ...     templates={"square.py": "print(({x}) ** 2)"},
    ...     read="stdout.txt",
    ... )
    >>> square({"x": 1.5})
    2.25
    """

    def __init__(
        self,
        arguments: Sequence[Any],
        *,
        templates: Mapping[str, Any] | Sequence[_Path] | None = None,
        read: _Path | Callable[[Path], Any],
        folder: _Path | None = None,
        timeout: float | None = None,
    ) -> None:
        valid = isinstance(arguments, list | tuple) and len(arguments) > 0
        if not (valid and all(isinstance(own, str | os.PathLike | Real) for own in arguments)):
            raise TypeError(
                "No shell splits the arguments, so they must be a list that starts with the "
                f"program, such as ['./solver', '--speed', '{{speed}}']. Got {arguments!r}."
            )
        if not (callable(read) or isinstance(read, str | os.PathLike)):
            raise TypeError(f"read must be a file's name or a function of a folder, got {read!r}.")
        if not (timeout is None or (isinstance(timeout, Real) and float(timeout) > 0)):
            raise ValueError(f"timeout must be a positive number of seconds, got {timeout!r}.")
        self._home = Path.cwd()
        self._arguments = [
            str(self._from_home(own) if isinstance(own, os.PathLike) else own) for own in arguments
        ]
        self._templates = templates_of(templates)
        if taken := [name for name in (STDOUT, STDERR, INPUTS) if Path(name) in self._templates]:
            raise ValueError(f"A template cannot be called {taken[0]!r}, which each run writes.")
        self._read = read if callable(read) else inside(read, "The file to read")
        self._folder = None if folder is None else self._from_home(folder)
        self._timeout = timeout

    def __call__(self, inputs: Mapping[str, Any]) -> Any:
        with ExitStack() as stack:
            with setting_up():
                contents = [own.content for own in self._templates.values()]
                check_spelling(self._arguments + [s for s in contents if type(s) is str], inputs)
                program, *rest = (filled(own, inputs) for own in self._arguments)
                arguments = [self._found(program), *rest]
                folder = stack.enter_context(self._fresh_folder(inputs))
                given = {k: write(folder / k, own, inputs) for k, own in self._templates.items()}
            status = status_of(arguments, folder, self._timeout)
            who = Path(program).name + f" in {folder}" * (self._folder is not None)
            if status is None:
                raise TimeoutError(
                    f"{who} timed out after {self._timeout:g} s.{last_words(folder)}"
                )
            if status:
                raise RuntimeError(
                    f"{who} {_ending(status)}.{self._hint(folder)}{last_words(folder)}"
                )
            try:
                if callable(self._read):
                    return self._read(folder)
                if (data := (folder / self._read).read_bytes()) == given.get(self._read):
                    raise ValueError(f"{self._read} is still as its template made it.")
                return _parsed(data.decode("utf-8-sig", "replace"), self._read)
            except Exception as error:  # the user's function may raise anything
                raise RuntimeError(
                    f"{who} left no output that could be read. {type(error).__name__}: {error}"
                    f"{last_words(folder)}"
                ) from error

    def __repr__(self) -> str:
        return f"Command({self._arguments!r})"

    def _from_home(self, path: _Path) -> Path:
        return self._home / Path(path).expanduser()

    def _found(self, program: str) -> str:
        """Only at a run, since it may be installed on the workers alone."""
        own = str(self._from_home(program))
        if found := shutil.which(own if os.path.dirname(program) else program):
            return os.path.join(os.getcwd(), found)
        if os.path.dirname(program):
            cause = "is not executable" if os.path.exists(own) else "does not exist"
            raise FileNotFoundError(f"The program {own} {cause}.")
        advice = f" Give './{program}'." * os.path.isfile(own)
        raise FileNotFoundError(f"The program {program!r} is not on the PATH.{advice}")

    @contextmanager
    def _fresh_folder(self, inputs: Mapping[str, Any]) -> Iterator[Path]:
        if self._folder is None:
            with TemporaryDirectory(prefix="skdgp-run-", ignore_cleanup_errors=True) as name:
                yield Path(name)
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        earlier = (re.fullmatch(r"run-(\d+)", name) for name in os.listdir(self._folder))
        for number in count(max((int(own[1]) for own in earlier if own), default=0) + 1):
            with suppress(FileExistsError):  # another worker was quicker
                (folder := self._folder / f"run-{number:04}").mkdir()
                break
        (folder / INPUTS).write_text(json.dumps(plain(dict(inputs)), default=label_of) + "\n")
        yield folder

    def _hint(self, folder: Path) -> str:
        for own in self._arguments[1:]:
            if os.path.isfile(self._home / own) and not os.path.exists(folder / own):
                return f" The run's folder has no {own!r}: to mean yours, give Path({own!r})."
        return ""


def _ending(status: int) -> str:
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with status {status}"


def _parsed(text: str, name: Path) -> Any:
    """JSON, or rows of numbers with any comments after # and Fortran's exponents, as in 1.5D+02."""
    with suppress(ValueError):
        return json.loads(text)
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    rows = [re.split(r"\s*,\s*|\s+", line.removesuffix(",").rstrip()) for line in lines if line]
    with suppress(ValueError):
        if rows:
            values = np.array([[float(own.lower().replace("d", "e")) for own in r] for r in rows])
            return values.item() if values.size == 1 else values.squeeze()
    raise ValueError(
        f"{name} holds neither JSON nor a table of numbers, but {text[:80]!r}. For another format, "
        "give read a function."
    )
