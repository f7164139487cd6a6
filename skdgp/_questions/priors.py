"""What is believed or known of each input, and rows of inputs from points of the unit cube."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.notices import warn
from skdgp._estimator.categories import as_level, columns_of, is_frame, some
from skdgp._estimator.labels import labelled
from skdgp._estimator.times import TIMES, Clock
from skdgp._predictive import steps_of, unwrap
from skdgp._questions.copula import Copula
from skdgp._questions.importance import EDGE
from skdgp._questions.space import Space, frame_types
from skdgp._questions.tied import Draws, Formula, from_distribution, is_distribution
from skdgp._table import Table

Quantiles = Callable[[ndarray], ndarray]

Tied = Formula | Draws | Copula

LEAST_DRAWS = 3  # a frame of two rows holds ranges
SHOWN_VALUES = 6  # in an error
HELD = "To hold an input fixed, give it a narrow range, or a constant column in a table of draws."
ELSEWHERE = (
    "Draws, or a distribution of several inputs, can be the whole prior or have a tuple of inputs "
    "as their key."
)


def _uniform(low: float, high: float, u: ndarray) -> ndarray:
    return (low * (1 - u) + high * u).clip(low, high)


def _choice(codes: ndarray, weights: ndarray, u: ndarray) -> ndarray:
    return codes[np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), u, "right")]


def _listed(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return list(value.reshape(1) if not value.ndim else value)
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _by_column(table: Table, given: Any, what: str) -> dict[int, Any]:
    if given is None:
        return {}
    if not (is_frame(given) or hasattr(given, "items")):
        others = " a table of draws or a multivariate distribution," * (what == "prior")
        raise TypeError(
            f"{what} must be a dict whose keys are inputs' names or indices,{others} got "
            f"{type(given).__name__}.{' Give its to_pandas().' * hasattr(given, 'to_pandas')}"
        )
    numbered = not all(isinstance(label, str) for label in labelled(given)[0])
    if numbered and not (isinstance(given, Mapping) or table.columns or table.takes_counts):
        warn(
            f"The labels of {what} are taken as positions, since a pipeline keeps only labels "
            f"that are text. Name its inputs {some(table.names)}, or give a dict of positions."
        )
    return table.by_column(given, what)


def _with_kinds(space: Space, given: dict[int, Any]) -> Table:
    """Behind a pipeline that hides the runs, only the user's values tell of levels and times."""
    levels, clocks = dict(space.table.levels), dict(space.table.clocks)
    for j, value in given.items() if space.ends is None else ():
        values = [] if j in levels or j in clocks else _listed(value)
        if any(isinstance(v, str | bool | np.bool_) for v in values):
            levels[j] = tuple(dict.fromkeys(map(as_level, values)))
        elif values and all(isinstance(v, TIMES) for v in values):
            clocks[j] = Clock.of(values)
    return replace(space.table, levels=levels, clocks=clocks)


def _numbers(space: Space, j: int, value: Any, what: str, gaps: bool = True) -> ndarray:
    """A model that takes gaps may be asked at NaN, unless that is the end of a range."""
    name, plain = space.table.names[j], j not in space.table.levels
    if plain and gaps and space.takes_gaps:
        given = [as_level(own) is not None for own in _listed(value)]
        if not all(given):
            found = np.full(len(given), np.nan)
            found[given] = _numbers(space, j, list(compress(_listed(value), given)), what)
            return found
    if plain and np.ndim(value) == 1 and hasattr(value, "dtype"):  # a table's long column
        found = np.asarray(value)
        if found.dtype.kind in "biuf" and np.isfinite(found).all():
            return found.astype(np.float64)
    values = _listed(value)
    if j in space.table.levels:
        return np.array([space.table.number(j, own) for own in values], dtype=np.float64)
    if j in space.table.clocks and values and all(isinstance(own, TIMES) for own in values):
        return space.table.clocks[j].counts(values, j)
    if not all(isinstance(own, Real | np.bool_) and np.isfinite(float(own)) for own in values):
        bad = [own for own in values if not isinstance(own, Real) or not np.isfinite(float(own))]
        is_short = len(values) <= 2 and not hasattr(value, "dtype")
        shown = value if is_short else as_level(bad[0]) or bad[0]
        raise ValueError(f"{what} must hold finite numbers for {name!r}, got {shown!r}.")
    return np.array(values, dtype=np.float64)


def _of_levels(space: Space, j: int, given: Any) -> Quantiles:
    name = space.table.names[j]
    if hasattr(given, "items"):
        given, shares = list(given.keys()), [share for _, share in given.items()]
    else:
        shares = [1.0] * len(_listed(given))
    codes = _numbers(space, j, given, "prior")
    if not (all(isinstance(w, Real) and 0 <= float(w) < np.inf for w in shares) and sum(shares)):
        raise ValueError(
            f"The prior of {name!r} needs at least one level, with weights that are not negative "
            f"and not all 0. Got {shares}."
        )
    return partial(_choice, codes, np.array(shares, dtype=np.float64))


