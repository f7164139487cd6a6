"""Look at a fitted emulator.

Make each display with its ``from_estimator``, or for the answer to a question its
``from_result``, or for a campaign its ``from_campaign``. It keeps the plotted numbers as
attributes, and its ``plot`` draws them again without predicting. An estimator may be in a
:class:`~sklearn.pipeline.Pipeline`, and but for :class:`LayersDisplay` and :class:`ElboDisplay` it
may be a
:class:`~sklearn.gaussian_process.GaussianProcessRegressor`. For a :class:`~skdgp.FieldRegressor`,
``target`` counts the outputs in C order. Drawing needs matplotlib; importing does not.
"""

from skdgp.plotting._calibration import CalibrationDisplay
from skdgp.plotting._campaign import CampaignDisplay
from skdgp.plotting._elbo import ElboDisplay
from skdgp.plotting._emulation import EmulationDisplay
from skdgp.plotting._field import FieldDisplay
from skdgp.plotting._layers import LayersDisplay
from skdgp.plotting._posterior import PosteriorDisplay
from skdgp.plotting._propagation import PropagationDisplay
from skdgp.plotting._slice import SliceDisplay
from skdgp.plotting._sobol import SobolDisplay
from skdgp.plotting._surface import SurfaceDisplay

__all__ = [
    "CalibrationDisplay",
    "CampaignDisplay",
    "ElboDisplay",
    "EmulationDisplay",
    "FieldDisplay",
    "LayersDisplay",
    "PosteriorDisplay",
    "PropagationDisplay",
    "SliceDisplay",
    "SobolDisplay",
    "SurfaceDisplay",
]
