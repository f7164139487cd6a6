"""Independent parts of a fit, in turn or in joblib's workers, with the same results either way."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from skdgp._engine.numerics import notices
from skdgp._engine.numerics.modes import fitting_mode
from skdgp._engine.numerics.threads import one_thread
from skdgp._engine.training import progress

T = TypeVar("T")


class Job(Generic[T]):
    def __init__(self, label: str, work: Callable[[], T], size: float = 1.0) -> None:
        """``size`` is about its time, in any unit."""
        self.label, self.work, self.size = label, work, size


class _Done(NamedTuple):
    result: object
    warnings: list[tuple[str, type[Warning]]]


def usable(n_jobs: int | None) -> int:
    """scikit-learn's meaning. Inside another parallel loop the cores are taken, so it is 1."""
    return 1 if get_active_backend()[0].nesting_level else int(effective_n_jobs(n_jobs))


def _in_worker(work: Callable[[], object]) -> _Done:
    with fitting_mode(), one_thread(), progress.shown(False), notices.held() as warnings:
        return _Done(work(), warnings)


def run(jobs: Sequence[Job[T]], n_jobs: int) -> list[T]:
    results: list = []
    shares = [job.size / sum(later.size for later in jobs[i:]) for i, job in enumerate(jobs)]
    if min(usable(n_jobs), len(jobs)) <= 1:
        for job, share in zip(jobs, shares, strict=True):
            with progress.stage(job.label, share):
                results.append(job.work())
        return results
    # One list at the end is all that joblib 1.2 offers, so the display waits for whole rounds.
    with Parallel(n_jobs) as parallel:
        size = n_jobs if progress.is_shown() else len(jobs)
        for start in range(0, len(jobs), size):
            some = jobs[start : start + size]
            share = sum(job.size for job in some) / sum(job.size for job in jobs[start:])
            with progress.stage(", ".join(job.label for job in some), share):
                for done in parallel(delayed(_in_worker)(job.work) for job in some):
                    results.append(done.result)
                    for warning in done.warnings:
                        notices.warn(*warning)
    return results
