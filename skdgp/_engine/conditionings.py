"""The ways to condition the output layer, by name."""

from __future__ import annotations

from .exact import ExactPosterior
from .inducing import InducingPosterior
from .local import LocalPosterior
from .posterior import Posterior

CONDITIONINGS: dict[str, type[Posterior]] = {
    "exact": ExactPosterior,
    "inducing": InducingPosterior,
    "local": LocalPosterior,
}
