"""The loop that keeps workers busy, and records their runs as they end."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.notices import warn
from skdgp.campaign._goals import Match, Optimum, Threshold
from skdgp.campaign._ledger import Ledger
from skdgp.campaign._policy import RUNS
from skdgp.campaign._runs import Record, outputs_of

POLLING = 0.002, 0.5  # the least and most seconds between looks; a hundredth of the wait so far
ERROR_LENGTH = 1000  # characters of a cause that are kept


class Inline:
    """An executor that makes a run at once, in this thread."""

    def submit(self, simulator: Callable[..., Any], inputs: dict[str, Any]) -> Any:
        future: Future[Any] = Future()
        try:
            future.set_result(simulator(inputs))
        except (Exception, SystemExit) as error:
            future.set_exception(error)
        return future


class Loop:
    def __init__(
        self,
        ledger: Ledger,
        choose: Callable[[], ndarray | None],
        submit: Callable[[dict[str, Any]], Any],
        n_runs: int,
        verbose: bool,
    ) -> None:
        self.ledger, self.choose, self.submit = ledger, choose, submit
        self.n_runs, self.verbose = n_runs, verbose
        self.jobs: list[tuple[Any, ndarray]] = []
        self.first, self.began = len(ledger.records), time.monotonic()
        self.any_success = False
        self.cause: BaseException | None = None  # of the first failure that had one

    def run(self, n_workers: int) -> None:
        try:
            self._work(n_workers)
        except BaseException:
            with suppress(Exception):  # what has ended well is worth keeping
                self._collect(only_successes=True)
            raise
        finally:
            for job, row in self.jobs:
                self.ledger.settle(row)
                with suppress(Exception):  # its executor may be gone
                    job.cancel()

    def _work(self, n_workers: int) -> None:
        ledger, exhausted = self.ledger, False
        while True:
            while len(self.jobs) < min(n_workers, self.n_runs - len(ledger.records)):
                if exhausted := (row := self.choose()) is None:
                    break
                try:
                    self.jobs.append((self.submit(ledger.space.values(row)), row))
                except BaseException:
                    ledger.settle(row)
                    raise
            if not self.jobs:
                break
            waiting = time.monotonic()
            while not self._collect():
                time.sleep(np.clip((time.monotonic() - waiting) / 100, *POLLING))
            if not self.any_success and len(ledger.records) - self.first >= RUNS.hopeless:
                self._give_up()
        if len(ledger.records) > self.first and all(own.outputs is None for own in ledger.records):
            self._give_up()
        if exhausted:
            warn(
                f"The campaign stops at {len(ledger.records)} runs, since every setting of its "
                "inputs has been run. If the simulator is noisy, tell it two runs at one setting."
            )

    def _collect(self, *, only_successes: bool = False) -> int:
        """Record the runs that have ended, and count them."""
        ended = [own for own in self.jobs if own[0].done()]
        for own in ended:
            try:
                record = self._record(*own)
            except BaseException:
                if not only_successes:
                    raise
                continue
            if record.outputs is not None or not only_successes:
                self.jobs = [other for other in self.jobs if other is not own]
                self.ledger.add([record])
                self.any_success |= record.outputs is not None
                if self.verbose:
                    print(self._progress(record), file=sys.stderr, flush=True)
        return len(ended)

    def _record(self, job: Any, row: ndarray) -> Record:
        try:
            given = job.result()
        except (BrokenExecutor, CancelledError) as error:
            inputs = [self.ledger.space.values(row) for _, row in self.jobs]
            raise RuntimeError(
                f"The executor stopped ({type(error).__name__}), and the runs that had ended are "
                f"kept. If a run crashed its worker, tell it as failed. It was one of {inputs}."
            ) from error
        except (Exception, SystemExit) as error:
            self.cause = self.cause or error
            return Record(row, None, f"{type(error).__name__}: {error}"[:ERROR_LENGTH])
        try:
            record = Record(row, outputs_of(given))
            self.ledger.check(record)
        except ValueError as error:
            if all(own.outputs is None for own in self.ledger.records):
                raise  # a mistake in the script, which more runs would only repeat
            return Record(row, None, str(error))
        if record.outputs is None:
            return record._replace(error=f"The simulator returned {given!r:.80}.")
        return record

    def _give_up(self) -> None:
        """The fault is likelier the simulator's than the inputs', so the runs do not count."""
        failed = self.ledger.records[self.first :]
        self.ledger.withdraw(len(failed))
        raise RuntimeError(
            f"All of the first {len(failed)} run(s) failed, so the campaign stops and does not "
            f"count them. At {self.ledger.space.values(failed[0].row)}: {failed[0].error}"
        ) from self.cause

    def _progress(self, last: Record) -> str:
        ledger, count = self.ledger, len(self.ledger.records)
        fields = [f"{count}/{self.n_runs} runs"]
        if failed := sum(own.outputs is None for own in ledger.records):
            fields.append(f"{failed} failed")
        goal, losses = ledger.goal, ledger.goal._losses(ledger.runs)
        if losses is not None and np.isinf(least := losses.min()):
            fields.append("no best run yet")
        elif isinstance(goal, Optimum):
            fields.append(f"best {goal._sign * least:.6g}")
        elif isinstance(goal, Threshold):
            fields.append(f"best {least:.3g} from the threshold")
        elif isinstance(goal, Match):
            fields.append(f"best {least:.3g} stds off")
        pace = (time.monotonic() - self.began) / (count - self.first)
        fields.append(f"{timedelta(seconds=round(pace * (self.n_runs - count)))} left")
        cause = last.error.partition("\n")[0][:200]
        return ", ".join(fields) + f" ({cause})" * bool(cause)
