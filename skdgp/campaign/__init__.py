"""Campaigns that choose their own runs: for accuracy, an optimum, a threshold or a match."""

from typing import TYPE_CHECKING

from skdgp._lazy import lazy_names
from skdgp.campaign._campaign import Campaign
from skdgp.campaign._command import Command
from skdgp.campaign._goals import Match, Maximize, Minimize, Threshold

if TYPE_CHECKING:
    from skdgp.campaign._optuna import OptunaSampler
else:
    __getattr__, __dir__ = lazy_names(__name__, {"OptunaSampler": "_optuna"})

__all__ = ["Campaign", "Command", "Match", "Maximize", "Minimize", "OptunaSampler", "Threshold"]
