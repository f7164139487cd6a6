"""Output warping (Snelson et al. 2004), by the Box–Cox transform of the distance from a pole."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.special import expit

from skdgp._engine.backend.arrays import Array, namespace
from skdgp._engine.backend.trees import cached_property

MARGIN = 3.0  # beyond the runs' distances by this factor, a transform goes straight
TRUST = 0.1  # an error in log y, below which a model may take the exponential well beyond the runs


@dataclass(frozen=True)
class OutputWarping:
    """t = (g(sign · (y − pole)) − shift) / scale, which rises with y.

    g(a) is a^power / power, or log a for a power of 0, between ``near`` and ``far``. Outside it is
    straight, so that a wide normal t does not give a huge y. A logarithm has no near end, so that
    its y never reach the pole, unless that pole is only a guess.
    """

    power: float
    pole: float
    sign: float
    near: float
    far: float
    shift: float = 0.0
    scale: float = 1.0  # of the same sign as ``sign``
    decay: float = 1e12  # beyond ``far``, the slope of y falls by e in this many times ``far``
    carries_noise: bool = False  # whether known noise is real, or only steadies the algebra

    @classmethod
    def of(
        cls,
        y: ndarray,
        power: float,
        pole: float,
        *,
        carries_noise: bool = False,
        guess: bool = False,
    ) -> OutputWarping:
        """The one that standardises y, all of which lie on one side of the pole."""
        sign, distance = float(np.sign(y[0] - pole)), np.abs(y - pole)
        near = float(distance.min()) / MARGIN if power or guess else 0.0
        bare = cls(
            power, pole, sign, near, float(distance.max()) * MARGIN, carries_noise=carries_noise
        )
        t = bare(y)
        return replace(bare, shift=float(t.mean()), scale=sign * float(t.std()))

    @classmethod
    def affine(cls, shift: float, scale: float) -> OutputWarping:
        return cls(1.0, 0.0, 1.0, -np.inf, np.inf, shift, scale)

    def flattened(self, error: float, *, sloped: bool = False) -> OutputWarping:
        """A logarithm whose inverse flattens beyond the runs, sooner for a greater error in t.

        The exponential turns a model's slight overshoot in t into a gross one in y. Runs that are
        ``sloped``, with known derivatives, show how y goes on, so it may go farther beyond them.
        """
        if self.power:
            return self
        decay = TRUST / max(error * abs(self.scale), 1e-12)
        most = MARGIN**2 if sloped else 1.0
        return replace(self, far=self.far * min(most, (1 + decay) / MARGIN), decay=decay)

    @property
    def is_affine(self) -> bool:
        return self.power == 1

    @property
    def gaps(self) -> ndarray:
        """From the runs to each pole that is a guess, over the range of the runs."""
        if self.power or not self.near:
            return np.zeros(0)
        return np.array([self.near / (self.far / MARGIN**2 - self.near)])

    @property
    def is_bounded(self) -> bool:
        """Whether y never reaches the pole."""
        return not (self.power or self.near)

    def suits(self, y: ndarray) -> bool:
        """Whether y lies where the transform is curved."""
        a, curved = self._distance(y)
        return bool(np.all(a == curved))

    def _g(self, a: ndarray) -> ndarray:
        return a**self.power / self.power if self.power else np.log(a)

    def _distance(self, y: ndarray) -> tuple[ndarray, ndarray]:
        a = self.sign * (y - self.pole)
        return a, a.clip(self.near or 1e-300, self.far)

    def _beyond(self, a: ndarray) -> ndarray:
        """How far a lies beyond ``far``, in units of the decay."""
        return ((a - self.far).clip(min=0) / (self.decay * self.far)).clip(max=300)

    def __call__(self, y: ndarray) -> ndarray:
        a, curved = self._distance(y)
        with np.errstate(over="ignore"):
            if self.power:
                g = self._g(curved) + (a - curved) * curved ** (self.power - 1)
            else:
                g = self._g(curved) + self.decay * np.expm1(self._beyond(a))
                g += (a - curved).clip(max=0) / curved
            return (g - self.shift) / self.scale

    def slope(self, y: ndarray) -> ndarray:
        a, curved = self._distance(y)
        slope = curved ** (self.power - 1) / abs(self.scale)
        return slope if self.power else slope * np.exp(self._beyond(a))

    def noise(self, y: ndarray, variances: ndarray) -> ndarray:
        """Known noise at y as noise in t, to first order."""
        if self.is_affine:
            return self.scale**-2 * variances
        return variances * self.slope(y) ** 2 if self.carries_noise else variances

    def log_jacobian(self, y: ndarray) -> float:
        """Σ log dt/dy, which turns the log density of t into that of y."""
        return float(np.log(self.slope(y)).sum())

    @cached_property
    def _ends(self) -> list[float]:
        """Those of the curved part of g."""
        return self._g(np.array([self.near or 1e-300, self.far])).tolist()

    def inverse(self, t: Array) -> Array:
        if self.is_affine:
            return self.shift + self.scale * t
        g, (low, high) = t * self.scale + self.shift, self._ends
        xp = namespace(t)
        curved = xp.minimum(xp.maximum(g, low), high)
        if self.power:
            a = (curved * self.power) ** (1 / self.power)
            a = a + (g - curved) * a ** (1 - self.power)
        else:
            a = xp.exp(curved)
            if self.near:
                a = a * (1 + xp.minimum(g - low, 0.0))
            if xp.any(g > high):
                a = a * (1 + self.decay * xp.log1p(xp.maximum(g - high, 0.0) / self.decay))
        return self.pole + self.sign * a


@dataclass(frozen=True)
class Logit(OutputWarping):
    """g(a) = log(a / (width − a)), for an output that saturates at ``pole`` and ``pole + width``.

    ``near`` and ``far`` are the distances of the least and the greatest run.
    """

    width: float = 1.0
    known: bool = False  # whether the asymptotes are the user's bounds, and not estimates

    @classmethod
    def beyond(cls, y: ndarray, below: float, above: float) -> Logit:
        """The one that standardises y, with its asymptotes this far beyond the ends of y."""
        far = below + float(np.ptp(y))
        bare = cls(0.0, float(y.min()) - below, 1.0, below, far, width=far + above)
        t = bare(y)
        return replace(bare, shift=float(t.mean()), scale=float(t.std()))

    @property
    def gaps(self) -> ndarray:
        if self.known:
            return np.zeros(0)
        return np.array([self.near, self.width - self.far]) / (self.far - self.near)

    def flattened(self, error: float, *, sloped: bool = False) -> Logit:
        """One that goes straight beyond the runs, sooner for a greater error in t.

        The asymptotes are estimates, and no better known than t is. A prediction that is unsure
        of t must be free to pass them.
        """
        return replace(self, decay=TRUST / max(error * self.scale, 1e-12))

    @cached_property
    def _ends(self) -> list[float]:
        margin = min(math.log1p(self.decay), 3.0)
        low, high = (math.log(a / (self.width - a)) for a in (self.near, self.far))
        return [low - margin, high + margin]

    def _distances(self, y: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """From each asymptote to the nearest y on the curved part, and from there to y."""
        low, high = self._ends
        least, most = self.width * expit([low, -high])
        below, above = y - self.pole, self.pole + self.width - y
        beyond = (most - above).clip(min=0) - (least - below).clip(min=0)
        return below.clip(least, self.width - most), above.clip(most, self.width - least), beyond

    def suits(self, y: ndarray) -> bool:
        return not self._distances(y)[2].any()

    def __call__(self, y: ndarray) -> ndarray:
        below, above, beyond = self._distances(y)
        g = np.log(below / above) + beyond * (1 / below + 1 / above)
        return (g - self.shift) / self.scale

    def slope(self, y: ndarray) -> ndarray:
        below, above, _ = self._distances(y)
        return (1 / below + 1 / above) / self.scale

    def inverse(self, t: Array) -> Array:
        g, (low, high), xp = t * self.scale + self.shift, self._ends, namespace(t)
        curved = xp.minimum(xp.maximum(g, low), high)
        return self.pole + self.width * xp.sigmoid(curved) * (
            1 + (g - curved) * xp.sigmoid(-curved)
        )
