"""A campaign's inputs. A run is a point of the unit cube, a row of numbers, or a dict."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from skdgp._estimator.categories import some
from skdgp._questions.importance import EDGE
from skdgp._questions.space import frame_types
from skdgp._table import Table
from skdgp.campaign._policy import RUNS

PROBES = np.array([0.0013, 0.0917, 0.3141, 0.5, 0.6859, 0.9083, 0.9987])  # that tell a distribution
KINDS = "(low, high), a frozen SciPy distribution or a list of levels"


def is_finite(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


class Range:
    """Uniform between two ends, which are both allowed."""

    is_whole = is_logarithmic = False

    def __init__(self, name: str, low: float, high: float) -> None:
        if not (is_finite(low) and is_finite(high) and low < high):
            raise ValueError(
                f"The range of {name!r} must be two finite numbers with low < high, got "
                f"{(low, high)!r}. To hold an input fixed, give a list of one level."
            )
        self.low, self.high = float(low), float(high)

    def numbers(self, u: ndarray) -> ndarray:
        return (self.low * (1 - u) + self.high * u).clip(self.low, self.high)

    def cube(self, numbers: ndarray) -> ndarray:
        return ((numbers - self.low) / (self.high - self.low)).clip(0, 1)

    def described(self) -> dict[str, Any]:
        return {"range": [self.low, self.high]}


class Distribution:
    """One of SciPy's, old or new. It is log-scaled if its logarithm is far more symmetric."""

    def __init__(self, name: str, given: Any) -> None:
        self._quantiles = getattr(given, "ppf", None) or given.icdf
        try:
            self._cdf, self._probes = given.cdf, np.array(self._quantiles(PROBES), np.float64)
        except (AttributeError, TypeError, ValueError):
            self._probes = np.zeros(0)
        if self._probes.shape != PROBES.shape or not np.isfinite(self._probes).all():
            raise ValueError(
                f"The distribution of {name!r} has no finite quantiles. It must be frozen, of one "
                "number and with valid parameters, such as scipy.stats.norm(0, 1)."
            )
        self.is_whole = bool(np.all(self._probes % 1 == 0) and abs(self._probes).max() < 2**40)
        ends = self.numbers(np.array([0.0, 0.1, 0.5, 0.9]))
        self.is_logarithmic = bool(
            ends[0] > 0 and 4 * abs(_skew(np.log(ends[1:]))) + 0.1 < _skew(ends[1:])
        )

    def numbers(self, u: ndarray) -> ndarray:
        return np.asarray(self._quantiles(u.clip(EDGE, 1 - EDGE)), np.float64)

    def cube(self, numbers: ndarray) -> ndarray:
        """For a whole number, the middle of its share of the unit interval."""
        return np.asarray(self._cdf(numbers) + self._cdf(numbers - self.is_whole)) / 2

    def described(self) -> dict[str, Any]:
        return {"quantiles": self._probes.tolist()}


def _skew(quantiles: ndarray) -> float:
    """Bowley's skewness."""
    low, middle, high = quantiles
    return float((low + high - 2 * middle) / (high - low)) if high > low else 0.0


class Levels:
    """A level's number is its position. Its label, in tables and journals, is a number or text."""

    is_whole = is_logarithmic = False

    def __init__(self, name: str, given: Any) -> None:
        self.levels = sorted(given, key=str) if isinstance(given, Set) else list(given)
        self.labels = tuple(map(label_of, self.levels))
        shares = list(given.values()) if isinstance(given, Mapping) else [1] * len(self.levels)
        if not (shares and all(is_finite(share) and share > 0 for share in shares)):
            raise ValueError(f"{name!r} needs at least one level, and any weights must be above 0.")
        if len(set(self.labels)) < len(self.labels):
            raise ValueError(f"The levels of {name!r} must differ, got {some(self.labels)}.")
        self._edges = np.cumsum([0.0, *shares]) / sum(shares)

    def numbers(self, u: ndarray) -> ndarray:
        return self._edges[1:-1].searchsorted(u, "right").astype(np.float64)

    def cube(self, numbers: ndarray) -> ndarray:
        return ((self._edges[1:] + self._edges[:-1]) / 2)[numbers.astype(int)]

    def described(self) -> dict[str, Any]:
        return {"levels": list(self.labels), "weights": np.diff(self._edges).tolist()}


def label_of(level: Any) -> Any:
    """A function or a class goes by its name, since its text changes with every process."""
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, Real) and is_finite(level):
        if isinstance(level, Integral):
            return level if isinstance(level, bool) else int(level)
        return float(level)
    return str(getattr(level, "__name__", level))


Input = Range | Distribution | Levels


