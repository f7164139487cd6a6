"""The loop that keeps workers busy, and records their runs as they end."""

from __future__ import annotations

import signal
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from concurrent.futures.thread import BrokenThreadPool
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta
from threading import Event
from traceback import walk_tb
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.notices import warn
from skdgp.campaign._goals import Match, Optimum, Threshold
from skdgp.campaign._ledger import Ledger
from skdgp.campaign._policy import RUNS
from skdgp.campaign._runs import Record, outputs_of

POLLING = 0.002, 0.5  # the least and most seconds between looks; a hundredth of the wait so far
ERROR_LENGTH, SHOWN_LENGTH = 1000, 200  # characters of a cause that are kept, and printed

# For a run in a thread, which Ctrl-C does not reach: set once nobody waits for it.
abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)


@contextmanager
def setting_up() -> Iterator[None]:
    """An error in here says nothing of a run's inputs, so it stops the campaign."""
    try:
        yield
    except Exception as error:
        vars(error)["stops_campaign"] = True  # which is pickled with it
        raise


def _stops_campaign(error: BaseException) -> bool:
    """So does ``sys.exit`` in a signal's handler, unlike that of the simulator itself."""
    if isinstance(error, SystemExit):
        handlers = (signal.getsignal(number) for number in signal.valid_signals())
        codes = [getattr(own, "__code__", None) for own in handlers]
        return any(frame.f_code in codes for frame, _ in walk_tb(error.__traceback__))
    return "stops_campaign" in vars(error)


def _shortened(text: str, length: int) -> str:
    """A traceback's cause is at its end."""
    return text if len(text) <= length else f"{text[: length // 3]} ... {text[-2 * length // 3 :]}"


class Job(NamedTuple):
    future: Any
    row: ndarray
    number: int  # of jobs before it
    began: float