def _of_distribution(name: str, quantiles: Quantiles) -> Quantiles:
    try:
        tried = np.asarray(quantiles(np.array([0.01, 0.99])), dtype=np.float64)
    except (TypeError, ValueError):
        tried = np.zeros(0)
    if tried.shape != (2,) or not np.isfinite(tried).all():
        raise ValueError(
            f"The prior of {name!r} has no finite quantiles. It must be a frozen distribution of "
            "one number with valid parameters, such as scipy.stats.norm(0, 1)."
        )
    return quantiles


def _quantiles(space: Space, j: int, given: Any) -> Quantiles:
    name = space.table.names[j]
    if j in space.table.levels:
        return _of_levels(space, j, space.table.levels[j] if given is None else given)
    if given is None:
        assert space.ends is not None
        return partial(_uniform, *space.ends[:, j])
    if method := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        return _of_distribution(name, method)
    if isinstance(given, Mapping) or len(_listed(given)) != 2:
        count = len(_listed(given))
        raise ValueError(
            f"The prior of {name!r} must be (low, high) or a frozen SciPy distribution, got "
            f"{f'{count:,} values' if count > SHOWN_VALUES else repr(given)}. "
            + (HELD if isinstance(given, Real) else ELSEWHERE)
        )
    low, high = _numbers(space, j, given, "prior", gaps=False)
    if not low < high:
        shown = tuple(given.to_list()) if hasattr(given, "to_list") else given
        raise ValueError(f"The prior of {name!r} is the empty range {shown!r}: give low < high.")
    return partial(_uniform, low, high)


def _is_unbounded(quantiles: Quantiles) -> bool:
    outer, inner = np.ptp(
        np.reshape(quantiles(np.array([EDGE, 1 - EDGE, 1e-4, 1 - 1e-4])), (2, 2)), 1
    )
    return bool(outer > 1.5 * inner)


def _is_tied(given: Any, n_inputs: int) -> bool:
    """Whether this is a table of draws or a distribution, and not a prior for each input."""
    if is_frame(given):
        return len(given) != 2
    if isinstance(given, list | tuple):
        # A pair for each input is far likelier to be a range than a draw.
        return len(given) != n_inputs and all(
            isinstance(row, list | tuple | ndarray) for row in given
        )
    return isinstance(given, ndarray) or is_distribution(given)


def _joint(table: Table, columns: list[int], given: Any) -> Formula | list[Any]:
    """The distribution of these inputs, or their columns of draws."""
    names = [table.names[j] for j in columns]
    if hasattr(given, "ppf") and len(columns) > 1:
        raise ValueError(
            f"The prior of {some(names)} is a distribution of one number. Give a dict with one for "
            "each input, or a multivariate distribution."
        )
    given = from_distribution(given) if is_distribution(given) else given
    if isinstance(given, Formula):
        if coded := [table.names[j] for j in columns if j in table.levels]:
            raise ValueError(
                f"A distribution of numbers cannot be the prior of the levels of {some(coded)}. "
                "Give a table of draws, or a dict whose key for it is a tuple of the other inputs."
            )
        shape = ("n_draws", given.values(np.full((1, len(given.unbounded)), 0.5)).shape[1])
    else:
        if not is_frame(given):
            given = given if isinstance(given, ndarray) else np.array(given, dtype=object)
            given = given[:, None] if given.ndim == 1 and len(columns) == 1 else given
        shape = given.shape
    if shape[1:] != (len(columns),):
        raise ValueError(
            f"The prior's draws have the shape ({', '.join(map(str, shape))}), but need a column "
            f"for each of the {len(columns)} unknown inputs {some(names)}. For ranges, or for only "
            "some inputs, the prior must be a dict whose keys are inputs' names or indices."
        )
    return given if isinstance(given, Formula) else columns_of(given)


