"""Warnings about a fit that is probably not what its user meant."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel

from skdgp._engine.backend.arrays import LazyArray
from skdgp._engine.backend.notices import warn
from skdgp._engine.kernels.periodic import Circles
from skdgp._engine.support import sampled
from skdgp._engine.training.callers import callers
from skdgp._estimator.data import Data
from skdgp._estimator.kernels import KernelParts
from skdgp._estimator.settings import Settings
from skdgp._estimator.target import Target

ROWS = 500  # at most, on which a fit is looked at
AT_BOUND = 0.01  # in the log, since stochastic training does not come to rest on a bound
HARMLESS_NOISE = 0.01  # of y's variance
HIGH_LEVEL = 5.0  # y's mean, in stds
MANY_TARGETS = 20
ROUNDING = 1e-14  # of a prior variance
FEWEST_RUNS = 5  # distinct ones: fewer make a cross by chance
MOST_INPUTS = 30  # whose pairs are looked at
SCALED = (
    "X seems to come from a scaler, but a pipeline does not change the units of {}, which must be "
    "those of the columns that reach this model. Drop the scaler, since the model scales its "
    "inputs itself."
)


def point_to_fields(settings: Settings, data: Data) -> None:
    """Before the wait, and not after it."""
    if (count := data.columns.shape[1]) >= MANY_TARGETS and settings.n_targets is None:
        warn(
            f"y has {count:,} targets, and each gets a model of its own. For a curve, an image or "
            "other related outputs, skdgp.FieldRegressor is far quicker. To keep separate models "
            f"without this warning, set n_targets={count}."
        )


def of_design(X: LazyArray, coded: Collection[int]) -> None:
    """In the same words for every component of a field, so that they are said once."""
    if _hides_interactions(np.delete(sampled(X), list(coded), 1)):
        warn(
            "The runs vary the inputs one at a time, so they cannot show how inputs interact. "
            "Where several inputs change together the model can only guess, and no left-out run "
            "tests it there. Add runs that vary them all, such as a Latin hypercube. "
            "skdgp.diagnostics.extrapolation tells how far a row lies from the runs."
        )


def _hides_interactions(X: np.ndarray) -> bool:
    """Whether the runs lie on a cross, xᵢ = a or xⱼ = b, for at least half of the pairs of inputs.

    Any multiple of (xᵢ − a)(xⱼ − b) can then be added to the response, and no run would show it.
    """
    X = X[:, (X[0] != X).any(0)]
    n_inputs, some = X.shape[1], X[:, :: X.shape[1] // MOST_INPUTS + 1]
    # The first run is on one arm. Those that leave it must all be on the other.
    moved = some != some[0]
    crossed = np.array([(some[rows] == some[rows.argmax()]).all(0) for rows in moved.T])
    if n_inputs < 2 or not (crossed := np.triu(crossed | crossed.T, 1)).any():
        return False
    n_runs, binary = (
        len(np.unique(X, axis=0)),
        ((some == some.min(0)) | (some == some.max(0))).all(0),
    )
    if n_runs > n_inputs + 1:  # so they are probably the indicators of one category
        crossed &= ~np.outer(binary, binary)
    return n_runs >= FEWEST_RUNS and crossed.sum() >= len(crossed) * (len(crossed) - 1) / 4


def review(
    settings: Settings,
    targets: list[Target],
    data: Data,
    *,
    finished: bool = True,
) -> None:
    """Say each thing once, however many targets it holds for. A stream may yet leave a bound."""
    notes: dict[str | None, type[Warning]] = {}
    for target, y in zip(targets, data.columns.T, strict=True):
        n_used = len(y) - (0 if target.omitted is None else len(target.omitted))
        rows = np.linspace(0, n_used - 1, min(n_used, ROWS)).astype(int)
        rows = rows if target.omitted is None else np.flatnonzero(np.isfinite(y))[rows]
        known_noise = float(np.median(data.known_noise[rows]))
        X, column = data.X[rows].astype(np.float64), y[rows].astype(np.float64)
        z = (column - target.units.y_shift) / target.units.y_unit  # as the kernel sees it
        if finished and settings.kernel is not None and settings.optimizer is not None:
            notes |= dict.fromkeys(_bounds_reached(target.kernel), ConvergenceWarning)
        if settings.normalize_y:
            notes[_noise_in_other_units(settings, target, X, column, known_noise)] = UserWarning
        else:
            notes[_level_hides_signal(settings, target, z)] = UserWarning
        notes[_rounding_hides_signal(target, X, z)] = UserWarning
    for message, category in notes.items():
        if message:
            warn(message, category)


def _bounds_reached(kernel: Kernel) -> list[str]:
    """In scikit-learn's words, so that filters written for its warning still match."""
    messages, params = [], kernel.get_params()
    for parameter in kernel.hyperparameters:
        if parameter.fixed:
            continue
        values = np.ravel(params[parameter.name])
        for i, (value, ends) in enumerate(zip(values, parameter.bounds, strict=True)):
            with np.errstate(divide="ignore", invalid="ignore"):  # a bound may be 0
                gaps = np.abs(np.log(ends) - np.log(value))
            if ends[0] < ends[1] and gaps.min() <= AT_BOUND * min(1.0, gaps.sum()):
                end = int(gaps.argmin())
                side, remedy = (("lower", "Decreasing"), ("upper", "Increasing"))[end]
                messages.append(
                    f"The optimal value found for dimension {i} of parameter {parameter.name} is "
                    f"close to the specified {side} bound {ends[end]}. {remedy} the bound and "
                    "calling fit again may find a better value."
                )
    return messages


