"""The saved progress of a long fit."""

from __future__ import annotations

import os
import time
import zipfile
from pathlib import Path

import numpy as np

from skdgp._engine.training.team import Team

Arrays = dict[str, np.ndarray]

FORMAT = 1
LEAST_INTERVAL = 1.0  # seconds between writes
GREATEST_TIME_SHARE = 0.02  # of the fit, spent on writing


class Checkpoint:
    """The state of every training stage so far, in one ``.npz`` file that the first rank keeps.

    A resumed fit runs from the top, and each stage skips to its saved step.
    """

    def __init__(
        self, path: str | os.PathLike[str], identity: dict[str, str], seed: int, team: Team
    ) -> None:
        self.path, self.team, self.due = Path(path), team, 0.0
        self.arrays = team.lead(lambda: self._open(identity, seed))
        self.seed = int(self.arrays["seed"])

    def _open(self, identity: dict[str, str], seed: int) -> Arrays:
        if not self.path.exists():
            arrays = {f"identity/{name}": np.array(value) for name, value in identity.items()}
            arrays |= {"format": np.array(FORMAT), "seed": np.array(seed)}
            self._write(arrays)  # a path that cannot be written fails now, not an hour in
            return arrays
        advice = "Delete the file or choose another path."
        try:
            with self.path.open("rb") as file:
                arrays = dict(np.load(file))
            version, _ = int(arrays["format"]), int(arrays["seed"])
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{self.path} is not an skdgp checkpoint. {advice}") from error
        if version != FORMAT:
            raise ValueError(f"The checkpoint {self.path} is from another release. {advice}")
        changed = [k for k, value in identity.items() if str(arrays.get(f"identity/{k}")) != value]
        if changed:
            raise ValueError(
                f"The checkpoint {self.path} belongs to a fit with other data or settings "
                f"(different: {', '.join(changed)}). {advice}"
            )
        return arrays

    def _write(self, arrays: Arrays) -> None:
        began = time.monotonic()
        partial = self.path.with_name(f"{self.path.name}.partial")
        with partial.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)
        now = time.monotonic()
        self.due = now + max(LEAST_INTERVAL, (now - began) / GREATEST_TIME_SHARE)

    def load(self, stage: str) -> Arrays:
        prefix = f"{stage}:"
        return {k[len(prefix) :]: v for k, v in self.arrays.items() if k.startswith(prefix)}

    def save(self, stage: str, state: Arrays, *, final: bool) -> None:
        self.arrays |= {f"{stage}:{name}": value for name, value in state.items()}
        if self.team.rank == 0 and (final or time.monotonic() >= self.due):
            self._write(self.arrays)