def _split(table: Table, prior: Any, free: list[int]) -> tuple[dict[int, Any], dict[Any, Any]]:
    """Each input's own prior or its column of draws, and the groups with any formulas."""
    if is_frame(prior) and _is_tied(prior, len(free)):
        found = _by_column(table, prior, "prior")
        return found, {tuple(sorted(found)): None}
    if hasattr(prior, "ppf") and len(free) == 1:
        prior = {free[0]: prior}
    elif _is_tied(prior, len(free)):
        prior = {tuple(free): prior}
    if not isinstance(prior, Mapping):
        return _by_column(table, prior, "prior"), {}
    keys = [key for key in prior if isinstance(key, tuple) and key not in list(table.columns)]
    found = _by_column(table, {k: v for k, v in prior.items() if k not in keys}, "prior")
    groups = {}
    for key in keys:
        columns, given = table.indices(key), prior[key]
        if twice := [table.names[j] for j in columns if j in found or columns.count(j) > 1]:
            raise ValueError(f"prior gives the input {twice[0]!r} twice.")
        if is_frame(given) and set(given.columns) == set(key):
            given = given[list(key)]
        own = _joint(table, columns, given)
        groups[tuple(columns)] = own if isinstance(own, Formula) else None
        found |= dict(
            zip(columns, [1.0] * len(columns) if isinstance(own, Formula) else own, strict=True)
        )
    return found, groups


def _draws(space: Space, columns: tuple[int, ...], given: dict[int, Any]) -> Draws:
    rows = np.column_stack([_numbers(space, j, given[j], "prior") for j in columns])
    if len(rows) < LEAST_DRAWS:
        raise ValueError(
            f"The prior has {len(rows)} draw(s), and a table needs at least {LEAST_DRAWS}. For "
            "ranges, give a dict from each input's name or index to (low, high)."
        )
    rng = np.random.default_rng(0)
    for j, column in zip(columns, rows.T, strict=True):  # a gap stands for any of the other values
        if (gaps := np.isnan(column)).all():
            raise ValueError(f"The prior of {space.table.names[j]!r} is all NaN. Leave it out.")
        column[gaps] = rng.choice(column[~gaps], gaps.sum())
    return Draws.of(rows, [i for i, j in enumerate(columns) if j in space.table.levels])


