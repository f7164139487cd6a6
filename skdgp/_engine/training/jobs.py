"""Independent parts of a fit or of a prediction, in turn or in joblib's workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Generic, TypeVar

from joblib import effective_n_jobs, parallel_backend
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from skdgp._engine.backend import notices
from skdgp._engine.backend.modes import fitting_mode
from skdgp._engine.backend.threads import one_thread
from skdgp._engine.training import progress

T = TypeVar("T")

ROUND = 4  # results for each worker, that ``streamed`` holds at once


class Job(Generic[T]):
    def __init__(self, label: str, work: Callable[[], T], size: float = 1.0) -> None:
        """``size`` is about its time, in any unit."""
        self.label, self.work, self.size = label, work, size


def usable(n_jobs: int | None) -> int:
    """scikit-learn's meaning. Inside another parallel loop the cores are taken, so it is 1."""
    return 1 if get_active_backend()[0].nesting_level else int(effective_n_jobs(n_jobs))


def _in_worker(work: Callable[[], T]) -> tuple[T, list[notices.Notice]]:
    with (
        parallel_backend("sequential"),  # Dask's would not tell ``usable`` that it is nested
        fitting_mode(),
        one_thread(),
        progress.shown(False),
        notices.held() as warnings,
    ):
        return work(), warnings


def _together(parallel: Parallel, works: Iterable[Callable[[], T]]) -> list[T]:
    found = parallel(delayed(_in_worker)(work) for work in works)
    for _, warnings in found:
        for warning in warnings:
            notices.warn(*warning)
    return [result for result, _ in found]


def _in_turn(jobs: Sequence[Job[T]]) -> list[T]:
    results = []
    for i, job in enumerate(jobs):
        with progress.stage(job.label, job.size / sum(later.size for later in jobs[i:])):
            results.append(job.work())
    return results


def run(jobs: Sequence[Job[T]], n_jobs: int) -> list[T]:
    """The results do not depend on ``n_jobs``."""
    if min(usable(n_jobs), len(jobs)) <= 1:
        return _in_turn(jobs)
    waiting, results = sorted(jobs, key=lambda job: -job.size), dict[Job[T], T]()
    # One list at the end is all that joblib 1.2 offers, so a display follows whole rounds.
    count = n_jobs if progress.is_shown() else len(jobs)
    with Parallel(n_jobs, mmap_mode="c") as parallel:  # torch takes no read-only arrays
        while some := waiting[:count]:
            share = sum(job.size for job in some) / sum(job.size for job in waiting)
            with progress.stage(", ".join(job.label for job in some if job.label), share):
                found = _together(parallel, (job.work for job in some))
            results |= zip(some, found, strict=True)
            del waiting[:count]
    return [results[job] for job in jobs]


def streamed(works: Iterator[Callable[[], T]], n_jobs: int) -> Iterator[T]:
    """Their results in order. Unless a backend is chosen, threads do it: they share the model."""
    if n_jobs <= 1:
        yield from (work() for work in works)
        return
    while some := list(islice(works, ROUND * n_jobs)):
        yield from _together(Parallel(n_jobs, prefer="threads", mmap_mode="c"), some)
