"""The saved progress of a long fit: which file is its own, and when to write it."""

from __future__ import annotations

import hashlib
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from skdgp._engine.backend import drafts
from skdgp._engine.backend.notices import warn
from skdgp._engine.training import checkpoint_file
from skdgp._engine.training.checkpoint_file import Arrays
from skdgp._engine.training.team import Team

LEAST_INTERVAL = 1.0  # seconds between writes
GREATEST_TIME_SHARE = 0.02  # of the fit, spent on writing


def fingerprint(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _resolved(path: str | os.PathLike[str]) -> Path:
    """Where a link leads, since replacing the link itself would break it."""
    return Path(os.path.realpath(os.fsdecode(path)))


class Copy(NamedTuple):
    """One of many fits that were given the same path, and may have the same identity."""

    seed: int | None  # if it was drawn from a generator
    own_optimizer: bool  # a function, which is known only by the start that it finds


class Checkpoint:
    """The state of every training stage so far, in one ``.npz`` file that the first rank keeps.

    A resumed fit runs from the top, and each stage skips to its saved step. A fit writes only to a
    file that is new, or whole and of its own ``identity``.

    A ``copy`` keeps a file beside the path, and is never refused. ``origin`` tells apart the
    models from which one fit may start.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        identity: dict[str, str],
        seed: int,
        team: Team,
        *,
        copy: Copy | None = None,
        origin: str = "",
    ) -> None:
        self.given, self.identity, self.team = _resolved(path), identity, team
        self.copy, self.origin, self.due, self.moves = copy, origin, 0.0, 0
        self.path = self.given if copy is None else self._beside()
        self.arrays = {f"identity/{name}": np.array(value) for name, value in identity.items()}
        self.arrays["seed"] = np.array(seed)
        self.arrays = team.lead(self._open)
        self.seed = int(self.arrays["seed"])

    def _beside(self) -> Path:
        mark = fingerprint((sorted(self.identity.items()), self.copy, self.moves))
        return _resolved(self.given.parent / f"{self.given.stem}-{mark}{self.given.suffix}")

    def _objection(self, found: Arrays) -> str | None:
        """Why the file with these arrays is not this fit's, if it is not."""
        if not found:
            return (
                f"{self.path} is not an skdgp checkpoint that can be read: it is damaged, from "
                "another release, or some other file."
            )
        changed = [k for k, v in self.identity.items() if str(found.get(f"identity/{k}")) != v]
        if changed:
            return (
                f"The checkpoint {self.path} belongs to a fit with other data or settings "
                f"(different: {', '.join(changed)})."
            )
        return None

    def _claim(self, *, insist: bool) -> Arrays:
        """Make ``path`` a file of this fit's, and return what it holds."""
        while True:
            checkpoint_file.create(self.path, self.arrays)
            found = checkpoint_file.read(self.path) or {}
            if (objection := self._objection(found)) is None:
                return found
            if insist:
                raise ValueError(f"{objection} Delete the file or choose another path.")
            self.moves += 1
            self.path = self._beside()
            warn(f"{objection} It is left as it is, and this fit uses {self.path}.")

    def _open(self) -> Arrays:
        """A path that cannot be written fails now, not an hour in."""
        arrays = self._claim(insist=self.copy is None)
        drafts.sweep(self.path)
        return arrays

    def key(self, stage: str, start: Arrays) -> str:
        """The name for a stage's state. States of another layout or origin are passed over.

        Values are left out where possible: they round otherwise on another machine.
        """
        exact = self.copy is not None and self.copy.own_optimizer
        marks = [(name, a.shape, a.tobytes() if exact else None) for name, a in start.items()]
        return f"{stage}/{fingerprint((self.origin, marks))}"

    def load(self, stage: str) -> Arrays:
        prefix = f"{stage}:"
        return {k[len(prefix) :]: v for k, v in self.arrays.items() if k.startswith(prefix)}

    def save(self, stage: str, state: Arrays, *, final: bool) -> None:
        self.arrays |= {f"{stage}:{name}": value for name, value in state.items()}
        began = time.monotonic()
        if self.team.rank == 0 and (final or began >= self.due):
            found = self._claim(insist=False)  # the file may have changed since the last write
            checkpoint_file.replace(self.path, found | self.arrays)
            now = time.monotonic()
            self.due = now + max(LEAST_INTERVAL, (now - began) / GREATEST_TIME_SHARE)
