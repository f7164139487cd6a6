"""Where a network is trained: near some rows, and anywhere in a box around them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from skdgp.export._distillation.network import Box
from skdgp.export._distillation.policy import DISTILLATION

ROUNDING = 1e-6  # of a constant input, as by float32


def _bend(t: ndarray) -> float:
    """The k for which log(1 + k t) puts the median of t's values in the middle, if one is due."""
    median = max(float(np.median(np.unique(t))), 1e-12)
    return (1 - 2 * median) / median**2 if median < DISTILLATION.crowded else 0.0


def _warping(x: ndarray) -> tuple[float, float, float]:
    """The k, origin and width of a column, as in ``Box``."""
    low, high = x.min(), x.max()
    if high - low <= 2 * np.spacing(abs(low)):
        half = ROUNDING * (abs(low) or 1.0)
        return 0.0, low - half, 2 * half
    ways = ((_bend((x - a) / (b - a)), a, b - a) for a, b in ((low, high), (high, low)))
    return max(ways, key=lambda way: way[0])


def _unbent(u: ndarray, bends: dict[int, ndarray]) -> ndarray:
    """t, from u (d, n)."""
    t = u.copy()
    for j, k in bends.items():
        t[j] = np.expm1(u[j] * np.log1p(k)) / k
    return t


@dataclass(frozen=True)
class Region:
    box: Box
    centres: ndarray  # (n, d)
    count: int  # of those that differ
    margin: float  # of the box, in u and at most in t

    @classmethod
    def around(
        cls,
        centres: ndarray,
        counts: Mapping[int, int],
        *,
        periods: Mapping[int, float] | None = None,
        wider: bool,
    ) -> Region:
        """``counts`` are those of the levels. A ``wider`` box has room for new rows like these."""
        n, d = np.unique(centres, axis=0).shape  # replicates fill no gaps
        margin = wider * float(np.clip(2 * (1 + np.log(d)) / n, *DISTILLATION.margins))
        warpings = [
            (0.0, 0.0, np.inf) if j in counts else _warping(centres[:, j]) for j in range(d)
        ]
        for j, period in (periods := periods or {}).items():  # one turn, about the centres
            warpings[j] = 0.0, (centres[:, j].min() + centres[:, j].max() - period) / 2, period
        k, origin, width = np.array(warpings).T[..., None]
        bends = {j: own for j, own in enumerate(k) if own}
        low, high = _unbent(np.full((d, 1), -margin), bends), np.full((d, 1), 1 + margin)
        ends = np.where(k > 0, k / np.log1p(k + (k == 0)), 1.0) / (1 + k * np.hstack([low, high]))
        slopes = np.array([[0.5, 0.5], [-0.5, 0.5]]) @ ends.T
        codes = {j: np.arange(count, dtype=np.float64) for j, count in counts.items()}
        box = Box(origin, 1 / width, low, high, slopes, bends, codes)
        if periods:
            box.straight, box.circles = 1.0 - np.isin(range(d), list(periods))[:, None], (*periods,)
        return cls(box, centres, n, margin)

    def _bent(self, X: ndarray) -> ndarray:
        """u (d, n)."""
        u = (X.T - self.box.origin) * self.box.rate
        for j, k in self.box.bends.items():
            u[j] = np.log1p(k * u[j]) / np.log1p(k)
        return u

    def _rows(self, u: ndarray, levels: ndarray) -> ndarray:
        box = self.box
        t = _unbent(u, box.bends).clip(box.low, box.high)
        X = (box.origin + t / np.where(box.rate, box.rate, 1.0)).T.copy()
        X[:, list(box.codes)] = levels
        return X

    def corners(self) -> ndarray:
        """Two rows, which hold both ends of every number's range."""
        u = np.tile([-1.0, 2.0], (self.centres.shape[1], 1))
        return self._rows(u, self.centres[:1, list(self.box.codes)])

    def near(self, n: int, rng: Generator) -> ndarray:
        """A centre plus a part of the difference of two others, which stays on any plane of them.

        The part is Scott's bandwidth, and a row that leaves their range is reflected into it.
        """
        count, d = self.count, self.centres.shape[1]
        chosen = [self.centres[rng.integers(len(self.centres), size=n)] for _ in range(3)]
        a, b, c = map(self._bent, chosen)
        u = a + (b - c) * rng.uniform(size=n) * 1.5**0.5 * count ** (-1 / (d + 4))
        edge = min(self.margin, 1 / count)  # the gap that random runs leave at an end
        width = 1 + 2 * edge
        u = width - np.abs((u + edge) % (2 * width) - width) - edge
        return self._rows(u, chosen[0][:, list(self.box.codes)])

    def anywhere(self, n: int, rng: Generator) -> ndarray:
        counts = [len(own) for own in self.box.codes.values()]
        u = rng.uniform(-self.margin, 1 + self.margin, (self.centres.shape[1], n))
        return self._rows(u, rng.integers(counts, size=(n, len(counts))) if counts else u[:0].T)

    def mixed(self, n: int, rng: Generator, *chosen: ndarray) -> ndarray:
        """So many rows in any order: those chosen, some anywhere, and the others near."""
        rows = [self.anywhere(int(DISTILLATION.anywhere * n), rng), *chosen]
        return rng.permutation(np.vstack([*rows, self.near(n - sum(map(len, rows)), rng)]))
