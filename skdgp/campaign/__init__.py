"""Campaigns that choose their own runs: for accuracy, an optimum, a threshold or a match."""

from skdgp.campaign._campaign import Campaign
from skdgp.campaign._goals import Match, Maximize, Minimize, Threshold

__all__ = ["Campaign", "Match", "Maximize", "Minimize", "Threshold"]
