"""The next run: from a Sobol sequence at first, and then by the goal's rule."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.notices import warn
from skdgp.campaign._acquisition import ranked
from skdgp.campaign._emulator import Emulator, Situation, quietly
from skdgp.campaign._goals import Goal, Optimum
from skdgp.campaign._improvement import believed_losses
from skdgp.campaign._policy import RUNS, SEARCH
from skdgp.campaign._runs import Runs
from skdgp.campaign._search import sobol
from skdgp.campaign._space import Space


class Chooser:
    def __init__(self, space: Space, goal: Goal, estimator: Any, seed: int) -> None:
        self.space, self.goal, self.estimator, self.seed = space, goal, estimator, seed
        self._emulator: Emulator | None = None
        self._tried = 0  # the number of runs at the last fit, whether or not it succeeded
        self._warned: set[type] = set()

    def choose(self, runs: Runs, pending: list[ndarray], barred: list[ndarray]) -> ndarray | None:
        """A row that is not among the runs, the ``pending`` or the ``barred``, if any is left.

        A simulator that has shown its noise may be run again at a setting.
        """
        others = np.vstack([runs.rows, *pending, *barred])
        taken = {row.tobytes() for row in others}
        may_repeat = runs.replicates_differ

        def is_new(rows: ndarray) -> ndarray:
            return np.array([(row + 0.0).tobytes() not in taken for row in rows])

        def is_allowed(rows: ndarray) -> ndarray:
            return is_new(rows) | may_repeat

        count = len(runs) + len(pending)
        if count >= len(self.space) + RUNS.first and (emulator := self._current(runs)):
            later = runs.rows[emulator.n_runs :]
            unseen = np.vstack([later, *pending])[-SEARCH.most_conditioned :]
            now = Situation(emulator, runs, unseen, is_allowed, self._rng(1, count))
            try:
                with quietly():
                    rows = ranked(self.goal, now)
            except Exception as error:  # a user's estimator may raise anything
                self._survive(error, "choose a run", "This one fills the space instead.")
            else:
                if len(rows := rows[is_allowed(rows)]):
                    return rows[0] + 0.0
        size = 4 * len(taken) + SEARCH.spread
        rows = self.space.numbers(sobol(size, len(self.space), self._rng(0)))
        if len(new := rows[is_new(rows)]):  # a run that was told may be one of them, rounded
            return new[np.argmax(self.space.distances(new, others) > RUNS.rounded)] + 0.0
        return rows[count % size] + 0.0 if may_repeat else None

    def losses(self, runs: Runs) -> ndarray | None:
        """Those by which the best run is judged."""
        may_be_noisy = len(runs) >= RUNS.noisy_runs or runs.replicates_differ
        if isinstance(self.goal, Optimum) and may_be_noisy and (emulator := self._current(runs)):
            with quietly():
                return believed_losses(self.goal, emulator, runs)
        return self.goal._losses(runs)

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])

    def _current(self, runs: Runs) -> Emulator | None:
        """Refitted if the runs have grown by a wave."""
        outputs = self.goal._outputs(runs)
        due = len(runs) >= self.goal._wave * self._tried
        if self._emulator:  # which cannot take a told run that has no logarithm
            due |= bool((runs.rows[:, self._emulator.logged] <= 0).any())
        if due and len(rows := runs.rows[runs.succeeded(*outputs)]) >= RUNS.fewest_successes:
            try:
                with quietly():
                    given = self.estimator, runs, outputs, self.seed, self._emulator
                    self._emulator = Emulator.fitted(*given)
            except Exception as error:
                instead = "an earlier fit chooses" if self._emulator else "runs fill the space"
                # Until a level has been run twice, the default takes its input for an identifier.
                if all(len(set(rows[:, j])) < len(rows) for j in self.space.levels):
                    self._survive(error, f"fit {len(runs)} runs", f"Until it can, {instead}.")
            self._tried = len(runs)
        return self._emulator

    def _survive(self, error: Exception, task: str, remedy: str) -> None:
        if type(error) not in self._warned:
            self._warned.add(type(error))
            warn(f"The campaign's model could not {task}. {remedy} {type(error).__name__}: {error}")
