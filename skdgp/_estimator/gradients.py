"""The ``gradients`` of ``fit``: checked, put into the engine's units, and reported on."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skdgp._engine.backend.notices import warn
from skdgp._engine.gradients import Gradients
from skdgp._engine.kernels.periodic import CENTRE, Circles
from skdgp._engine.posteriors.base import Fit
from skdgp._engine.selection.disagreement import Correction, corrections, takes_gradients, wild_runs
from skdgp._engine.training import progress
from skdgp._engine.training.problem import Problem
from skdgp._estimator.categories import column_names, columns_of, some
from skdgp._estimator.held_out import with_gaps_as_nan
from skdgp._estimator.labels import names_of, places
from skdgp._estimator.scaling import IDLE, Units
from skdgp._estimator.settings import Settings

STEEPEST = 1e12  # in stds of y and X: over a step as small as X's rounding, y would visibly move
UNUSED = "The gradients{} were not used, since {}."


def _numbers(given: Any) -> np.ndarray:
    try:
        values = np.asarray(with_gaps_as_nan(given))
        return values.astype(
            np.float64, casting="same_kind" if values.dtype.kind == "c" else "unsafe"
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"gradients must be one array of real numbers, with NaN for what is not known. {error}"
        ) from error


def _by_name(given: Any, names: Sequence[Any]) -> np.ndarray:
    """A frame may have its columns in any order, and need not have all."""
    if isinstance(given, Mapping):
        raise ValueError(
            "gradients must be an array or a frame, and not a dict, which folds could not split. "
            "Put the targets along a last axis, as numpy.dstack does."
        )
    labels = names_of(given)
    counting = list(names) == list(range(len(names)))
    if (
        labels is None
        or (found := places(labels, None if counting else names, "gradients")) is None
    ):
        return _numbers(given)
    if unknown := [label for label, j in zip(labels, found, strict=True) if j < 0]:
        raise ValueError(
            f"gradients has the columns {some(unknown)}, which X does not have. Name each after "
            f"one of {some(list(names))}, or pass an array, which is matched by position."
        )
    columns = [_numbers(column) for column in columns_of(given)]
    values = np.full((len(columns[0]), len(names)), np.nan)
    values[:, found] = np.transpose(columns)
    return values


def checked(
    given: Any, columns: np.ndarray, names: Sequence[Any], coded: Collection[int]
) -> np.ndarray | None:
    """(rows, inputs, targets), or None if none is known. A failed run's may be anything."""
    if given is None:
        return None
    values, shape = _by_name(given, names), (len(columns), len(names), columns.shape[1])
    if values.shape + (1,) * (3 - values.ndim) != shape:
        raise ValueError(
            f"gradients must have the shape {shape[: 2 + (shape[2] > 1)]}: a row for each run, a "
            f"column for each input, and a last axis for several targets. Got {values.shape}. Put "
            "NaN for what is not known."
        )
    values = np.where(np.isfinite(columns)[:, None], values.reshape(shape), np.nan)
    if len(wrong := np.argwhere(np.isinf(values))):
        raise ValueError(
            f"gradients is infinite in row {wrong[0, 0]}, for column {names[wrong[0, 1]]!r} of X. "
            "Put NaN where there is no derivative."
        )
    if sloping := [names[j] for j in coded if np.nan_to_num(values[:, j]).any()]:
        warn(UNUSED.format(f" for column {some(sloping)} of X", "it is categorical"))
    values[:, list(coded)] = np.nan
    return None if np.isnan(values).all() else values


def refuse_in_stream(given: Any) -> None:
    if given is not None:
        raise ValueError(
            "partial_fit cannot use gradients, since inducing points take only values. Leave them "
            "out, or call fit with conditioning='auto'."
        )


def is_usable(settings: Settings, engine: str) -> bool:
    """Otherwise the user is told why not."""
    parts, cause = settings.given_kernel(), None
    if engine in ("inducing", "local"):
        cause = f"conditioning={engine!r} takes only values. Use conditioning='auto' or 'exact'"
    elif parts is not None and not parts.is_plain:
        cause = "they need a kernel of the form ConstantKernel * (RBF or Matern) + WhiteKernel"
    elif settings.architecture("exact", 1).nu == 0.5:
        cause = "a GP with nu=0.5 has no derivative. Use a greater nu"
    if cause:
        warn(UNUSED.format("", cause))
    return cause is None


def scales(units: Units, circles: Circles | None) -> np.ndarray:
    """Of each input, whose derivatives the engine takes along a std or a radian."""
    found = units.x_scale[: circles.n_inputs if circles else None].copy()
    for j, period in circles.periods.items() if circles else ():
        found[j] = period / math.tau
    return found