@dataclass(frozen=True)
class Prior:
    """Distributions for single unknown inputs and for groups, and the settings of the known ones.

    Its cube has a coordinate for each single input, and then those of each group.
    """

    space: Space
    alone: dict[int, Quantiles]
    tied: dict[tuple[int, ...], Tied]
    known: dict[int, ndarray]  # one value, or one for each experiment

    @classmethod
    def of(cls, model: Any, prior: Any, known: Any = None) -> Prior:
        """For a pipeline, with the first type of frame that its steps accept."""
        errors = []
        for frame in frame_types():
            try:
                found = cls._of(Space.of(model, frame), prior, known)
                if steps_of(model)[0]:
                    values = found.values(np.full((1, found.width), 0.5))
                    numbers = found.numbers(values, found.first_setting)
                    unwrap(model, found.space.table.rows(numbers))
            except Exception as error:  # a user's step may raise anything
                errors.append(error)
            else:
                return found
        raise errors[0]

    @classmethod
    def _of(cls, space: Space, prior: Any, known: Any) -> Prior:
        names = space.table.names
        known = _by_column(space.table, known, "known")
        if not (free := [j for j in range(len(names)) if j not in known]):
            raise ValueError("Every input is known, so there is nothing to infer.")
        prior, groups = _split(space.table, prior, free)
        if both := [names[j] for j in prior if j in known]:
            raise ValueError(f"Both prior and known hold {some(both)}. Give each input in one.")
        space = replace(space, table=_with_kinds(space, prior | known))
        lacking = [names[j] for j in free if prior.get(j) is None and j not in space.table.levels]
        if space.ends is None and lacking:
            raise ValueError(
                f"{space.why_no_ends}, so there is no default prior. Give one for {some(lacking)}."
            )
        tied = {own: formula or _draws(space, own, prior) for own, formula in groups.items()}
        single = (j for j in free if not any(j in own for own in tied))
        alone = {j: _quantiles(space, j, prior.get(j)) for j in single}
        settings = {j: _numbers(space, j, value, "known") for j, value in known.items()}
        return cls(space, alone, tied, settings)

    @classmethod
    def at_rows(cls, model: Any, X: Any, known: Any) -> tuple[Prior, ndarray]:
        """With no beliefs, and the values of X, which may have the known inputs' columns or not."""
        space = Space.of(model, type(X) if is_frame(X) else next(frame_types()))
        known, names = _by_column(space.table, known, "known"), space.table.names
        free, columns = [j for j in range(len(names)) if j not in known], columns_of(X)
        if is_frame(X) and all(isinstance(label, str) for label in X.columns):
            given = space.table.by_column(X, "X")
        else:
            places = range(len(names)) if len(columns) == len(names) else free
            given = dict(zip(places, columns, strict=True)) if len(places) == len(columns) else {}
        if not free:
            raise ValueError("Every input is known, so X has nothing to say. Leave some out.")
        if not given.keys() >= set(free):
            raise ValueError(
                f"X has {len(columns)} column(s), but needs those of the unknown inputs "
                f"{some([names[j] for j in free])}, or of all {len(names)} inputs."
            )
        space = replace(space, table=_with_kinds(space, given | known))
        values = np.column_stack([_numbers(space, j, given[j], "X") for j in free])
        settings = {j: _numbers(space, j, value, "known") for j, value in known.items()}
        return cls(space, {}, {}, settings), values

    @property
    def unknown(self) -> list[int]:
        return [j for j in range(len(self.space.table.names)) if j not in self.known]

    @property
    def width(self) -> int:
        return len(self.alone) + sum(len(own.unbounded) for own in self.tied.values())

    @property
    def unbounded(self) -> ndarray:
        """For each coordinate of the cube, whether its inputs have tails."""
        alone = np.array([_is_unbounded(own) for own in self.alone.values()], dtype=bool)
        return np.concatenate([alone, *(own.unbounded for own in self.tied.values())])

    @property
    def table(self) -> ndarray | None:
        """The values of all unknown inputs, if the whole prior is one table of draws."""
        for columns, own in self.tied.items():
            if isinstance(own, Draws) and len(columns) == len(self.unknown):
                return own.rows[:, np.argsort(columns)]
        return None

    @property
    def periods(self) -> dict[int, float]:
        """By place among the unknown inputs."""
        circles = self.space.table.knowledge.circles
        periods = circles.periods if circles else {}
        return {i: periods[j] for i, j in enumerate(self.unknown) if j in periods}

    def parts(self, cube: ndarray) -> list[tuple[Tied, ndarray]]:
        """Each group's distribution, with a view of its coordinates."""
        ends = np.cumsum([len(self.alone), *(len(own.unbounded) for own in self.tied.values())])
        return list(zip(self.tied.values(), np.hsplit(cube, ends)[1:-1], strict=True))

    def smoothed(self, rng: np.random.Generator) -> Prior:
        """With densities in place of any tables of draws."""
        tied: dict[Any, Any] = dict(self.tied)
        for key, own in self.tied.items():
            tied[key] = own.copula(rng).truncated(own.rows, rng) if isinstance(own, Draws) else own
        return replace(self, tied=tied)

    def log_ratio(self, cube: ndarray) -> ndarray:
        """The log weights that ``values`` need where there are copulas, up to a constant."""
        parts = self.parts(cube.clip(EDGE, 1 - EDGE))
        each = (own.log_ratio(u) for own, u in parts if isinstance(own, Copula))
        return sum(each, np.zeros(len(cube)))

    @property
    def names(self) -> list[str]:
        return [self.space.table.names[j] for j in self.unknown]

    @property
    def levels(self) -> dict[int, tuple[Any, ...]]:
        """By place among the unknown inputs."""
        levels = self.space.table.levels
        return {i: levels[j] for i, j in enumerate(self.unknown) if j in levels}

    @property
    def clocks(self) -> dict[int, Clock]:
        """By place among the unknown inputs."""
        clocks = self.space.table.clocks
        return {i: clocks[j] for i, j in enumerate(self.unknown) if j in clocks}

    @property
    def first_setting(self) -> ndarray:
        return self.settings(max(map(len, self.known.values()), default=1) or 1)[0][:1]

    def settings(self, n_experiments: int) -> tuple[ndarray, ndarray]:
        """The distinct rows of inputs, with 0 for the unknown ones, and each experiment's row."""
        rows = np.zeros((n_experiments, len(self.space.table.names)))
        for j, values in self.known.items():
            if len(values) not in (1, n_experiments):
                raise ValueError(
                    f"known has {len(values)} values for {self.space.table.names[j]!r}, but "
                    f"observed has {n_experiments} experiment(s). Give one value, or one for each."
                )
            rows[:, j] = values
        comparable = np.nan_to_num(rows, nan=np.inf)
        _, first, places = np.unique(comparable, return_index=True, return_inverse=True, axis=0)
        return rows[first], places.ravel()

    def values(self, cube: ndarray) -> ndarray:
        """Of the unknown inputs, with codes for levels."""
        cube = cube.clip(EDGE, 1 - EDGE)
        found = np.empty((len(cube), len(self.space.table.names)))
        for (j, quantiles), u in zip(self.alone.items(), cube.T, strict=False):
            found[:, j] = quantiles(u)
        for columns, (own, u) in zip(self.tied, self.parts(cube), strict=True):
            found[:, columns] = own.values(u)
        return found[:, self.unknown]

    def numbers(self, values: ndarray, settings: ndarray) -> ndarray:
        """Whole rows of inputs: every setting in turn, for each row of values."""
        rows = np.tile(settings, (len(values), 1))
        rows[:, self.unknown] = values.repeat(len(settings), 0)
        return rows
