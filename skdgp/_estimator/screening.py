"""Setting aside the runs that failed and the outliers, and telling the user of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from skdgp._engine import conditionings
from skdgp._engine.backend.arrays import LazyArray
from skdgp._engine.backend.notices import warn
from skdgp._engine.fitting.streaming import Stream
from skdgp._engine.kernels.missing import are_enough
from skdgp._engine.layers.network import Architecture
from skdgp._engine.outliers import policy
from skdgp._engine.outliers.detection import find_outliers, may_have_outliers
from skdgp._engine.outliers.sentinels import is_mark, true_range
from skdgp._engine.posteriors.classifier import Failures
from skdgp._engine.runs import Runs, View
from skdgp._engine.selection.failures import fit_failures
from skdgp._engine.training.problem import DEFAULT_BOUNDS, Problem, SearchSpace
from skdgp._engine.training.team import Team
from skdgp._estimator.categories import some
from skdgp._estimator.data import Data, measured_inputs
from skdgp._estimator.scaling import FARTHEST, ScaledRows, blocks, rows_where
from skdgp._estimator.settings import Settings
from skdgp._estimator.target import Target

# The inputs' names, their levels, and their least and greatest values.
Words = tuple[Sequence[str] | None, dict[int, tuple[Any, ...]], np.ndarray | None]
Streams = Sequence[tuple[Target, Stream]]  # each target's stream so far

MOST_SHOWN = 10
FEWEST_SUCCESSES = 5
SPREAD_ROWS = 20_000
PAST_ROWS = 2000  # of a stream, beside which a chunk is judged


class Screened(NamedTuple):
    data: Data  # with NaN for each y that is set aside
    outliers: list[np.ndarray]  # the rows of each target's
    fills: bool  # whether any is a fill value

    @property
    def rows(self) -> np.ndarray:
        return np.unique(np.concatenate(self.outliers))

    @classmethod
    def nothing(cls, data: Data) -> Screened:
        return cls(data, [np.zeros(0, dtype=int)] * data.columns.shape[1], False)


class Past(NamedTuple):
    """Some sound runs of one target from earlier in a stream, all in the user's units."""

    X: np.ndarray
    y: np.ndarray
    known_noise: np.ndarray

    def expects(self, target: Target, X: np.ndarray, y: np.ndarray) -> bool:
        """Whether the model predicts these new runs too well for any to be an outlier."""
        return not may_have_outliers(np.append(self.y, y), slice(len(self.y), None), target.mean(X))

    @classmethod
    def of(cls, target: Target, stream: Stream) -> Past | None:
        if (runs := conditionings.replayed(target.posterior, stream, PAST_ROWS)) is None:
            return None
        (X, y, noise), units = runs, target.units
        return cls(X * units.x_scale + units.x_shift, units.values(y), noise * units.y_scale**2)


def plain_problem(runs: Runs, levels: dict[int, int], seed: int, device: Any) -> Problem:
    """With no settings of the user's."""
    scales = tuple(np.full(runs.X[:1].shape[1], end) for end in DEFAULT_BOUNDS["log_scale"])
    search = SearchSpace(DEFAULT_BOUNDS | {"log_scale": (scales[0], scales[1])})
    problem = Problem(runs, len(runs), Architecture(), search, seed=seed, device=device)
    return replace(problem, levels=levels)


