"""The way into the engine: fitting under a conditioning, and opening what was saved."""

from __future__ import annotations

import torch

from skdgp._engine.exact.borrowed import BorrowedMeans
from skdgp._engine.exact.posterior import ExactPosterior
from skdgp._engine.exact.stationary import StationaryPosterior
from skdgp._engine.inducing.posterior import InducingPosterior
from skdgp._engine.local.posterior import LocalPosterior
from skdgp._engine.model.dense import FixedTerms
from skdgp._engine.posterior import Fit, Loader, Posterior, State
from skdgp._engine.selection.ensemble import Ensemble
from skdgp._engine.selection.experts import Experts
from skdgp._engine.selection.gate import Gate, Level
from skdgp._engine.selection.mapped import Mapped
from skdgp._engine.selection.search import Tell, select
from skdgp._engine.selection.vote import Voted
from skdgp._engine.training.problem import Problem

KINDS: tuple[type[Posterior], ...] = (
    StationaryPosterior,
    ExactPosterior,
    InducingPosterior,
    LocalPosterior,
    Mapped,
    Gate,
    Voted,
    Experts,
    Level,
    Ensemble,
    BorrowedMeans,
)


def fit(problem: Problem, conditioning: str, previous: Posterior | None, tell: Tell) -> Fit:
    """``"auto"`` allows both exact and local members. An earlier fit is continued if it can be."""
    if conditioning == "inducing":
        return InducingPosterior.fit(
            problem, previous if isinstance(previous, InducingPosterior) else None
        )
    return select(problem, conditioning, previous if isinstance(previous, Ensemble) else None, tell)


def restore(state: State, terms: FixedTerms | None, device: torch.device | str) -> Posterior:
    return Loader({cls.kind: cls for cls in KINDS}, terms, device)(state)
