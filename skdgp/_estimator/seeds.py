"""From ``random_state`` to the engine's seed."""

from __future__ import annotations

import numpy as np
from sklearn.utils import check_random_state

RandomState = int | np.random.RandomState | None


def seed_from(random_state: RandomState) -> int:
    """The engine's seed. As in scikit-learn, None draws it from NumPy's global generator."""
    return int(check_random_state(random_state).randint(2**31 - 1))
