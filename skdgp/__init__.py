"""Deep Gaussian process emulators for expensive simulators, as a scikit-learn regressor."""

from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING

from skdgp._lazy import lazy_names

_HOMES = {
    "DeepGPRegressor": "_regressor",
    "FieldRegressor": "_field_regressor",
    "sample_prior": "_prior",
}

if TYPE_CHECKING:
    from skdgp._field_regressor import FieldRegressor
    from skdgp._prior import sample_prior
    from skdgp._regressor import DeepGPRegressor
else:
    __getattr__, __dir__ = lazy_names(__name__, _HOMES)

try:
    __version__ = version("skdgp")
except PackageNotFoundError:  # a source tree that was never installed
    __version__ = "unknown"

__all__ = ["DeepGPRegressor", "FieldRegressor", "sample_prior"]
