"""The training runs as the user gave them: checked, measured and kept."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skdgp._engine.backend.modes import make_room
from skdgp._engine.backend.notices import warn
from skdgp._engine.kernels.gram import NEGLIGIBLE_NOISE
from skdgp._engine.kernels.periodic import Circles
from skdgp._engine.runs import Runs, View
from skdgp._engine.training.team import Team
from skdgp._estimator.bounds import TargetBounds
from skdgp._estimator.categories import Categories, column_names, is_mapped
from skdgp._estimator.gradients import in_units
from skdgp._estimator.labels import in_order, names_of, order_of
from skdgp._estimator.scaling import (
    ScaledRows,
    Units,
    blocks,
    column_ends,
    column_moments,
    input_units,
    rows_where,
    target_units,
)
from skdgp._estimator.settings import Settings
from skdgp._estimator.validation import (
    check_known_noise,
    check_noise_variance,
    check_targets,
)


class Unknown(NamedTuple):
    """The runs with unknown inputs, whose X holds typical values."""

    mask: np.ndarray
    completions: Callable[[np.ndarray], np.ndarray]  # from some rows to (rows, k, inputs)


class Data(NamedTuple):
    """A y that is not finite is that of a run to leave out."""

    X: np.ndarray  # with codes for any levels
    y: np.ndarray  # as given, with one axis or two
    known_noise: np.ndarray  # ``alpha`` for each row
    noise_variance: np.ndarray | None = None  # (n, targets), in y's units
    levels: dict[int, int] = {}  # their number, by categorical column
    ends: Any = None  # (2, inputs), the least and the greatest of this rank's X
    unknown: Unknown | None = None
    bounds: TargetBounds | None = None
    circles: Circles | None = None  # whose coordinates X holds
    gradients: np.ndarray | None = None  # (n, the user's inputs, targets), in the user's units

    @property
    def columns(self) -> np.ndarray:
        return self.y.reshape(len(self.y), -1)

    @property
    def counts(self) -> np.ndarray:
        """Of each target's runs that are not left out."""
        return np.sum([np.isfinite(block).sum(0) for block in blocks(self.columns)], 0)

    def omitted(self, target: int) -> np.ndarray | None:
        rows = rows_where(self.columns[:, target], lambda y: ~np.isfinite(y))
        return rows if len(rows) else None

    def supporting(self) -> View:
        """The inputs of the runs that some target uses."""
        unused = rows_where(self.columns, lambda y: ~np.isfinite(y).any(1))
        return View(self.X, np.delete(np.arange(len(self.X)), unused) if len(unused) else None)

    def kernel_noise(self, target: int, units: Units) -> np.ndarray:
        """All known noise, in the units of ``alpha``, which is needless if it is only a jitter."""
        if self.noise_variance is None:
            return self.known_noise
        alpha = self.known_noise if self.known_noise.max() > NEGLIGIBLE_NOISE else 0.0
        return alpha + self.noise_variance[:, target] / units.y_unit / units.y_unit

    def limits(self, target: int, units: Units) -> tuple[float, float]:
        """The target's bounds, as the engine sees them."""
        ends = [-np.inf, np.inf] if self.bounds is None else np.array(self.bounds)[:, target]
        low, high = ((float(end) - units.y_shift) / units.y_scale for end in ends)
        return low, high

    def runs(self, target: int, units: Units) -> Runs:
        y = ScaledRows(self.columns[:, target], units.y_shift, units.y_scale)
        noise = ScaledRows(self.kernel_noise(target, units), 0.0, 1 / units.kernel_variance)
        own = None
        if self.gradients is not None:
            own = in_units(self.gradients[..., target], self.X, units, self.circles)
        runs, used = Runs(units.inputs(self.X), y, noise, own), np.isfinite(self.columns[:, target])
        return runs if used.all() else runs.only(np.flatnonzero(used))


def categories_of(settings: Settings, X: Any) -> Categories:
    """Where levels cannot be had, or more may yet come, whatever can be numbers stays so."""
    closed = settings.given_kernel() is not None or settings.distributed
    streamed = settings.conditioning == "inducing"  # which partial_fit can continue
    found = Categories.of(X, settings.categorical_features, numbers_stay=closed or streamed)
    if closed and found.levels:
        cause = "kernel=" if settings.kernel is not None else "optimizer=None"
        cause = "distributed=True" if settings.distributed else cause
        raise ValueError(
            f"Column {column_names(X)[min(found.levels)]!r} of X is categorical, but a fit with "
            f"{cause} takes only numbers. Drop that argument, or encode the column first, as "
            "OneHotEncoder does."
        )
    found.check_for_fit(X)
    return replace(found, gaps=settings.missing_inputs == "model")


