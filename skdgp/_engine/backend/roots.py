"""The roots of many rising functions at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import ndarray

SMALL = 1e-14  # a value that counts as 0, for functions whose size is about 1
MOST_STEPS = 120  # twice the bisections that reach the last digit


def rising_roots(f: Callable[[ndarray], ndarray], low: ndarray, high: ndarray) -> ndarray:
    """Where f passes 0 between ``low`` and ``high``, or else the nearer of those.

    By Chandrupatla's (1997) method: inverse quadratic interpolation where the last three points
    allow it, and bisection elsewhere. A root that has been found stays, so none depends on another.
    """
    a, b, at_a, at_b = low, high, f(low), f(high)
    root, done = np.where(at_a >= 0, low, high), (at_a >= 0) | (at_b <= 0)
    share, least = np.full_like(root, 0.5), 2.0**-60 * (high - low)
    for _ in range(MOST_STEPS):
        if done.all():
            break
        x = np.where(done, root, a + share * (b - a))
        value = f(x)
        # The root lies between a, the newest point, and b. c is the point that was dropped.
        same = (value > 0) == (at_a > 0)
        c, at_c = np.where(same, a, b), np.where(same, at_a, at_b)
        a, at_a, b, at_b = x, value, np.where(same, b, a), np.where(same, at_b, at_a)
        root = np.where(done, root, np.where(abs(at_a) <= abs(at_b), a, b))
        with np.errstate(all="ignore"):
            margin = (np.spacing(abs(a)) + least) / abs(b - a)
            done = done | (abs(value) < SMALL) | ~(margin < 0.5)
            xi, phi = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
            share = at_a / (at_b - at_a) * at_c / (at_b - at_c)
            share += (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
            smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi) & ~done
            share = np.where(smooth, share.clip(margin, 1 - margin), 0.5)
    return root
