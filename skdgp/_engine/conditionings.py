"""The ways to condition the output layer, by name."""

from __future__ import annotations

from skdgp._engine.exact.posterior import ExactPosterior
from skdgp._engine.inducing.posterior import InducingPosterior
from skdgp._engine.local.posterior import LocalPosterior
from skdgp._engine.posterior import Posterior

CONDITIONINGS: dict[str, type[Posterior]] = {
    "exact": ExactPosterior,
    "inducing": InducingPosterior,
    "local": LocalPosterior,
}