def _input(name: str, given: Any) -> Input:
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        return Distribution(name, given)
    if isinstance(given, range) and given:
        return Distribution(name, _Steps(given if given.step > 0 else given[::-1]))
    if isinstance(given, str | bytes) or not np.iterable(given):
        advice = " To hold an input fixed, give a list of one level." * np.isscalar(given)
        raise ValueError(f"The space must give {name!r} {KINDS}, got {given!r}.{advice}")
    values = list(given)
    numbers = all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
    if numbers and len(values) == 2 and isinstance(given, tuple):
        return Range(name, *values)
    if isinstance(given, tuple) and any(isinstance(v, Real) for v in values):
        raise ValueError(f"The space must give {name!r} {KINDS}, got the tuple {given!r}.")
    pair = numbers and len(values) == 2 and not isinstance(given, Mapping | Set)
    if pair and not all(isinstance(v, Integral) for v in values):
        return Range(name, *values)  # as in a prior
    return Levels(name, given if isinstance(given, Mapping | Set) else values)


@dataclass(frozen=True)
class _Steps:
    """A ``range``, as a distribution."""

    steps: range

    def ppf(self, u: ndarray) -> ndarray:
        return self.steps.start + self.steps.step * np.floor(u * len(self.steps))

    def cdf(self, x: ndarray) -> ndarray:
        return (((x - self.steps.start) // self.steps.step + 1) / len(self.steps)).clip(0, 1)


class Space:
    def __init__(self, given: Any) -> None:
        if not (isinstance(given, Mapping) and given and all(isinstance(k, str) for k in given)):
            raise TypeError(f"space must be a dict from each input's name to {KINDS}.")
        self.names = [str(name) for name in given]
        self.inputs = [_input(name, own) for name, own in given.items()]
        self.levels = {j: own.labels for j, own in enumerate(self.inputs) if type(own) is Levels}

    def __len__(self) -> int:
        return len(self.names)

    def described(self) -> dict[str, Any]:
        return {name: own.described() for name, own in zip(self.names, self.inputs, strict=True)}

    def numbers(self, cube: ndarray) -> ndarray:
        return np.column_stack([own.numbers(u) for own, u in zip(self.inputs, cube.T, strict=True)])

    def cube(self, rows: ndarray) -> ndarray:
        return np.column_stack([own.cube(x) for own, x in zip(self.inputs, rows.T, strict=True)])

    def distances(self, rows: ndarray, others: ndarray) -> ndarray:
        """From each row to the nearest other, along the cube's axis where they differ most."""
        if not len(others):
            return np.full(len(rows), np.inf)
        return np.asarray(KDTree(self.cube(others)).query(self.cube(rows), p=np.inf)[0])

    def contains(self, rows: ndarray) -> ndarray:
        """Which rows lie between the ends of every input, up to rounding."""
        ends, near = (self.numbers(np.tile([[u], [1 - u]], len(self))) for u in (0, RUNS.rounded))
        low, high = ends + (ends - near)
        return np.asarray(((low <= rows) & (rows <= high)).all(1))

    def box(self, tail: float) -> ndarray:
        """The cube's corners (2, d), less this share at each end that is unbounded."""
        ends, near, nearer = (
            self.numbers(np.tile([[u], [1 - u]], len(self))) for u in (0, 1e-4, 1e-8)
        )
        unbounded = abs(ends - nearer) > abs(nearer - near) / 2
        return np.array([[0.0], [1.0]]) + unbounded * np.array([[tail], [-tail]])

    def values(self, row: ndarray, *, labels: bool = False) -> dict[str, Any]:
        """As a simulator takes them, or with the labels of levels."""
        found = {}
        for name, own, x in zip(self.names, self.inputs, row.tolist(), strict=True):
            if isinstance(own, Levels):
                found[name] = (own.labels if labels else own.levels)[int(x)]
            else:
                found[name] = int(x) if own.is_whole and x.is_integer() else x
        return found

    def row(self, values: Mapping[str, Any]) -> ndarray:
        """A number may lie outside its range, since such a run still informs the model."""
        if lacking := [name for name in self.names if name not in values]:
            raise ValueError(f"The run lacks the inputs {some(lacking)}.")
        if unknown := [name for name in values if name not in self.names]:
            raise ValueError(f"The run has the inputs {some(unknown)}, which the space lacks.")
        row = []
        for j, name in enumerate(self.names):
            if j in self.levels:
                if (label := label_of(values[name])) not in self.levels[j]:
                    raise ValueError(
                        f"{name!r} has no level {values[name]!r}, only {some(self.levels[j])}."
                    )
                row.append(self.levels[j].index(label))
            elif is_finite(values[name]):
                row.append(values[name])
            else:
                raise ValueError(f"{name!r} must be a finite number, got {values[name]!r}.")
        return np.array(row, np.float64) + 0.0  # without any -0.0

    def table(self, rows: ndarray) -> Any:
        """As an estimator takes them: a frame, if pandas or polars is installed."""
        table = Table(self.names, self.levels, next(frame_types()), self.names).rows(rows)
        each = zip(self.names, self.inputs, rows.T, strict=True)
        whole = {name: np.int64 for name, own, x in each if own.is_whole and not (x % 1).any()}
        return table.astype(whole) if whole and hasattr(table, "iloc") else table
