"""The gate's classifier: a GP on some of the runs, a vote, and local GPs or networks."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from skdgp._engine import policy
from skdgp._engine.backend.arrays import as_array, as_tensor
from skdgp._engine.backend.randomness import subset
from skdgp._engine.fitting.expectation_propagation import TOLERANCE, Sites, fit_sites
from skdgp._engine.fitting.initialization import spread_points
from skdgp._engine.fitting.network_classifier import fit_networks
from skdgp._engine.kernels.gram import Gram
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import ANOVA, ARD, Term, Trend
from skdgp._engine.posteriors.base import Inflation, Posterior
from skdgp._engine.posteriors.classifier import LocalClassifiers, NeighborVote, z_score
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.posteriors.transformed import Mapping, Transformed
from skdgp._engine.training import progress
from skdgp._engine.training.problem import Problem

LOCAL_ROUNDS = 8
ROUGH, LOCAL = (
    1.0,
    3.0,
)  # nats in a round, that end the fit of a GP that is refined, and of a local one
OVERLAP = 1.7  # how many local classifiers see each run
BLOCK_ROWS = 2**13
MOST_PRODUCT_INPUTS = 6


def boundary_kernels(d: int) -> list[Kernel]:
    """For a boundary that is nearly flat, rounded, irregular, or along the axes."""
    inputs, log_scales = tuple(range(d)), np.full(d, 0.5 * math.log(d))
    joint: dict[Term, ndarray] = {ARD(inputs): np.append(0.0, log_scales)}
    kernels = [
        Kernel(math.inf, joint | {Trend(inputs, degree): np.zeros(1)}, -6.0) for degree in (1, 2)
    ]
    kernels.append(Kernel(2.5, joint, -6.0))
    if 1 < d <= MOST_PRODUCT_INPUTS:
        kernels.append(Kernel(1.5, {ANOVA(inputs): np.zeros(2 * d + 1)}, -6.0))
    return kernels


def label_evidence(X: ndarray, second: ndarray) -> float:
    """Roughly, the log probability of these sides."""
    signs = np.where(second, 1, -1)
    return fit_sites(boundary_kernels(X.shape[1])[0], X, signs, rounds=3).evidence


def _latent(sites: Sites, rows: ndarray) -> Transformed:
    posterior = StationaryPosterior(sites.kernel, sites.table)
    return Transformed(
        posterior.inflated(Inflation(latent=policy.GATE.latent_inflation)),
        Mapping(rows[sites.rows]),
    )


def _is_kept(z: ndarray, draws: ndarray) -> ndarray:
    return draws < np.exp(-0.5 * (z.clip(-30, 30) / policy.GATE.band) ** 2)


def _near_boundary(problem: Problem, coarse: NeighborVote, most: int) -> ndarray | None:
    """Rows that thin out with their distance from the boundary, as it would be without them.

    None if they are more than ``most``.
    """
    n, rng, found = problem.n_rows, problem.rng("band"), np.zeros(0, dtype=int)
    for rows in np.array_split(np.arange(n), math.ceil(n / BLOCK_ROWS)):
        X = coarse.index.X[rows]
        z = z_score(coarse.inner.leave_out(X, rows))
        draws = rng.random(len(rows))
        # The vote is slow, and will not unsettle a run that is on its right side already.
        asked = np.flatnonzero(_is_kept(z, draws) | (z * coarse.signs[rows] < 0))
        if len(asked):
            z = z_score(coarse.leave_out(X[asked], rows[asked]))
            found = np.append(found, rows[asked[_is_kept(z, draws[asked])]])
        if len(found) > most:
            return None
    return found


def _local(X: ndarray, signs: ndarray, metric: ndarray) -> Sites:
    """It starts from the extent of its own runs: a coarser kernel would hide thin strips."""
    extent = X.std(0).clip(min=1e-3)
    relevance = (extent * metric / np.max(extent * metric)).clip(min=0.1)
    theta = np.append(0.0, np.log(np.linalg.norm(relevance) * extent / relevance))
    kernel = Kernel(2.5, {ARD(tuple(range(X.shape[1]))): theta}, -5.0)
    return fit_sites(kernel, X, signs, LOCAL_ROUNDS, LOCAL)


def _with_local_classifiers(
    problem: Problem, coarse: NeighborVote, rows: ndarray, metric: ndarray
) -> Posterior:
    rng, size = problem.rng("experts"), problem.budget.local_classifier_rows
    X, signs = coarse.index.X[rows], coarse.signs[rows]
    if min(np.sum(signs > 0), np.sum(signs < 0)) < policy.GATE.fewest_in_band:
        return coarse
    size = size if len(rows) > OVERLAP * size else len(rows)
    count = math.ceil(OVERLAP * len(rows) / size) if size < len(rows) else 1
    centres = as_array(spread_points(as_tensor(X), as_tensor(-np.log(metric)), count, rng))
    parts: list[Transformed] = []
    for centre in centres:
        progress.reached(len(parts) / len(centres))
        own = np.sort(np.square((X - centre) * metric).sum(1).argsort(kind="stable")[:size])
        parts.append(_latent(_local(X[own], signs[own], metric), rows[own]))
    return LocalClassifiers(coarse, parts, centres, metric)


def _global(problem: Problem, signs: ndarray, warm: Kernel | None) -> tuple[Sites, ndarray]:
    """The likeliest GP classifier of some rows, and those rows."""
    rows = subset(problem.rng("boundary"), problem.n_rows, problem.budget.classifier_rows)
    X, is_all = problem.runs.X[rows], len(rows) == problem.n_rows
    tried, kernels = [], [warm] if warm else boundary_kernels(X.shape[1])
    for i, kernel in enumerate(kernels):
        with progress.stage("", 1 / (len(kernels) - i + 4 * (not is_all))):
            tried.append(
                fit_sites(kernel, X, signs[rows], tolerance=TOLERANCE if is_all else ROUGH)
            )
    return max(tried, key=lambda sites: sites.evidence), rows


def _metric(sites: Sites) -> ndarray:
    """How much each input matters, as a share of the greatest."""
    state = Gram(sites.kernel, sites.table)
    slopes = np.linalg.norm(sites.kernel.slopes(state.points, state.points, state.weights), axis=0)
    return ((slopes + 1e-300) / (slopes.max() + 1e-300)).clip(min=policy.GATE.least_relevance)


def _refined(problem: Problem, gp: Posterior, signs: ndarray, metric: ndarray) -> Posterior:
    """By local GPs while the runs near the boundary are few enough, and else by networks."""
    n, budget = problem.n_rows, problem.budget
    if n <= budget.voting_rows:
        coarse = NeighborVote(gp, problem.runs.X[:], signs, metric)
        if n <= budget.classifier_rows:
            return coarse
        if (band := _near_boundary(problem, coarse, budget.band_rows)) is not None:
            with progress.stage("local classifiers"):
                return _with_local_classifiers(problem, coarse, band, metric)
    with progress.stage("networks"):
        networks = fit_networks(problem, signs > 0, gp, metric)
    rows = subset(problem.rng("voters"), n, budget.voting_rows)
    latent = NeighborVote(networks, problem.runs.X[rows], signs[rows], metric)
    return latent if len(rows) == n else Transformed(latent, Mapping(rows))


def fit_boundary(
    problem: Problem, second: ndarray, warm: Kernel | None = None
) -> tuple[Posterior, float]:
    """A latent that is positive on the second side, and about the log probability of the sides."""
    if problem.embedding is not None:
        latent, evidence = fit_boundary(problem.embedded(), second)
        return Transformed(latent, Mapping(embedding=problem.embedding)), evidence
    signs = np.where(second, 1, -1).astype(np.int8)
    best, rows = _global(problem, signs, warm)
    latent = _refined(problem, _latent(best, rows), signs, _metric(best))
    return latent, best.evidence * problem.n_rows / len(rows)