def checked_data(
    settings: Settings,
    X: np.ndarray,
    y: Any,
    noise_variance: Any,
    levels: dict[int, tuple[Any, ...]],
    names: np.ndarray | None = None,
) -> Data:
    """The runs, from inputs that are checked already. The targets follow any earlier ``names``."""
    order, given = order_of(y, names, "y"), names_of(y)
    given = names if given is None else given
    noise_variance = in_order(noise_variance, given, "noise_variance", same=False)
    y = check_targets(X, y, settings.n_targets, may_fail=settings.failed_runs == "model")
    if parts := settings.given_kernel():
        parts.check_inputs(X.shape[1])
    variances = check_noise_variance(noise_variance, y.reshape(len(y), -1))
    if order is not None:
        y, variances = y[:, order], None if variances is None else variances[:, order]
    alpha, counts = check_known_noise(settings.alpha, len(X)), Categories(levels).counts
    return Data(X, y, alpha, variances, counts, column_ends(X, Team()))


def data_of(
    runs: tuple[np.ndarray, ...], omitted: list[np.ndarray | None], levels: dict[int, int]
) -> Data:
    """From ``kept_runs``, and the rows that each target left out."""
    X, y, alpha, *variances = runs
    if any(rows is not None for rows in omitted):
        y = y.astype(np.float64)
        for column, rows in zip(y.reshape(len(y), -1).T, omitted, strict=True):
            column[[] if rows is None else rows] = np.nan
    return Data(X, y, check_known_noise(alpha, len(X)), next(iter(variances), None), levels)


def kept_runs(settings: Settings, data: Data) -> tuple[np.ndarray, ...]:
    """X, y, ``alpha`` and any ``noise_variance``. An array on disk is never copied."""
    copied = [settings.copy_X_train and not is_mapped(own) for own in (data.X, data.y)]
    if copied[0]:
        make_room(data.X.nbytes)
    X, y = (own.copy() if copy else own for own, copy in zip((data.X, data.y), copied, strict=True))
    variances = () if data.noise_variance is None else (data.noise_variance,)
    return X, y, np.array(settings.alpha, dtype=np.float64), *variances


def with_repeats_averaged(data: Data) -> Data:
    """No function passes through two values at one input; the nearest goes through their mean.

    Rows with known noise are free to disagree, and stay as they are.
    """
    exact = np.isfinite(data.columns) & (data.known_noise <= NEGLIGIBLE_NOISE)[:, None]
    if data.noise_variance is not None:
        exact &= data.noise_variance == 0
    if not exact.any():
        return data
    group = np.unique(data.X, axis=0, return_inverse=True)[1].ravel()
    columns, differing = data.columns.astype(np.float64), np.zeros(len(group), dtype=bool)
    for y, rows in zip(columns.T, exact.T, strict=True):
        means = (
            np.bincount(group[rows], y[rows])[group[rows]] / np.bincount(group[rows])[group[rows]]
        )
        differing[rows] |= ~np.isclose(means, y[rows], rtol=1e-12, atol=0)
        y[rows] = means
    if not differing.any():
        return data
    warn(
        f"noise_level=0, but {differing.sum()} rows repeat an input with a different y. The model "
        "passes through their mean. Use noise_level='auto' to learn the scatter."
    )
    return data._replace(y=columns.reshape(data.y.shape))


def measured_inputs(
    settings: Settings, data: Data, team: Team, *, complete: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Their shift and scale. Data that are not complete may yet vary in a constant column."""
    parts = settings.given_kernel()
    shift, scale = input_units(
        column_moments(data.X, team, data.ends),
        ignore_constant=parts is None and complete,
        isotropic=parts is not None and parts.is_isotropic,
        reversible=parts is not None and not parts.is_plain,
    )
    shift[list(data.levels)], scale[list(data.levels)] = 0.0, 1.0
    return shift, scale


def measured_units(
    settings: Settings, data: Data, team: Team, *, complete: bool = True
) -> list[Units]:
    """The units of each target."""
    inputs, found = measured_inputs(settings, data, team, complete=complete), []
    for y in data.columns.T:
        used = np.isfinite(y)
        mean, std = column_moments((y if used.all() else y[used])[:, None], team)
        own = target_units(float(mean[0]), float(std[0]), normalize=settings.normalize_y)
        found.append(Units(*inputs, *own))
    return found
