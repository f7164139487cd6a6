"""Look at a fitted emulator.

Make each display with its ``from_estimator``. It keeps the plotted numbers as attributes, and
its ``plot`` draws them again without predicting. All but :class:`LayersDisplay` and
:class:`ElboDisplay` also take a :class:`~sklearn.gaussian_process.GaussianProcessRegressor`, and
all take a :class:`~sklearn.pipeline.Pipeline`. For a :class:`~skdgp.FieldRegressor`, ``target``
counts the outputs in C order. Drawing needs matplotlib; importing does not.
"""

from skdgp.plotting._calibration import CalibrationDisplay
from skdgp.plotting._elbo import ElboDisplay
from skdgp.plotting._emulation import EmulationDisplay
from skdgp.plotting._field import FieldDisplay
from skdgp.plotting._layers import LayersDisplay
from skdgp.plotting._slice import SliceDisplay
from skdgp.plotting._surface import SurfaceDisplay

__all__ = [
    "CalibrationDisplay",
    "ElboDisplay",
    "EmulationDisplay",
    "FieldDisplay",
    "LayersDisplay",
    "SliceDisplay",
    "SurfaceDisplay",
]
