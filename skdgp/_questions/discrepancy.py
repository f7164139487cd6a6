"""Kennedy and O'Hagan's (2001) discrepancy: a GP between the simulator and reality."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import _safe_indexing

from skdgp._engine.fields.likelihood import whitened
from skdgp._estimator.categories import some
from skdgp._estimator.description import describe
from skdgp._estimator.times import Clock
from skdgp._questions.measurement import (
    MOST_SHARING,
    TYPED,
    Measurement,
    checked_covariance,
    require_few,
)
from skdgp._questions.priors import Prior

JUDGED, N_ERRORS = 8, 100  # samples at which the emulator's errors are drawn, and draws at each


class Setting(NamedTuple):
    """A known input that differs between the experiments."""

    values: ndarray
    levels: tuple[Any, ...] | None
    clock: Clock | None


class Layout(NamedTuple):
    """What a plot of the discrepancy needs."""

    n_experiments: int
    shape: tuple[int, ...]  # of a curve or an image, and else empty
    settings: dict[str, Setting]
    output_names: ndarray | None


def _in_one_turn(angles: ndarray, period: float) -> ndarray:
    """Moved by whole turns, so that the circle is cut where it has the widest gap."""
    own = (angles - angles.min()) % period
    starts = np.sort(own)
    gaps = np.diff(starts, append=period)
    last = starts[gaps > (1 - TYPED) * gaps.max()][-1]  # of equal gaps, that at the given wrap
    return np.asarray(angles.min() + own - period * (own > last))


class Discrepancy:
    """Its kernel's inputs are the known inputs that are numbers, and a field's positions.

    Each target and each level of a known categorical input has a discrepancy of its own. Targets
    with no known inputs count as a curve.
    """

    def __init__(self, kernel: Any, regressor: Any, prior: Prior, given: Measurement) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(
                "discrepancy must be a scikit-learn kernel, such as 0.1**2 * RBF(0.3), got "
                f"{kernel!r}. The std of an independent error is discrepancy_std."
            )
        (E, p), own, table = given.values.shape, describe(regressor), prior.space.table
        settings, places = prior.settings(E)
        settings = table.knowledge.filled(settings)[places]
        if np.isnan(settings).any():
            raise ValueError(
                "Behind a pipeline, discrepancy needs every value in known. Fill the gaps, or "
                "leave that input out of known, so that it is inferred."
            )
        for j, period in table.knowledge.circles.periods.items() if table.knowledge.circles else ():
            settings[:, j] = _in_one_turn(settings[:, j], period)
        coded = [j for j in prior.known if j in table.levels]
        columns = sorted(j for j in prior.known if j not in coded)
        is_curve = p > 1 and bool(own.low_rank or own.factors or not columns)
        if not (is_curve or columns):
            raise ValueError(
                "discrepancy is a kernel over the known inputs that are numbers, or over a curve's "
                "positions, and there are neither. Give known, or use discrepancy_std for an "
                "independent error and noise_cov for a shared one."
            )
        columns = [j for j in columns if not is_curve or np.ptp(settings[:, j])]
        shape = (own.shape or (p,)) if is_curve else ()
        self.kernel, self.given, self.settings = kernel, given, places
        self.names = [table.names[j] for j in columns] + ["position"] * len(shape)
        positions = np.indices(shape).reshape(len(shape), p if shape else 1).T
        positions = np.resize(positions / np.maximum(np.subtract(shape, 1), 1), (E * p, len(shape)))
        self.inputs = np.hstack([settings[:, columns].repeat(p, 0), positions])
        targets = np.tile(np.arange(p) * (not is_curve), E)
        groups = np.column_stack([settings[:, coded].repeat(p, 0), targets])
        self.groups = np.unique(groups, axis=0, return_inverse=True)[1].ravel()
        varied = [j for j in sorted(prior.known) if np.ptp(settings[:, j])]
        described = {
            table.names[j]: Setting(settings[:, j], table.levels.get(j), table.clocks.get(j))
            for j in varied
        }
        self.layout = Layout(E, shape, described, own.output_names)

    def covariance(self, cells: ndarray) -> ndarray:
        """Between the values that this mask (E, p) marks."""
        require_few(int(cells.sum()), "discrepancy")
        try:
            K = self.kernel(self.inputs[cells.ravel()])
        except ValueError as error:
            raise ValueError(
                f"discrepancy must be a kernel of {len(self.names)} input(s), "
                f"{some(self.names)}: {error}."
            ) from None
        groups = self.groups[cells.ravel()]
        return checked_covariance(K * (groups[:, None] == groups), "The matrix of discrepancy")

    def added(self) -> Measurement:
        return self.given.plus(self.covariance(~np.isnan(self.given.values)))

    def _of_emulator(self, regressor: Any, X: Any, rng: np.random.Generator) -> ndarray:
        """The covariance of its errors at the measured values, on average over some samples."""
        known, G, errors = ~np.isnan(self.given.values), int(self.settings.max()) + 1, []
        for start in range(0, min(JUDGED * G, np.shape(X)[0]), G):
            rows, seed = _safe_indexing(X, start + self.settings), int(rng.integers(2**31))
            mean, std = (
                np.reshape(own, (*known.shape, 1))
                for own in regressor.predict(rows, return_std=True)
            )
            if hasattr(regressor, "sample_y"):
                draws = regressor.sample_y(rows, N_ERRORS, random_state=seed)
                errors.append((np.reshape(draws, (*known.shape, -1)) - mean)[known])
            else:
                errors.append(std[known] * rng.standard_normal((known.sum(), N_ERRORS)))
        return np.asarray(np.hstack(errors) @ np.hstack(errors).T / (len(errors) * N_ERRORS))

    def draws(self, regressor: Any, X: Any, rng: np.random.Generator) -> ndarray:
        """(samples, *observed's shape): one given each sample, for X as ``Likelihood`` takes it.

        Of a very large field, they are NaN where nothing was measured.
        """
        values, total, G = self.given.values, self.added(), int(self.settings.max()) + 1
        known, n = ~np.isnan(values), np.shape(X)[0] // G
        cells = known | (values.size <= MOST_SHARING)
        K, residuals = self.covariance(cells), []
        for rows in np.array_split(np.arange(n * G).reshape(n, G), 1 + n * values.size // 2**22):
            means = regressor.predict(_safe_indexing(X, rows.ravel())).reshape(len(rows), G, -1)
            residuals.append((values - means[:, self.settings])[:, known])
        C = total.covariance + self._of_emulator(regressor, X, rng)
        white = whitened(C, np.hstack([K[known[cells]], np.vstack(residuals).T]))[0]
        gain, z = np.hsplit(white, [len(K)])
        sizes, axes = np.linalg.eigh(K - gain.T @ gain)
        found = np.full((n, *values.shape), np.nan)
        spread = rng.standard_normal((n, len(K))) @ (axes * np.sqrt(sizes.clip(min=0))).T
        found[:, cells] = z.T @ gain + spread
        return found.reshape(n, *self.given.shape)
