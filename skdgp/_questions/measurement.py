"""The user's measurement, checked and laid out as a row of outputs for each experiment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._estimator.categories import some
from skdgp._estimator.held_out import as_outputs
from skdgp._estimator.labels import labelled, output_places

ROUNDING = 1e-15  # of a value, which no std is below
TYPED = 1e-6  # of a correlation, as rounding to float32 changes it
MOST_SHARING = 5000  # values with a dense covariance, which then takes 200 MB


class Measurement(NamedTuple):
    values: ndarray  # (E, p), with NaN where nothing was measured
    std: ndarray  # (E, p), positive. It holds the discrepancy too.
    # Between the measured values in C order, if they share any error. Its diagonal is std².
    covariance: ndarray | None = None
    shape: tuple[int, ...] = ()  # that of observed, with every output

    def plus(self, C: ndarray) -> Measurement:
        """With another error of the measured values, which has this covariance."""
        known, std = ~np.isnan(self.values), self.std.copy()
        total = C + (np.diag(std[known] ** 2) if self.covariance is None else self.covariance)
        std[known] = np.hypot(std[known], np.sqrt(C.diagonal()))
        return self._replace(std=std, covariance=total)

    def merged(self, settings: ndarray) -> tuple[Measurement, ndarray, ndarray]:
        """The weighted mean of each setting's repeats, and the misfit and log determinant lost.

        The stds may have leading axes, which the results then have too.
        """
        order = settings.argsort(kind="stable")
        groups, known = settings[order], ~np.isnan(self.values[order])
        starts = groups.searchsorted(np.arange(groups[-1] + 1))
        values = np.nan_to_num(self.values[order])
        stds = np.where(known, self.std[..., order, :], np.inf)
        measured = np.logical_or.reduceat(known, starts)
        least = np.where(measured, np.minimum.reduceat(stds, starts, -2), 1.0)
        weights = (least[..., groups, :] / stds) ** 2
        total = np.add.reduceat(weights, starts, -2) + ~measured
        # About the most precise value, so that equal ones have exactly that mean.
        best = np.fmax.reduceat(np.where(weights == 1, values, np.nan), starts, -2)
        offsets = weights * (values - best[..., groups, :])
        mean, std = best + np.add.reduceat(offsets, starts, -2) / total, least / np.sqrt(total)
        misfit = np.nansum(((values - mean[..., groups, :]) / stds) ** 2, (-2, -1))
        logs = np.add.reduceat(np.log(np.where(known, stds, 1.0)), starts, -2) - np.log(std)
        return Measurement(mean, std), misfit, 2 * logs.sum((-2, -1))


def numbers(given: Any, what: str) -> ndarray:
    try:
        return np.asarray(as_outputs(given), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold numbers: {error}.") from None


def by_output(
    given: Any, what: str, names: Any, otherwise: list[int] | None = None
) -> tuple[ndarray, list[int] | None]:
    """Numbers in the order of the outputs, with NaN for those left out, and the given order.

    Values with no labels of their own are those of the outputs ``otherwise``, if they are as many.
    """
    if (places := output_places(given, names, what)) is not None:
        entries = [numbers(entry, what) for entry in labelled(given)[1]]
        values = np.stack(np.broadcast_arrays(*entries), -1)
    else:
        values, places = numbers(given, what), otherwise
        if places is None or values.shape[-1:] != (len(places),):
            return values, None
    found = np.full((*values.shape[:-1], len(names)), np.nan)
    found[..., places] = values
    return found, places


def _std(given: Any, what: str, values: ndarray, names: Any, places: list[int] | None) -> ndarray:
    std, own = by_output(given, what, names, places)
    if values.ndim == 1 and std.shape[1:] == (1,) and own:  # the experiments of one output
        std = std[:, 0]
    elif places and values.shape[1:] == (1,) and std.shape == (len(values),):
        std = std[:, None]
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


def require_few(count: int, what: str) -> None:
    if count > MOST_SHARING:
        raise ValueError(
            f"{what} needs a matrix over {count:,} values, and takes at most {MOST_SHARING:,}. "
            "Make some of observed NaN, or model a coarser field."
        )


def checked_covariance(C: ndarray, what: str) -> ndarray:
    """Symmetric, and without the negative eigenvalues that rounding may have left."""
    if not np.isfinite(C).all() or (C.diagonal() < 0).any():
        raise ValueError(f"{what} must be finite, with no negative variance on its diagonal.")
    stds = np.sqrt(C.diagonal())
    with np.errstate(over="ignore"):
        R = (C / stds.clip(min=1e-150) / stds.clip(min=1e-150)[:, None]).clip(-1e9, 1e9)
    if np.abs(R - R.T).max() > TYPED:
        raise ValueError(f"{what} is not symmetric, so it is no covariance matrix.")
    sizes, axes = np.linalg.eigh((R + R.T) / 2)
    if sizes[0] < -TYPED * max(sizes[-1], 1):
        raise ValueError(
            f"{what} is not positive semi-definite, so it is no covariance matrix: its "
            f"correlation matrix has the eigenvalue {sizes[0]:.3g}."
        )
    root = stds[:, None] * axes * np.sqrt(sizes.clip(min=0))
    return np.asarray(root @ root.T)


def _noise_covariance(given: Any, values: ndarray, names: Any, places: list[int] | None) -> ndarray:
    """Between the measured values. ``places`` are the outputs in the order of ``observed``."""
    (E, p), known, C = values.shape, ~np.isnan(values), numbers(given, "noise_cov")
    require_few(count := int(known.sum()), "noise_cov")
    if C.ndim != 2 or len(C) != C.shape[1]:
        raise ValueError(f"noise_cov must be a square matrix, but it has the shape {C.shape}.")
    labels, index = labelled(given)[0], list(given.index) if hasattr(given, "iloc") else []
    if len(set(labels)) == len(index) > 0 and set(index) == set(labels):
        C = C[[index.index(label) for label in labels]]
    named = output_places(given, names, "noise_cov") if p > 1 else None
    outputs = named or places or list(range(p))
    cells, (experiment, output) = np.full((E, p), -1), np.nonzero(known)
    cells[:, outputs] = np.arange(E * len(outputs)).reshape(E, -1)
    if (cells[known] < 0).any():
        lacking = [names[j] for j in np.unique(output[cells[known] < 0])]
        raise ValueError(f"noise_cov lacks the measured outputs {some(lacking)}.")
    if len(C) == E * len(outputs):
        C = C[np.ix_(cells[known], cells[known])]
    elif len(C) == len(outputs) and p > 1:
        C = C[np.ix_(cells[0, output], cells[0, output])]
        C = np.where(experiment[:, None] == experiment, C, 0.0)
    elif len(C) == count:
        C = C[np.ix_(*[cells[known].argsort().argsort()] * 2)]
    else:
        each = f", or for each of one experiment's {len(outputs)} outputs" * (E > 1 and p > 1)
        raise ValueError(
            f"noise_cov has the shape {C.shape}, but needs a row and a column for each of the "
            f"{count} measured value(s){each}."
        )
    return checked_covariance(C, "noise_cov")


def measurement(data: tuple[Any, ...], shape: tuple[int, ...], names: Any) -> Measurement:
    """``shape`` is that of the model's outputs, and ``names`` theirs or None."""
    observed, noise_std, discrepancy_std, *noise_cov = data
    labels = labelled(observed)[0]
    shared = any(set(labels) & set(labelled(own)[0]) for own in data[1:3])
    if names is None and shared and shape == (len(labels),) and not isinstance(observed, Mapping):
        names = labels  # so that the stds are matched to them
    values, places = by_output(observed, "observed", names)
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
        _std(noise_std, "noise_std", values, names, places),
        _std(discrepancy_std, "discrepancy_std", values, names, places),
    )
    std = np.fmax(std, np.fmax(ROUNDING * np.abs(values), 1e-300))
    size = int(np.prod(shape))
    found = Measurement(values.reshape(-1, size), std.reshape(-1, size), None, values.shape)
    if not noise_cov or noise_cov[0] is None:
        return found
    return found.plus(_noise_covariance(noise_cov[0], found.values, names, places))