def _noise_in_other_units(
    settings: Settings, target: Target, X: np.ndarray, y: np.ndarray, known_noise: float
) -> str | None:
    """Noise that was given is more than the runs have, and would be less in y's own units."""
    name, noise, unit = "alpha", known_noise, target.units.y_unit
    white = KernelParts(target.kernel).white if settings.kernel is not None else None
    held = white is not None and (settings.optimizer is None or not white.n_dims)
    if white is not None and held and white.noise_level > max(noise, 1.0):
        name, noise = "The WhiteKernel's level", white.noise_level
    if noise >= 1:  # more than all of y's variance
        suspect = unit > 1.5
    else:  # it may be meant to smooth, so the two readings must be far apart
        suspect = noise > HARMLESS_NOISE and unit > 10
        suspect = suspect and np.mean(((y - target.mean(X)) / unit) ** 2) < noise / 10
    if not suspect:
        return None
    return (
        f"{name} is relative to y's variance, because normalize_y=True, which is the default here "
        f"but not in GaussianProcessRegressor. So {noise:.3g} stands for noise with a std of "
        f"{noise**0.5 * unit:.3g}, which is more than the runs show. If it is in y's units "
        "squared, pass it to fit as noise_variance, or set normalize_y=False."
    )


def _level_hides_signal(settings: Settings, target: Target, y: np.ndarray) -> str | None:
    """A prior mean of 0 spends the kernel on y's level, and leaves the rest to learnt noise."""
    if settings.noise_level != "auto" or settings.optimizer is None:
        return None
    white = KernelParts(target.kernel).white
    noise = target.extra_noise if white is None else white.noise_level * white.n_dims
    if not (abs(y.mean()) > HIGH_LEVEL * y.std() > 0 and noise > HARMLESS_NOISE * y.var()):
        return None
    return (
        f"y varies by {y.std():.3g} about a level of {y.mean():.3g}, and the fit has noise with a "
        f"std of {noise**0.5:.3g}. With normalize_y=False the prior mean is 0, so the level may "
        "have hidden a signal. Use normalize_y=True, or subtract the level from y."
    )


def _rounding_hides_signal(target: Target, X: np.ndarray, y: np.ndarray) -> str | None:
    if KernelParts(target.kernel).is_plain:
        return None
    variance = target.kernel.diag(X).max()
    if not ROUNDING * variance > HARMLESS_NOISE * y.var() > 0:
        return None
    return (
        f"The kernel {target.kernel} has a variance of {variance:.0e} at the runs, so that its "
        "rounding errors act as noise and hide detail in y. Centre and scale X, as "
        "StandardScaler does."
    )


def _seems_scaled(X: np.ndarray) -> bool:
    """Whether a column has a std of 1, or all continuous ones run from 0 or −1 to 1."""
    low, high = np.nanmin(X, 0).round(9), np.nanmax(X, 0).round(9)
    ranged = (high == 1) & np.isin(low, (0, -1))
    continuous = np.array([len(np.unique(column)) > len(X) / 2 for column in X.T])
    standard = np.isclose(np.nanstd(X, 0), 1, 1e-6, 0)
    return bool(standard.any() or (continuous.any() and ranged[continuous].all()))


def of_scalers(X: LazyArray, circles: Circles | None, *, has_gradients: bool) -> None:
    """A pipeline changes the units of X, and not those of the gradients or of a period."""
    if not (circles or has_gradients) or all(own != "sklearn.pipeline" for own, _ in callers()):
        return
    X = np.asarray(X[:], np.float64)
    # A column that runs over just its period is in that period's units.
    periods = circles.periods.items() if circles else ()
    angles = [j for j, period in periods if np.nanmax(X[:, j]) - np.nanmin(X[:, j]) != period]
    if has_gradients and _seems_scaled(X):
        warn(SCALED.format("the gradients"))
    if angles and _seems_scaled(X[:, angles]):
        warn(SCALED.format("periodic_features"))
