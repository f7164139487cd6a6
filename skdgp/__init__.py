"""Deep Gaussian process emulators for expensive simulators, as a scikit-learn regressor."""

from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING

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

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})


try:
    __version__ = version("skdgp")
except PackageNotFoundError:  # a source tree that was never installed
    __version__ = "unknown"

__all__ = ["DeepGPRegressor", "FieldRegressor", "sample_prior"]