def _known_noise(settings: Settings, data: Data, j: int, y: LazyArray) -> LazyArray:
    """In y's units, by a spread that no outlier sets."""
    unit = 1.0
    if settings.normalize_y and len(y):
        low, high = np.quantile(y[:: len(y) // SPREAD_ROWS + 1], [0.16, 0.84]).tolist()
        unit = min((high - low) / 2, FARTHEST)
    if data.noise_variance is None:
        return View(data.known_noise, None, lambda alpha: alpha * unit * unit)
    return data.noise_variance[:, j] + data.known_noise * unit * unit


def _filled(data: Data, column: np.ndarray, past: Past | None) -> np.ndarray:
    """The rows with fill values. A level that lies far out as a whole is only in other units."""
    low, high = true_range(chain([past.y] if past else [], blocks(column)))
    rows = rows_where(column, lambda y: np.isfinite(y) & ((y < low) | (y > high)))
    for j in data.levels if len(rows) else ():
        sound = np.delete(np.where(np.isfinite(column), data.X[:, j], np.nan), rows)
        marks = [value for value in np.unique(column[rows]).tolist() if is_mark(value)]
        rows = rows[np.isin(data.X[rows, j], sound) | np.isin(column[rows], marks)]
    return rows


def check_noise(settings: Settings, data: Data, earlier: Streams = ()) -> None:
    """That of a failed run may be anything, and so may that beside a fill value."""
    if (noise := data.noise_variance) is None:
        return
    bad = np.isfinite(data.columns) & ~(np.isfinite(noise) & (noise >= 0))
    for j in np.flatnonzero(bad.any(0)).tolist() if settings.screens else ():
        past = Past.of(*earlier[j]) if earlier else None
        bad[_filled(data, data.columns[:, j], past), j] = False
    if bad.any():
        raise ValueError(
            "noise_variance must be finite and not negative, but in row "
            f"{bad.any(1).argmax()} it is {noise[bad][0]}."
        )


def _in_chunk(find: Callable[[Runs], np.ndarray], chunk: Runs, past: Past) -> np.ndarray:
    """The earlier runs have no say beyond their own range, where a cliff may begin."""
    outlying = find(chunk.after(past)) - len(past.y)
    X = chunk.X[outlying := outlying[outlying >= 0]]
    beyond = (X.clip(past.X.min(0), past.X.max(0)) != X).any(1)
    return np.union1d(outlying[~beyond], find(chunk)) if beyond.any() else outlying


def _outliers(
    settings: Settings, data: Data, X: ScaledRows, j: int, seed: int, earlier: Streams
) -> list[np.ndarray]:
    """One target's rows with fill values, and its other outliers."""
    column, past = data.columns[:, j], Past.of(*earlier[j]) if earlier else None
    filled, rows = _filled(data, column, past), None
    if len(filled) or data.omitted(j) is not None or data.unknown:
        sound = np.isfinite(column) & (~data.unknown.mask if data.unknown else True)
        sound[filled] = False
        rows = np.flatnonzero(sound)
    y = View(column, rows, lambda values: values.astype(np.float64))
    few = len(y) < policy.OUTLIERS.fewest_runs
    if not len(y) or (few and past and past.expects(earlier[j][0], View(data.X, rows)[:], y[:])):
        return [filled, filled[:0]]
    runs = Runs(View(X, rows), y, View(_known_noise(settings, data, j, y), rows))

    def find(runs: Runs) -> np.ndarray:
        return find_outliers(plain_problem(runs, data.levels, seed, settings.device))

    outlying = (
        _in_chunk(find, runs, past._replace(X=replace(X, array=past.X)[:])) if past else find(runs)
    )
    return [filled, outlying if rows is None else rows[outlying]]


def screened(settings: Settings, data: Data, seed: int, earlier: Streams = ()) -> Screened:
    """Each rank judges its own runs. A chunk is judged beside each target's stream so far."""
    if not settings.screens:
        return Screened.nothing(data)
    if earlier:
        X = earlier[0][0].units.inputs(data.X)
    else:
        X = ScaledRows(data.X, *measured_inputs(settings, data, Team()))
    found = [_outliers(settings, data, X, j, seed, earlier) for j in range(data.columns.shape[1])]
    outliers = [np.union1d(*pair) for pair in found]
    if any(map(len, outliers)):
        columns = data.columns.astype(np.float64)
        for column, rows in zip(columns.T, outliers, strict=True):
            column[rows] = np.nan
        data = data._replace(y=columns.reshape(data.y.shape))
    return Screened(data, outliers, any(len(filled) for filled, _ in found))


def as_expected(data: Data, targets: list[Target], runs: tuple[np.ndarray, ...] | None) -> bool:
    """Whether these are an earlier fit's runs, all of them sound, and a few that it predicts."""
    if not (targets and runs) or any(target.omitted is not None for target in targets):
        return False
    new = slice(len(runs[0]), None)
    if not (
        policy.OUTLIERS.fewest_runs <= new.start <= len(data.X) <= min(2 * new.start, SPREAD_ROWS)
    ):
        return False
    if not all(np.array_equal(a[: new.start], b) for a, b in zip(data[:2], runs, strict=False)):
        return False
    return len(data.X) == new.start or not any(
        not np.isfinite(y).all()
        or may_have_outliers(y.astype(np.float64), new, target.mean(data.X[new]))
        for target, y in zip(targets, data.columns.T, strict=True)
    )


def tell_of_outliers(found: Screened, given: Data) -> None:
    if not len(rows := found.rows):
        return
    several, shown = len(found.outliers) > 1, []
    for row in rows[:MOST_SHOWN]:
        j = next(j for j, own in enumerate(found.outliers) if row in own)
        shown.append(f"{row} (y{f'[{j}]' if several else ''} = {given.columns[row, j]:.6g})")
    more = f" and {len(rows) - MOST_SHOWN:,} more" if len(rows) > MOST_SHOWN else ""
    count = "an outlier, in row" if len(rows) == 1 else f"{len(rows):,} outliers, in rows"
    advice = " If a fill value marks a failed run, make it NaN and set failed_runs='model'."
    warn(
        f"The fit discounted {count} {', '.join(shown)}{more}. Rows count from 0, and outliers_ "
        f"lists them. If the values are true, set outliers='keep'.{advice * found.fills}"
    )


def check_successes(data: Data, words: Words) -> None:
    n, counts = len(data.X), data.counts
    where = f" in target {counts.argmin()}" if len(counts) > 1 else ""
    if not counts.min():
        raise ValueError(f"All {n} runs failed{where}, so there is no output to learn from.")
    if counts.min() < min(FEWEST_SUCCESSES, n / 2):
        warn(
            f"Only {counts.min()} of {n} runs succeeded{where}, so the output is all but unknown. "
            "predict_failure shows where more runs may succeed."
        )
    names, levels, _ = words
    for j, own in levels.items():
        codes = [np.unique(data.X[np.isfinite(y), j]).astype(int) for y in data.columns.T]
        if lost := [level for i, level in enumerate(own) if not all(i in kept for kept in codes)]:
            warn(
                f"Every run failed where column {names[j] if names else j!r} of X is {some(lost)}"
                f"{', in at least one target' * (len(codes) > 1)}. The output there is predicted "
                "as that of any other level, with a wide std."
            )


def _stand_for_all(complete: np.ndarray, failed: np.ndarray, data: Data) -> bool:
    """Typical values would put runs with gaps on the wrong side of a boundary."""
    return all(are_enough(complete[own], data.X.shape[1]) for own in (failed, ~failed))


def with_failures(settings: Settings, data: Data, targets: list[Target], seed: int) -> list[Target]:
    """Targets that fail in the same runs, and have the same units, share one classifier."""
    found: dict[bytes, Failures] = {}
    result = []
    for target, y in zip(targets, data.columns.T, strict=True):
        failed, units = ~np.isfinite(y), target.units
        key = failed.tobytes() + units.x_shift.tobytes() + units.x_scale.tobytes()
        if key not in found:
            runs = Runs(units.inputs(data.X), np.where(failed, 1.0, -1.0), np.zeros(len(y)))
            if data.unknown and _stand_for_all(complete := ~data.unknown.mask, failed, data):
                runs, failed = runs.only(np.flatnonzero(complete)), failed[complete]
            found[key] = fit_failures(
                plain_problem(runs, data.levels, seed, settings.device), failed
            )
        result.append(replace(target, failures=found[key]))
    return result
