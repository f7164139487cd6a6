"""Look at a fitted emulator.

Make each display with its ``from_estimator``. It keeps the plotted numbers as attributes, and
its ``plot`` draws them again without predicting. All but :class:`LayersDisplay` and
:class:`ElboDisplay` also take a :class:`~sklearn.gaussian_process.GaussianProcessRegressor`, and
all take a :class:`~sklearn.pipeline.Pipeline`. Drawing needs matplotlib; importing does not.
"""

from ._calibration import CalibrationDisplay
from ._elbo import ElboDisplay
from ._emulation import EmulationDisplay
from ._layers import LayersDisplay
from ._slice import SliceDisplay
from ._surface import SurfaceDisplay

__all__ = [
    "CalibrationDisplay",
    "ElboDisplay",
    "EmulationDisplay",
    "LayersDisplay",
    "SliceDisplay",
    "SurfaceDisplay",
]