class Loop:
    """Without an executor, it makes each run at once in this thread."""

    def __init__(
        self,
        ledger: Ledger,
        choose: Callable[[], ndarray | None],
        simulator: Callable[[dict[str, Any]], Any],
        executor: Any,
        *,
        n_runs: int,
        n_workers: int,
        verbose: bool,
    ) -> None:
        self.ledger, self.choose, self.simulator, self.executor = (
            ledger,
            choose,
            simulator,
            executor,
        )
        self.n_runs, self.n_workers, self.verbose = n_runs, n_workers, verbose
        self.jobs: dict[int, Job] = {}  # under way, by number
        self.durations: list[float] = []  # of those that were recorded, with their choice
        self.any_success = False
        self.cause: BaseException | None = None  # of the first failure that had one
        self.over = Event()

    def run(self) -> None:
        asked = list(self.ledger.pending)
        try:
            self._work()
        except BaseException:
            for job in list(self.jobs.values()):
                with suppress(BaseException):  # what has ended well is worth keeping
                    if job.future.done() and (record := self._record(job)).outputs is not None:
                        self._add(job, record)
            raise
        finally:
            self.over.set()
            self.ledger.pending = asked
            for job in self.jobs.values():
                with suppress(Exception):  # its executor may be gone
                    job.future.cancel()

    def _work(self) -> None:
        ledger, exhausted = self.ledger, False
        while True:
            room = len(self.jobs) < min(self.n_workers, self.n_runs - len(ledger.records))
            if wanted := room and not self._is_hopeless:
                exhausted = not self._start()
            if not self.jobs:
                break
            waiting = time.monotonic()
            while not self._collect() and (exhausted or not wanted):
                time.sleep(np.clip((time.monotonic() - waiting) / 100, *POLLING))
        if self._is_hopeless or (self.durations and all(map(ledger.failed, ledger.records))):
            self._give_up()
        if not self.any_success and (count := len(self.durations)) >= RUNS.hopeless / 2:
            warn(f"All of the {count} new runs failed. The last: {ledger.records[-1].error}")
        if exhausted and len(ledger.records) < self.n_runs:
            warn(
                f"The campaign stops at {len(ledger.records)} runs, since every setting of its "
                "inputs has been run. If the simulator is noisy, tell it two runs at one setting."
            )

    @property
    def _is_hopeless(self) -> bool:
        """By the first runs to start, since crashes are often the first to end."""
        first_unknown = min(self.jobs, default=len(self.durations))
        return not self.any_success and first_unknown >= RUNS.hopeless

    def _start(self) -> bool:
        """Whether there was a run to start."""
        began, number = time.monotonic(), len(self.durations) + len(self.jobs)
        if (row := self.choose()) is not None:
            self.jobs[number] = Job(self._submit(self.ledger.space.values(row)), row, number, began)
        return row is not None

    def _submit(self, inputs: dict[str, Any]) -> Any:
        if type(self.executor) is ThreadPoolExecutor:  # a subclass may pickle what it is given
            return self.executor.submit(self._in_thread, inputs)
        if self.executor is not None:
            return self.executor.submit(self.simulator, inputs)
        future: Future[Any] = Future()
        try:
            future.set_result(self.simulator(inputs))
        except (Exception, SystemExit) as error:
            future.set_exception(error)
        return future

    def _in_thread(self, inputs: dict[str, Any]) -> Any:
        token = abandoned.set(self.over)
        try:
            return self.simulator(inputs)
        finally:
            abandoned.reset(token)

    def _collect(self) -> int:
        """Record the runs that have ended, and count them."""
        ended = [job for job in self.jobs.values() if job.future.done()]
        for job in ended:
            self._add(job, self._record(job))
        return len(ended)

    def _add(self, job: Job, record: Record) -> None:
        del self.jobs[job.number]  # first, so that Ctrl-C cannot have it recorded twice
        self.ledger.add([record])
        self.durations.append(time.monotonic() - job.began)
        self.any_success |= not self.ledger.failed(record)
        if self.verbose:
            print(self._progress(record), file=sys.stderr, flush=True)

    def _record(self, job: Job) -> Record:
        try:
            given = job.future.result()
        except (Exception, SystemExit) as error:
            if self._is_executors(error):
                inputs = [self.ledger.space.values(own.row) for own in self.jobs.values()]
                raise RuntimeError(
                    f"The executor stopped ({type(error).__name__}), and the runs that had ended "
                    "are kept. If a run crashed its worker, tell it as failed. It was one of "
                    f"{inputs}."
                ) from error
            if _stops_campaign(error):
                raise
            self.cause = self.cause or error
            cause = _shortened(f"{type(error).__name__}: {error}", ERROR_LENGTH)
            return Record(job.row, None, cause)
        try:
            record = Record(job.row, outputs_of(given))
            self.ledger.check(record)
        except ValueError as error:
            if all(own.outputs is None for own in self.ledger.records):
                raise  # a mistake in the script, which more runs would only repeat
            return Record(job.row, None, str(error))
        if self.ledger.failed(record):
            return record._replace(error=f"The simulator returned {given!r:.80}.")
        return record

    def _is_executors(self, error: BaseException) -> bool:
        """Rather than that of a pool in which the simulator itself contains its crashes."""
        if isinstance(self.executor, ThreadPoolExecutor):
            return isinstance(error, BrokenThreadPool | CancelledError)
        return self.executor is not None and isinstance(error, BrokenExecutor | CancelledError)

    def _give_up(self) -> None:
        """The fault is likelier the simulator's than the inputs', so the runs do not count."""
        count = len(self.durations)
        first = self.ledger.records[-count]
        self.ledger.withdraw(count)
        raise RuntimeError(
            f"All of the first {count} run(s) failed, so the campaign stops and does not count "
            f"them. At {self.ledger.space.values(first.row)}: {first.error}"
        ) from self.cause

    def _progress(self, last: Record) -> str:
        ledger, count = self.ledger, len(self.ledger.records)
        fields = [f"{count}/{self.n_runs} runs"]
        if failed := ledger.n_failed:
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
        fields.append(f"{timedelta(seconds=round(self._seconds_left(self.n_runs - count)))} left")
        cause = _shortened(" ".join(last.error.split()), SHOWN_LENGTH)
        return ", ".join(fields) + f" ({cause})" * bool(cause)

    def _seconds_left(self, runs: int) -> float:
        each, now = float(np.mean(self.durations)), time.monotonic()
        spent = sum(min(now - job.began, each) for job in self.jobs.values())
        return max(runs * each - spent, 0) / max(min(self.n_workers, runs), 1)
