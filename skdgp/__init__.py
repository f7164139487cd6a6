"""Deep Gaussian process emulators for expensive simulators, as a scikit-learn regressor."""

from importlib.metadata import PackageNotFoundError, version

from skdgp._prior import sample_prior
from skdgp._regressor import DeepGPRegressor

try:
    __version__ = version("skdgp")
except PackageNotFoundError:  # a source tree that was never installed
    __version__ = "unknown"

__all__ = ["DeepGPRegressor", "sample_prior"]
