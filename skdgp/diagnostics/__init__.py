"""Which inputs matter, what the outputs may be, whether to go deep, and how good a fit is."""

from skdgp.diagnostics._extrapolation import extrapolation
from skdgp.diagnostics._left_out import leave_one_out
from skdgp.diagnostics._propagation import PropagationResult, propagate
from skdgp.diagnostics._shapley import ShapleyResult, shapley_effects
from skdgp.diagnostics._sobol import SobolResult, sobol_indices
from skdgp.diagnostics._stationarity import StationarityResult, check_stationarity

__all__ = [
    "PropagationResult",
    "ShapleyResult",
    "SobolResult",
    "StationarityResult",
    "check_stationarity",
    "extrapolation",
    "leave_one_out",
    "propagate",
    "shapley_effects",
    "sobol_indices",
]
