"""A reader for your files of runs, and runs and test functions to try an emulator on."""

from skdgp.datasets._black_holes import load_black_holes
from skdgp.datasets._functions import plateau_function, step_function
from skdgp.datasets._runs import read_runs

__all__ = ["load_black_holes", "plateau_function", "read_runs", "step_function"]
