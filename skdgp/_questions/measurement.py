"""The user's measurement, checked and laid out as a row of outputs for each experiment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import filterfalse
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from skdgp._estimator.categories import columns_of, is_frame, some

ROUNDING = 1e-15  # of a value, which no std is below
LABEL_ROUNDING = 1e-3  # of the least step between two outputs' labels


class Measurement(NamedTuple):
    values: ndarray  # (E, p), with NaN where nothing was measured
    std: ndarray  # (E, p), positive. It holds the discrepancy too.

    def merged(self, settings: ndarray) -> tuple[Measurement, float, float]:
        """The weighted mean of each setting's repeats, and the misfit and log determinant lost."""
        std = np.where(np.isnan(self.values), np.inf, self.std)
        rows, misfit, log_determinant = [], 0.0, 0.0
        for setting in range(settings.max() + 1):
            values, stds = self.values[settings == setting], std[settings == setting]
            some_value = np.isfinite(stds).any(0)
            row = np.array([np.full(len(some_value), np.nan), np.ones(len(some_value))])
            values, stds = np.nan_to_num(values[:, some_value]), stds[:, some_value]
            weights, first = (stds.min(0) / stds) ** 2, values[stds.argmin(0), range(stds.shape[1])]
            mean = first + np.average(values - first, 0, weights) if values.size else first
            row[:, some_value] = mean, stds.min(0) / np.sqrt(weights.sum(0))
            misfit += np.sum(((values - mean) / stds) ** 2)
            log_determinant += 2 * (np.log(stds[stds < np.inf]).sum() - np.log(row[1]).sum())
            rows.append(row)
        return Measurement(*np.stack(rows, 1)), misfit, log_determinant


def _unrounded(labels: list[Any], known: list[Any]) -> list[Any]:
    """Labels such as times, as the known ones where they differ only by rounding."""
    numbers = (isinstance(label, Real) and math.isfinite(label) for label in (*labels, *known))
    if len(known) < 2 or not all(numbers):
        return labels
    reach = LABEL_ROUNDING * np.diff(np.unique(known)).min(initial=np.ptp(known))
    gaps, places = KDTree(np.reshape(known, (-1, 1))).query(np.reshape(labels, (-1, 1)))
    return [
        known[j] if near else own
        for own, j, near in zip(labels, places, gaps <= reach, strict=True)
    ]


def _are_names(labels: list[Any], known: list[Any]) -> bool:
    """Those that merely count from 0, on either side, are positions unless they match."""
    if any(isinstance(label, str) for label in labels):
        return bool(known)
    counting = any(own == list(range(len(own))) for own in (labels, known))
    return len(known) > 1 and (set(labels) <= set(known) or not counting)


def _by_name(given: Any, names: Any, what: str) -> Any:
    """A mapping, series or frame in the order of the outputs, with NaN for those it lacks."""
    if is_frame(given):
        labelled = dict(zip(given.columns, columns_of(given), strict=True))
    elif isinstance(given, Mapping) or hasattr(given, "iloc"):
        labelled = dict(given.items())
    else:
        return given
    known = [] if names is None else names.tolist()
    labelled = dict(zip(_unrounded(list(labelled), known), labelled.values(), strict=True))
    if not (isinstance(given, Mapping) or _are_names(list(labelled), known)):
        return given
    if unknown := list(filterfalse(set(known).__contains__, labelled)):
        have = f"Its outputs are {some(known)}" if known else "Its outputs have no names"
        raise ValueError(f"{what} names {some(unknown)}, which the model does not have. {have}.")
    columns = [_numbers(labelled.get(name, np.nan), what) for name in known]
    return np.stack(np.broadcast_arrays(*columns), -1)


def _numbers(given: Any, what: str) -> ndarray:
    try:
        if np.ma.isMaskedArray(given):
            return np.ma.filled(given.astype(np.float64), np.nan)
        if hasattr(given, "iloc"):  # whose own missing value is no number
            return given.to_numpy(np.float64, na_value=np.nan)
        return np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold numbers: {error}.") from None


def _std(given: Any, what: str, values: ndarray, names: Any) -> ndarray:
    std = _numbers(_by_name(given, names, what), what)
    try:
        std = np.where(np.isnan(values), 1.0, np.broadcast_to(std, values.shape))
    except ValueError:
        raise ValueError(
            f"{what} has the shape {std.shape}, which does not broadcast to that of observed, "
            f"{values.shape}."
        ) from None
    if (bad := ~(np.isfinite(std) & (std >= 0))).any():
        raise ValueError(
            f"{what} must be finite and not negative wherever there is a measurement, but it "
            f"holds {std[bad][0]}."
        )
    return std


def measurement(data: tuple[Any, ...], shape: tuple[int, ...], names: Any) -> Measurement:
    """``shape`` is that of the model's outputs, and ``names`` theirs or None."""
    observed, noise_std, discrepancy_std = data
    values = _numbers(_by_name(observed, names, "observed"), "observed")
    column = not shape and values.shape[1:] == (1,)
    single = shape == (1,) and values.ndim < 2
    if not (column or single or shape in (values.shape, values.shape[1:])):
        several = ("n_experiments", *shape)
        raise ValueError(
            f"observed has the shape {values.shape}, but the model's outputs have {shape}. Give "
            f"that shape, or ({', '.join(map(str, several))}) for several experiments."
        )
    if np.isinf(values).any():
        raise ValueError("observed holds infinity. Use NaN for what was not measured.")
    if np.isnan(values).all():
        raise ValueError("observed is empty or all NaN, so nothing was measured.")
    std = np.hypot(
        _std(noise_std, "noise_std", values, names),
        _std(discrepancy_std, "discrepancy_std", values, names),
    )
    std = np.fmax(std, np.fmax(ROUNDING * np.abs(values), 1e-300))
    size = int(np.prod(shape))
    return Measurement(values.reshape(-1, size), std.reshape(-1, size))
