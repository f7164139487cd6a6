"""A first look at a teacher: where to learn it, y's units and basis, and the rows held out."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from skdgp._estimator.categories import Categories
from skdgp.export._distillation.correlation import principal_axes
from skdgp.export._distillation.network import Outputs
from skdgp.export._distillation.policy import DISTILLATION
from skdgp.export._distillation.region import Region
from skdgp.export._distillation.teacher import Teacher

BLOCK_ROWS, FEWEST_ROWS, FIRST_ROWS = 2**11, 2**8, 2**10
BLOCK_ELEMENTS = 2**22  # of the teacher's answer for all outputs
LEAST_SPREAD = 0.1  # of y's std in the box, since the rows near the runs may all lie on a plateau


class Answers(NamedTuple):
    """The teacher's, over y's std. The last three are (n, outputs)."""

    X: ndarray
    mean: ndarray
    std: ndarray
    quiet_std: ndarray  # without noise, or NaN


def rms(values: ndarray, axis: int | None = 0) -> ndarray:
    return np.sqrt(np.mean(np.square(values), axis))


def _spread(mean: ndarray, std: ndarray) -> ndarray:
    """The std of y over these rows, for values of any size. It is 0 for a constant."""
    mean = mean - mean[0]
    size = np.maximum(np.abs(mean).max(0), std.max(0))
    unit = np.where(size > 0, size, 1.0)
    return size * np.hypot((mean / unit).std(0), rms(std / unit))


def _region(teacher: Teacher, rng: Generator) -> Region:
    counts = Categories(teacher.table.levels).counts
    circles = teacher.table.knowledge.circles
    periods = circles.periods if circles else None
    around = partial(Region.around, teacher.centres, counts, periods=periods)
    wider = around(wider=True)
    if teacher.takes(np.vstack([wider.corners(), wider.anywhere(16, rng)])):
        return wider
    return around(wider=False)


class Survey:
    """Of many outputs, the mean is learnt in a basis, and the std at a few of them: the probes."""

    probes: ndarray

    def __init__(self, teacher: Teacher, rng: Generator) -> None:
        self.teacher, self.region = teacher, _region(teacher, rng)
        p = teacher.moments(teacher.centres[:1])[0].shape[1]
        most = max(BLOCK_ELEMENTS // p, FEWEST_ROWS)
        self.block, self.breadth = min(most, BLOCK_ROWS), min(p, DISTILLATION.broadest) ** 0.5
        self.is_wide = p > DISTILLATION.few_outputs

        mean, std = teacher.moments(self.region.mixed(min(most, FIRST_ROWS), rng))
        self.blank = np.isnan(mean).all(0)  # outputs that no run had
        scale = np.where(self.blank, 0.0, _spread(mean, std))
        self.varying, self.unit = np.flatnonzero(scale), np.where(scale > 0, scale, 1.0)
        self.shift = mean[0] + np.mean(mean - mean[0], 0)

        count = int(min(most, DISTILLATION.held_out / self.breadth))
        self.held = held = self.answers(self.region.near(count, rng), quiet=True)
        self.spread = np.maximum(_spread(held.mean, held.std), LEAST_SPREAD)
        self.goal = self._allowed(DISTILLATION.goal, held.quiet_std)
        self.enough = self._allowed(DISTILLATION.enough, held.std)
        self.short = self._allowed(DISTILLATION.short, held.std)
        self.quiet_share = float(rms(held.quiet_std, None) / (rms(held.std, None) + 1e-100))

        self.probes, basis = self._reduced(mean) if self.is_wide else (np.arange(p), np.eye(p))
        scale[self.blank] = np.nan
        self.outputs = Outputs(self.shift, scale, basis, self._reach())

    def _allowed(self, shares: tuple[float, float], stds: ndarray) -> ndarray:
        return np.hypot(shares[0] * rms(stds), shares[1] * self.spread)

    def _reduced(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        """The probes, and principal components that leave out a quarter of the goal at most."""
        p, Z = mean.shape[1], np.nan_to_num((mean - self.shift) / self.unit)
        some = self.varying if len(self.varying) else np.arange(p)
        probes = some[np.linspace(0, len(some) - 1, DISTILLATION.few_outputs).astype(int)]
        variances, axes = principal_axes(Z, DISTILLATION.most_coefficients)
        left = np.mean(Z * Z) - np.cumsum(variances) / p
        return probes, p**0.5 * axes[: 1 + int(np.sum(left > np.mean(self.goal**2) / 16))]

    def _reach(self) -> ndarray:
        if self.teacher.runs is None:
            return np.ones(len(self.unit))
        at_runs = self.teacher.regressor.predict(self.teacher.runs).reshape(-1, len(self.unit))
        return np.fmax(_spread(at_runs, 0 * at_runs) / self.unit, 1.0)

    def answers(self, X: ndarray, *, quiet: bool) -> Answers:
        mean, std = self.teacher.moments(X)
        quiet_std = self.teacher.moments(X, noise=False)[1] if quiet else np.nan * std
        found = [(mean - self.shift) / self.unit, std / self.unit, quiet_std / self.unit]
        for own in found:
            own[:, self.blank] = 0.0
        if not (np.isfinite(found[0]).all() and np.isfinite(found[1]).all()):
            raise ValueError(
                "The model predicts NaN or infinity at some rows between those given, so it "
                "cannot be distilled there. Pass an X within whose range it predicts numbers."
            )
        return Answers(X, *found)
