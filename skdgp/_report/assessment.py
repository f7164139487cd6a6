"""A fitted model, its runs, and how well refits predicted those that they had not seen."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._estimator.held_out import as_field, as_outputs
from skdgp._estimator.labels import in_order, names_of
from skdgp._estimator.seeds import seed_from
from skdgp._field_regressor import FieldRegressor
from skdgp._predictive import output_names, require_fitted
from skdgp._report.folds import NEVER, dealt, settings_of, some_of
from skdgp._report.policy import FOLDS
from skdgp._report.refits import HeldOut, predicted, recorded_warnings, refitted
from skdgp._report.scores import Score, deviations, rms, scored
from skdgp._report.summary import summary
from skdgp._report.words import counted, numbered
from skdgp._table import Table
from skdgp.plotting._targets import discounted

Progress = Callable[[int, int], Any]


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """What ``assess`` found. ``Y`` and ``discounted`` are (runs, outputs)."""

    model: Any
    X: Any
    Y: ndarray  # NaN where an output is missing
    names: list[str]  # of the outputs
    discounted: ndarray  # a mask of the values that the model took for outliers or fill values
    table: Table
    folds: list[tuple[ndarray, ndarray]]  # the rows that each refit saw, and those it predicted
    held: HeldOut
    remarks: list[str]  # on how the runs were held out
    seed: int
    n_untested: int  # runs of rare levels, which stayed in every refit

    @property
    def is_field(self) -> bool:
        return isinstance(self.model, FieldRegressor)

    @cached_property
    def failed(self) -> ndarray:
        """A mask of the runs that lack a target, or the whole of a field."""
        missing = np.isnan(self.Y)
        return np.asarray(missing.all(1) if self.is_field else missing.any(1))

    @cached_property
    def scores(self) -> list[Score]:
        """One for each target, or one for a field."""
        parts = [(name, slice(j, j + 1)) for j, name in enumerate(self.names)]
        if self.is_field:
            parts = [(numbered(self.names)[0] or "the field", slice(None))]
        return [scored(*part, self.Y, self.discounted, self.held) for part in parts]

    @cached_property
    def truth(self) -> ndarray:
        """The outputs of the held-out runs, with NaN for those that are not scored."""
        rows = self.held.rows
        return np.where(self.discounted[rows] | np.isnan(self.held.mean), np.nan, self.Y[rows])

    @cached_property
    def by_output(self) -> tuple[ndarray, ndarray]:
        """Each output's RMSE and std."""
        return rms(self.truth - self.held.mean, 0), rms(deviations(self.truth), 0)

    def summary(self) -> str:
        """The scores and the verdict, as plain text."""
        return summary(self)


def _discounted(model: Any, y: Any, Y: ndarray) -> ndarray:
    """``outliers_`` gives the rows, and not which of their outputs are meant."""
    if not len(model.outliers_):
        return np.zeros(Y.shape, dtype=bool)
    if not isinstance(model, FieldRegressor):
        given = np.asarray(as_outputs(y), dtype=np.float64).reshape(Y.shape)
        mask = np.column_stack([discounted(model, own, j) for j, own in enumerate(given.T)])
        if not mask.any():  # as the model has not kept its runs
            mask[model.outliers_] = True
        return mask & ~np.isnan(Y)
    from skdgp._field.outputs import blank_sentinels

    with recorded_warnings():
        blank_sentinels(blanked := Y.copy())
    return np.asarray(np.isnan(blanked) & ~np.isnan(Y))


def _known_noise(variance: Any, y: Any, shape: tuple[int, ...]) -> ndarray:
    """Its std for each run and output."""
    if variance is None:
        return np.broadcast_to(0.0, shape)
    variance = in_order(variance, names_of(y), "noise_variance", same=False)
    std = np.sqrt(np.nan_to_num(np.asarray(variance, dtype=np.float64)))
    return np.broadcast_to(std[:, None] if std.ndim == 1 else std, shape)


def assess(
    model: Any,
    X: Any,
    y: Any,
    *,
    fit_params: Mapping[str, Any] | None = None,
    random_state: Any = None,
    progress: Progress | None = None,
) -> Assessment:
    """Cross-validate a fitted ``DeepGPRegressor`` or ``FieldRegressor`` on its own runs.

    X is the pandas frame of its fit, and y the series or frame. ``fit_params`` that have a value
    for each run are split with the folds. ``progress(done, total)`` is called after each refit.
    One that refuses its runs costs only its own fold, and a remark says so. Warnings are dropped,
    since they repeat those of the fit.
    """
    require_fitted(model)
    if len(X) != len(y):
        raise ValueError(f"X has {len(X):,} rows, but y has {len(y):,}.")
    params, seed = dict(fit_params or {}), seed_from(random_state)
    if (known := output_names(model)) is not None and y.ndim == 2:
        y = y[list(known)]
    names = [str(name) for name in y.columns] if y.ndim == 2 else [str(y.name or "y")]
    Y, rng = as_field(y).reshape(len(y), -1), np.random.default_rng(seed)
    noise, wild = _known_noise(params.get("noise_variance"), y, Y.shape), _discounted(model, y, Y)

    rows = some_of(np.arange(len(X)), FOLDS.most_runs, rng)
    table = Table.of(model, X.iloc[rows])
    distinct, setting = settings_of(table, X.iloc[rows])
    usable = ~(np.isnan(Y[rows]) | wild[rows]).all(1)
    of_setting, n_refits = dealt(distinct, np.bincount(setting, usable) > 0, [*table.levels], rng)
    fold = of_setting[setting]

    folds, found, refusals = [], [], []
    for k in range(n_refits):
        seen, out = rows[fold != k], some_of(np.flatnonzero(fold == k), FOLDS.most_tested, rng)
        try:
            if len(out):
                with recorded_warnings():
                    own = refitted(model, X, y, params, seen, seed)
                    found.append(predicted(own, X, Y, noise, rows[out], setting[out]))
                folds.append((seen, rows[out]))
        except ValueError as error:
            refusals.append(str(error))
        if progress:
            progress(k + 1, n_refits)

    held, remarks = HeldOut.joined(found, len(names)), []
    if folds:
        remarks.append(_method(len(X), folds))
    if len(rows) < len(X):
        remarks.append(
            f"To save time, the refits used a random sample of {len(rows):,} of the {len(X):,} "
            "runs. The model itself saw them all, so it is probably more accurate than they are."
        )
    if folds and len(distinct) < len(rows):
        remarks.append("Runs with the same inputs were held out together.")
    if lone := int(np.sum(usable & (fold == NEVER))):
        remarks.append(
            f"{counted(lone, 'run')} could not be held out, because no other run would have shown "
            "the same category."
        )
    if refusals:
        remarks.append(
            f"{len(refusals)} of the {n_refits} refits could not be made, so their runs are not "
            f"scored. The reason: {refusals[0]}"
        )
    return Assessment(model, X, Y, names, wild, table, folds, held, remarks, seed, lone)


def _method(n_runs: int, folds: list[tuple[ndarray, ndarray]]) -> str:
    seen, tested = round(np.mean([len(own) for own, _ in folds])), sum(len(own) for _, own in folds)
    times = "once" if len(folds) == 1 else f"{len(folds)} times, each time"
    which = "every run" if tested == n_runs else f"{tested:,} of the {n_runs:,} runs"
    return (
        f"The model was fitted afresh {times} to about {counted(seen, 'run')}, so that {which} "
        "could be predicted by a fit that had not seen " + ("it." if tested == n_runs else "them.")
    )
