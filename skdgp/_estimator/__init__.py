"""Between the estimator and the engine: settings, data, units, kernels and saved formats.

It may import the engine, and never the estimator itself.
"""

import gc
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

__all__ = [
    "bulk",
    "data",
    "factors",
    "fitting",
    "gradients",
    "informed",
    "likelihood",
    "persistence",
    "scaling",
    "settings",
    "structure",
    "times",
    "unfitted",
    "validation",
]

if TYPE_CHECKING:
    from skdgp._estimator import (
        bulk,
        data,
        factors,
        fitting,
        gradients,
        informed,
        likelihood,
        persistence,
        scaling,
        settings,
        structure,
        times,
        unfitted,
        validation,
    )
else:

    def __getattr__(name: str) -> ModuleType:
        """These modules bring in torch, which takes seconds, so each waits for its first use."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        collecting = gc.isenabled()
        gc.disable()  # its passes over torch's new objects would find next to nothing to free
        try:
            return import_module(f"{__name__}.{name}")
        finally:
            if collecting:
                gc.enable()
