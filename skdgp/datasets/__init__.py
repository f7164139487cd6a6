"""Simulator runs and test functions with abrupt changes, to try an emulator on."""

from skdgp.datasets._black_holes import load_black_holes
from skdgp.datasets._functions import plateau_function, step_function

__all__ = ["load_black_holes", "plateau_function", "step_function"]
