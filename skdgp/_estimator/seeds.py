"""From ``random_state`` to the engine's seed."""

from __future__ import annotations

import numpy as np
from sklearn.utils import check_random_state

RandomState = int | np.random.RandomState | None


def own_random_state(random_state: RandomState) -> np.random.RandomState:
    """None takes fresh entropy, and leaves NumPy's global state alone."""
    return np.random.RandomState() if random_state is None else check_random_state(random_state)


def seed_from(random_state: RandomState) -> int:
    """A seed for the engine."""
    return int(own_random_state(random_state).randint(2**31 - 1))