def in_units(
    values: np.ndarray, X: np.ndarray, units: Units, circles: Circles | None
) -> Gradients | None:
    """One target's. A column of X that never varies is no part of the model."""
    idle = units.x_scale >= IDLE * np.maximum(np.abs(units.x_shift), 1.0)
    tangents, unused = np.ones(X.shape), idle[: values.shape[1]].copy()
    for j, k in circles.pairs if circles else ():
        tangents[:, j] = (CENTRE - X[:, k]) / units.x_scale[j]
        tangents[:, k] = (X[:, j] - CENTRE) / units.x_scale[k]
        unused[j] |= idle[k]
    with np.errstate(over="ignore"):
        values = values / units.y_scale * scales(units, circles)
    own = Gradients(values, tangents, circles.sources if circles else np.arange(X.shape[1]))
    return own.holding(np.where(unused, np.nan, values))


def _fault(own: Correction, names: Sequence[Any]) -> str:
    name = f"column {names[own.input]!r}"
    if own.source != own.input:
        return f"{name} should have those given for {names[own.source]!r}"
    if own.factor < 0:
        return f"{name} has the wrong sign"
    return f"{name} should have about {own.factor:.2g} times those given"


class Review(NamedTuple):
    """One target's fit, with the warnings about its gradients."""

    names: list[Any]  # of the inputs
    which: str  # the target in words, if there are several
    scales: np.ndarray
    rows: np.ndarray  # of the runs that it is fitted to

    @classmethod
    def of(
        cls, given: tuple[Any, Any], j: int, y: np.ndarray, units: Units, circles: Circles | None
    ) -> Review:
        """For target j, where X and y were ``given`` so."""
        label = j if (labels := names_of(given[1])) is None else labels[j]
        which = f" of target {label!r}" if y.size > len(y) else ""
        rows = np.flatnonzero(np.isfinite(y.reshape(len(y), -1)[:, j]))
        return cls(column_names(given[0]), which, scales(units, circles), rows)

    def _tell_of_rows(self, mask: np.ndarray, cause: str) -> None:
        warn(UNUSED.format(f"{self.which} in row {some(self.rows[mask].tolist())}", cause))

    def fit(self, problem: Problem, fitted: Callable[[Problem], Fit]) -> Fit:
        """It is made again without any columns or runs whose gradients have misled it."""
        given = problem.runs.gradients
        # Equal values are likeliest with no variance at all, and any slope would pass for noise.
        is_level = problem.n_rows > 1 and not np.ptp(problem.runs.y[:])
        if given and is_level and np.nan_to_num(given.values).any():
            warn(UNUSED.format(self.which, "y is the same in every run. Add one where it differs"))
            return fitted(replace(problem, runs=replace(problem.runs, gradients=None)))
        if given and (absurd := np.abs(given.values) > STEEPEST).any():
            self._tell_of_rows(absurd.any(1), "they are too steep for any change in y")
            given = given.holding(np.where(absurd, np.nan, given.values))
            problem = replace(problem, runs=replace(problem.runs, gradients=given))
            if given is None:
                return fitted(problem)
        found = fitted(problem)
        if given is None:
            cause = "they are all of columns that never vary, or of runs that are left out"
            warn(UNUSED.format(self.which, cause))
            return found

        def without(lost: np.ndarray) -> Fit:
            rest = given.holding(np.where(lost, np.nan, given.values))
            with progress.stage("without some gradients"):
                return fitted(problem.within("sound", replace(problem.runs, gradients=rest)))

        if faults := corrections(problem, found.posterior, self.scales):
            warn(
                f"The gradients{self.which} disagree with the values of y: "
                f"{'; '.join(_fault(own, self.names) for own in sorted(faults))}. The fit leaves "
                "those columns out. Check their sign, their order and their units, which are those "
                "of y over those of X as it reaches this model, after any scaler."
            )
            return without(np.isin(range(len(self.scales)), [own.input for own in faults]))
        if takes_gradients(found.posterior.members()):
            return found
        wild = wild_runs(given)
        if wild.any() and takes_gradients((again := without(wild[:, None])).posterior.members()):
            self._tell_of_rows(wild, "they are far steeper than the others")
            return again
        cause = (
            "the members that were kept take only values. Hidden layers always do. Others do "
            "where the gradients are wrong, or follow detail that the runs do not resolve"
        )
        warn(UNUSED.format(self.which, cause))
        return found
