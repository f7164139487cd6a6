"""The campaign as its user sees it."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from sklearn.utils import check_scalar

from skdgp._engine.backend.notices import warn
from skdgp._estimator.seeds import seed_from
from skdgp.campaign._chooser import Chooser
from skdgp.campaign._estimators import check_emulator, whole_model
from skdgp.campaign._goals import Goal
from skdgp.campaign._journal import Journal
from skdgp.campaign._ledger import Ledger
from skdgp.campaign._running import Loop
from skdgp.campaign._runs import told
from skdgp.campaign._space import Space


class Run(NamedTuple):
    inputs: dict[str, Any]
    outputs: Any


class Campaign:
    """Runs of a simulator that are chosen for a goal, each in the light of those before it.

    The first runs, eight more than there are inputs, are a scrambled Sobol design. Runs that it is
    told count among them. An emulator chooses the rest, and steers round crashes.

    Parameters
    ----------
    space : dict
        From each input's name to a range ``(low, high)``, a frozen SciPy distribution, a ``range``
        of whole numbers, a list of levels or a dict of their weights. ``loguniform`` makes an input
        log-scaled. A list of two numbers is a range too, unless both are integers.
    goal : Minimize, Maximize, Threshold, Match or None, default=None
        None is an emulator that is accurate over the space.
    estimator : regressor, default=None
        The emulator, which is cloned. Its ``predict`` must take ``return_std`` and ``return_cov``,
        unless it is a :class:`~skdgp.FieldRegressor`. None is
        ``DeepGPRegressor(outliers="keep", alpha=0)``. For a field, it models each component.
    journal : path, default=None
        A text file to which each run is added, and from which a campaign of the same space and goal
        resumes. It is locked until ``run`` returns, ``close`` is called or the process ends.
    verbose : int, default=0
        1 prints a line after each run of ``run``: the runs made, the best so far and the time left.
    random_state : int, RandomState or None, default=None
        The same number gives the same runs, if they end in the same order. A journal keeps its own.

    Examples
    --------
    >>> from skdgp.campaign import Campaign, Minimize
    >>> campaign = Campaign({"x": (-1, 2)}, Minimize(), random_state=0)
    >>> best = campaign.run(lambda inputs: (inputs["x"] - 0.5) ** 2, n_runs=11).best
    >>> round(best.inputs["x"], 2)
    0.5
    """

    def __init__(
        self,
        space: dict[str, Any],
        goal: Any = None,
        *,
        estimator: Any = None,
        journal: str | os.PathLike[str] | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        own, aim, seed = Space(space), Goal() if goal is None else goal, seed_from(random_state)
        if not isinstance(aim, Goal):
            raise TypeError(
                f"goal must be None, or such as Minimize() or Threshold(0). Got {goal!r}."
            )
        check_emulator(estimator)
        self._verbose = bool(check_scalar(verbose, "verbose", Integral, min_val=0))
        header = {"space": own.described(), "goal": aim._described(), "seed": seed}
        file = None if journal is None else Journal(journal, header)
        self._ledger = Ledger(own, aim, file)
        self._ledger.hold()
        self._chooser = Chooser(own, aim, estimator, file.header["seed"] if file else seed)
        self._model: tuple[Any, Any] = None, None  # with the runs that it was fitted to

    def ask(self, n: int = 1) -> list[dict[str, Any]]:
        """Choose runs to make. They are pending until told, and later choices keep away from them.

        Parameters
        ----------
        n : int, default=1
            How many.

        Returns
        -------
        inputs : list of dict
            There are fewer, with a warning, if the space has no more settings.
        """
        check_scalar(n, "n", Integral, min_val=1)
        ledger = self._ledger
        ledger.hold()
        count = len(ledger.pending)
        try:
            if any(self._choose() is None for _ in range(n)):
                warn(
                    "Every setting of the inputs has been run or is pending, so there are no more."
                )
        except BaseException:
            del ledger.pending[count:]
            raise
        return [ledger.space.values(row) for row in ledger.pending[count:]]

    def _choose(self) -> ndarray | None:
        ledger = self._ledger
        if (row := self._chooser.choose(ledger.runs, ledger.pending, ledger.withdrawn)) is not None:
            ledger.pending.append(row)
        return row

    def tell(self, inputs: Any, outputs: Any) -> None:
        """Record runs, whether or not they were asked for.

        A run that was read from the journal is not recorded again, so a script can start afresh.

        Parameters
        ----------
        inputs : dict, or list or table of them
            One run's inputs, or those of several. An array has the columns of ``space``, in order.
        outputs : float, dict or array-like, or list or table of them
            What the simulator returned for each. NaN or None is a failed run.
        """
        records = told(self._ledger.space, inputs, outputs)
        self._ledger.tell(records)

    def run(
        self,
        simulator: Callable[[dict[str, Any]], Any],
        n_runs: int,
        *,
        executor: Any = None,
        n_workers: int = 1,
    ) -> Campaign:
        """Choose and make runs until there are ``n_runs`` in all, failed ones included.

        Parameters
        ----------
        simulator : callable
            It takes a dict of inputs, and returns a number, a dict of named numbers or an array.
            An exception or NaN is a failed run. A :class:`Command` is one.
        n_runs : int
            The total, with those that were told or are in the journal.
        executor : concurrent.futures.Executor, default=None
            Or anything whose ``submit`` returns a job with ``done()`` and ``result()``. None makes
            the runs in this thread, or with several workers in a pool of threads.
        n_workers : int, default=1
            The runs that are under way at once. Give the executor's number of workers.

        Returns
        -------
        self : Campaign

        Raises
        ------
        RuntimeError
            With the cause, if the first ten runs to start all fail, and no other succeeds. They
            then do not count, so that a mended script starts clean. Also if the executor breaks.
        """
        if not callable(simulator):
            raise TypeError(f"simulator must be a function of a dict, got {simulator!r:.80}.")
        if not (executor is None or hasattr(executor, "submit")):
            raise TypeError(f"executor must have a submit method, got {executor!r:.80}.")
        check_scalar(n_runs, "n_runs", Integral, min_val=0)
        check_scalar(n_workers, "n_workers", Integral, min_val=1)
        self._ledger.hold()
        with ExitStack() as stack:
            stack.callback(self.close)
            if executor is None and n_workers > 1:
                executor = ThreadPoolExecutor(n_workers)
                stack.callback(executor.shutdown, wait=False, cancel_futures=True)
            stack.callback(self._forget_withdrawn, len(self._ledger.withdrawn))
            parts = self._ledger, self._choose, simulator, executor
            Loop(*parts, n_runs=n_runs, n_workers=n_workers, verbose=self._verbose).run()
        return self

    def _forget_withdrawn(self, earlier: int) -> None:
        if len(self._ledger.withdrawn) > earlier:  # the emulator may have learnt to avoid them
            own = self._chooser
            self._chooser = Chooser(own.space, own.goal, own.estimator, own.seed)

    def close(self) -> None:
        """Let another campaign use the journal. This one takes it back if it goes on."""
        self._ledger.release()

    @property
    def X(self) -> Any:
        """The inputs of all runs, in the order of their ending. A frame, if pandas is installed."""
        return self._ledger.space.table(self._ledger.runs.rows.copy())

    @property
    def y(self) -> Any:
        """Their outputs, with NaN for a failed run. An array, or a frame if they have names."""
        return self._ledger.runs.y

    @property
    def model(self) -> Any:
        """The estimator, fitted afresh to ``X`` and ``y`` when first asked for after a new run."""
        runs = self._ledger.runs
        if np.isnan(runs.Y).all():
            raise AttributeError("The campaign has no model, since no run has succeeded yet.")
        if self._model[0] is not runs:
            self._model = runs, whole_model(self._chooser.estimator, runs, self._chooser.seed)
        return self._model[1]

    @property
    def best(self) -> Run | None:
        """The best run's ``inputs`` and ``outputs``, as a named tuple. None if there is none.

        For an optimum it is the best within the space that meets the limits, judged by the
        emulator's mean where that finds noise. Otherwise it is the nearest to the threshold or the
        measurement. The goal of accuracy has no best run.
        """
        runs = self._ledger.runs
        if (losses := self._chooser.losses(runs)) is None or np.isinf(losses).all():
            return None
        row, outputs, _ = runs.records[losses.argmin()]
        assert outputs is not None
        outputs = outputs.copy()
        shown = outputs if isinstance(outputs, dict) or outputs.ndim else outputs.item()
        return Run(runs.space.values(row), shown)

    def __repr__(self) -> str:
        ledger = self._ledger
        return (
            f"<Campaign of {len(ledger.space)} input(s), goal {ledger.goal._described()['kind']}: "
            f"{len(ledger.records)} run(s), {ledger.n_failed} failed, "
            f"{len(ledger.pending)} pending>"
        )
