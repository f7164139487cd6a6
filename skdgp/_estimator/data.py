"""The training runs as the user gave them: checked, measured and kept."""

from __future__ import annotations

import mmap
from typing import Any, NamedTuple

import numpy as np

from skdgp._engine.forms.likelihood import NEGLIGIBLE_NOISE
from skdgp._engine.model.runs import Runs
from skdgp._engine.numerics.notices import warn
from skdgp._engine.training.team import Team
from skdgp._estimator.scaling import ScaledRows, Units, column_moments, input_units, target_units
from skdgp._estimator.settings import Settings
from skdgp._estimator.validation import (
    check_known_noise,
    check_targets,
)


class Data(NamedTuple):
    X: np.ndarray
    y: np.ndarray  # as given, with one axis or two
    known_noise: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        return self.y.reshape(len(self.y), -1)

    def runs(self, target: int, units: Units) -> Runs:
        y = ScaledRows(self.columns[:, target], units.y_shift, units.y_scale)
        noise = ScaledRows(self.known_noise, 0.0, 1 / units.kernel_variance)
        return Runs(units.inputs(self.X), y, noise)


def checked_data(settings: Settings, X: np.ndarray, y: Any) -> Data:
    """The runs, from inputs that are checked already."""
    y = check_targets(X, y, settings.n_targets)
    if parts := settings.given_kernel():
        parts.check_inputs(X.shape[1])
    return Data(X, y, check_known_noise(settings.alpha, len(X)))


def _is_mapped(array: Any) -> bool:
    if isinstance(array, memoryview):
        return _is_mapped(array.obj)
    return isinstance(array, mmap.mmap) or (hasattr(array, "base") and _is_mapped(array.base))


def kept_runs(settings: Settings, data: Data) -> tuple[np.ndarray, ...]:
    """The runs as the estimator keeps them. An array on disk is never copied."""
    X, y = (a.copy() if settings.copy_X_train and not _is_mapped(a) else a for a in data[:2])
    return X, y, np.array(settings.alpha, dtype=np.float64)


def with_repeats_averaged(data: Data) -> Data:
    """No function passes through two values at one input; the nearest goes through their mean.

    Rows with known noise are free to disagree, and stay as they are.
    """
    exact = data.known_noise <= NEGLIGIBLE_NOISE
    if not exact.any():
        return data
    _, group, counts = np.unique(data.X[exact], axis=0, return_inverse=True, return_counts=True)
    group, columns = group.ravel(), data.columns.astype(np.float64)
    means = np.column_stack([np.bincount(group, y) / counts for y in columns[exact].T])[group]
    differing = int((~np.isclose(means, columns[exact], rtol=1e-12, atol=0)).any(1).sum())
    if not differing:
        return data
    warn(
        f"noise_level=0, but {differing} rows repeat an input with a different y. The model passes "
        "through their mean. Use noise_level='auto' to learn the scatter."
    )
    columns[exact] = means
    return data._replace(y=columns.reshape(data.y.shape))


def measured_units(
    settings: Settings, data: Data, team: Team, *, complete: bool = True
) -> list[Units]:
    """The units of each target. Data that are not complete may yet vary in a constant column."""
    parts = settings.given_kernel()
    shift, scale = input_units(
        column_moments(data.X, team),
        ignore_constant=parts is None and complete,
        isotropic=parts is not None and parts.is_isotropic,
        reversible=parts is not None and not parts.is_plain,
    )
    return [
        Units(shift, scale, *target_units(float(mean), float(std), normalize=settings.normalize_y))
        for mean, std in zip(*column_moments(data.columns, team), strict=True)
    ]
