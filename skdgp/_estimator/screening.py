"""Setting aside the runs that failed and the outliers, and telling the user of them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdgp._engine.model.network import Architecture
from skdgp._engine.model.runs import Runs
from skdgp._engine.numerics.notices import warn
from skdgp._engine.screening.failures import Failures, fit_failures
from skdgp._engine.screening.fills import fill_values
from skdgp._engine.screening.outliers import wild_runs
from skdgp._engine.training.problem import DEFAULT_BOUNDS, Problem, Search
from skdgp._engine.training.team import Team
from skdgp._estimator.data import Data, measured_inputs
from skdgp._estimator.scaling import ScaledRows
from skdgp._estimator.settings import Settings
from skdgp._estimator.target import Target

MOST_SHOWN = 10
FEWEST_SUCCESSES = 5


class Screened(NamedTuple):
    data: Data  # with NaN for each y that is set aside
    outliers: np.ndarray  # a mask (n, targets)
    fills: bool  # whether any is a fill value

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.outliers.any(1))


def _posed(settings: Settings, data: Data, runs: Runs, seed: int) -> Problem:
    scales = tuple(np.full(data.X.shape[1], end) for end in DEFAULT_BOUNDS["log_scale"])
    search = Search(DEFAULT_BOUNDS | {"log_scale": (scales[0], scales[1])})
    problem = Problem(runs, len(runs), Architecture(), search, seed=seed, device=settings.device)
    return replace(problem, levels=data.levels)


def screened(settings: Settings, data: Data, seed: int) -> Screened:
    """Each rank judges its own runs."""
    outliers, fills = np.zeros(data.columns.shape, dtype=bool), False
    if settings.outliers == "keep" or settings.given_kernel() is not None:
        return Screened(data, outliers, fills)
    X = ScaledRows(data.X, *measured_inputs(settings, data, Team()))
    for j, column in enumerate(data.columns.T):
        y = column.astype(np.float64)
        rows = np.flatnonzero(np.isfinite(y))
        filled = fill_values(y[rows])
        outliers[rows[filled], j], rows, fills = True, rows[~filled], fills or bool(filled.any())
        noise = np.zeros(len(y)) if data.noise_variance is None else data.noise_variance[:, j]
        if settings.normalize_y and len(rows):
            noise = (
                noise + data.known_noise * np.subtract(*np.quantile(y[rows], [0.16, 0.84])) ** 2 / 4
            )
        else:
            noise = noise + data.known_noise
        runs = Runs(X, y, noise)
        problem = _posed(settings, data, runs.only(rows) if len(rows) < len(y) else runs, seed)
        outliers[rows[wild_runs(problem)], j] = True
    if outliers.any():
        data = data._replace(y=np.where(outliers, np.nan, data.columns).reshape(data.y.shape))
    return Screened(data, outliers, fills)


def tell_of_outliers(found: Screened, given: Data) -> None:
    if not len(rows := found.rows):
        return
    several, shown = found.outliers.shape[1] > 1, []
    for row in rows[:MOST_SHOWN]:
        j = found.outliers[row].argmax()
        shown.append(f"{row} (y{f'[{j}]' if several else ''} = {given.columns[row, j]:.6g})")
    more = f" and {len(rows) - MOST_SHOWN:,} more" if len(rows) > MOST_SHOWN else ""
    count = "an outlier, in row" if len(rows) == 1 else f"{len(rows):,} outliers, in rows"
    advice = " If a fill value marks a failed run, make it NaN and set failed_runs='model'."
    warn(
        f"The fit discounted {count} {', '.join(shown)}{more}. Rows count from 0, and outliers_ "
        f"lists them. If the values are true, set outliers='keep'.{advice * found.fills}"
    )


def check_successes(data: Data) -> None:
    n, counts = len(data.X), np.isfinite(data.columns).sum(0)
    where = f" in target {counts.argmin()}" if len(counts) > 1 else ""
    if not counts.min():
        raise ValueError(f"All {n} runs failed{where}, so there is no output to learn from.")
    if counts.min() < min(FEWEST_SUCCESSES, n / 2):
        warn(
            f"Only {counts.min()} of {n} runs succeeded{where}, so the output is all but unknown. "
            "predict_failure shows where more runs may succeed."
        )


def with_failures(settings: Settings, data: Data, targets: list[Target], seed: int) -> list[Target]:
    """Targets that fail in the same runs, and have the same units, share one classifier."""
    found: dict[bytes, Failures] = {}
    result = []
    for target, y in zip(targets, data.columns.T, strict=True):
        failed, units = ~np.isfinite(y), target.units
        key = failed.tobytes() + units.x_shift.tobytes() + units.x_scale.tobytes()
        if key not in found:
            runs = Runs(units.inputs(data.X), np.where(failed, 1.0, -1.0), np.zeros(len(y)))
            found[key] = fit_failures(_posed(settings, data, runs, seed), failed)
        result.append(replace(target, failures=found[key]))
    return result
