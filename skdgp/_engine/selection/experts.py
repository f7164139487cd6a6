"""Fitting a mixture of experts: each run's side, the gate between them, and an expert for each."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from skdgp._engine import policy
from skdgp._engine.kernels.output_warping import OutputWarping
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.posteriors.base import Fit, Posterior
from skdgp._engine.posteriors.experts import ConstantPosterior, MixtureOfExperts
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.posteriors.transformed import Mapping, Transformed
from skdgp._engine.runs import Dataset
from skdgp._engine.selection.boundary import fit_boundary, label_evidence
from skdgp._engine.selection.choices import Candidate, Proposal
from skdgp._engine.selection.jumps import Cut, gap, plateau, steps
from skdgp._engine.selection.structure import StructureSearch
from skdgp._engine.solvers.leave_out import Groups
from skdgp._engine.training import jobs
from skdgp._engine.training.problem import NO_NOISE, Problem

MEDIAN_SQUARE = 0.455  # of a standard normal
CHECKING_STEPS = 8
BLOCK_ROWS = 2**14

Select = Callable[[Problem, Groups, Posterior | None], Fit]


class Split(NamedTuple):
    """The sides of some runs."""

    second: ndarray  # a mask
    cut: Cut | None  # that gives it, if y alone does
    sides: list[tuple[Candidate, float]]  # each one's plain kernel, and its mean y
    evidence: float

    @property
    def is_plateau(self) -> bool:
        return self.cut is not None and self.cut.plateau


def _split(
    table: Dataset, plain: Kernel, problem: Problem, second: ndarray, cut: Cut | None
) -> Split:
    """Each side has the plain kernel, or a smoother one, not yet tuned."""
    starts = [plain, replace(plain, log_noise=-12.0)] if plain.log_noise > -12 else [plain]
    if count := len(plain.log_gradient_noise):  # which may have stood for the jump
        starts.append(starts[-1].with_gradient_noise(count))
    starts += [kernel.stretched(factor) for kernel in starts for factor in (3.0, 10.0)]
    sides = []
    for rows in (~second, second):
        own = table.rows(np.flatnonzero(rows))
        offset = float(own.y.mean())
        search = StructureSearch(own._replace(y=own.y - offset), problem.search.noise_bounds)
        sides.append((search.fitted(Proposal(starts, None), 0), offset))
    return Split(second, cut, sides, sum(side.evidence for side, _ in sides))


def _tuned(split: Split, problem: Problem) -> Split:
    sides = [
        (StructureSearch(side.table, problem.search.noise_bounds).again(side, CHECKING_STEPS), mean)
        for side, mean in split.sides
    ]
    return split._replace(sides=sides, evidence=sum(side.evidence for side, _ in sides))


def _relevant_inputs(problem: Problem, table: Dataset, plain: Kernel) -> ndarray:
    scales, embedding = plain.inverse_scales(table.X.shape[1]), problem.embedding
    used = scales >= scales.max() / policy.GATE.relevance
    return embedding(table.X)[:, used[embedding.sources]] if embedding else table.X[:, used]


def find_plateau(problem: Problem, table: Dataset, plain: Kernel) -> Split | None:
    """Runs with one y that fill a region, so that a classifier can tell them from the others."""
    if problem.search.is_mean_response or (cut := plateau(table.X, table.y)) is None:
        return None
    second = cut(table.y)
    shares = np.array([np.mean(second), np.mean(~second)])
    goal = policy.GATE.region * len(second) * shares @ np.log(shares) - policy.GATE.least_gain / 2
    fills = label_evidence(_relevant_inputs(problem, table, plain), second) > goal
    return Split(second, cut, [], math.inf) if fills else None


def find_jump(
    problem: Problem, table: Dataset, plain: Kernel, goal: float, *, even: bool
) -> Split | None:
    """The likeliest split, its labels included, if it beats the plain kernel and the goal.

    The sides of a true jump are so much smoother that they beat that kernel even untuned.
    Where its errors are known to be ``even``, only a gap in y itself can still be one.
    """
    y, used = table.y, _relevant_inputs(problem, table, plain)
    if problem.search.is_mean_response and plateau(table.X, y):
        return None
    if not (
        len(y) >= 2 * policy.GATE.fewest_runs
        and np.ptp(y)
        and plain.inverse_scales(table.X.shape[1]).any()
    ):
        return None
    options: dict[bytes, tuple[ndarray, Cut | None]] = {}
    for values in (y,) if even else (y, *steps(used, y)):
        if cut := gap(values):
            second = cut(values)
            options.setdefault(
                (second ^ second[0]).tobytes(), (second, cut if values is y else None)
            )
    splits = [_split(table, plain, problem, *option) for option in options.values()]
    whole = StructureSearch(table, problem.search.noise_bounds).fitted(
        Proposal([plain], None), CHECKING_STEPS
    )
    splits = [_tuned(split, problem) for split in splits if split.evidence > whole.evidence]
    goal = max(goal, whole.evidence + policy.GATE.least_gain)
    hopeful = sorted((s for s in splits if s.evidence > goal), key=lambda s: -s.evidence)[:2]
    hopeful = [s._replace(evidence=s.evidence + label_evidence(used, s.second)) for s in hopeful]
    return max((s for s in hopeful if s.evidence > goal), key=lambda s: s.evidence, default=None)


def blur(problem: Problem, table: Dataset, split: Split) -> float:
    """Beside the boundary, the added error of a run's own side over that of the other side.

    It is near 0 at a true jump. A slope that is merely steep has runs that suit neither side.
    """
    own, other = np.empty((2, len(table.y)))
    for (side, offset), rows in zip(split.sides, (~split.second, split.second), strict=True):
        mean = (
            StationaryPosterior(side.kernel, side.table)
            .predict(table.X[~rows], variance=False)
            .mean
        )
        own[rows], other[~rows] = side.leave_out()[0], table.y[~rows] - offset - mean
    border = np.zeros(len(own), dtype=bool)
    X = problem.embedding(table.X) if problem.embedding else table.X
    for rows in (~split.second, split.second):
        nearest = KDTree(X[rows]).query(X[~rows])[1]
        border[np.flatnonzero(rows)[nearest]] = True
    noise = 2 * np.median(own**2) / MEDIAN_SQUARE  # with room for the errors of an edge
    return math.sqrt(max(np.mean(own[border] ** 2) - noise, 0) / np.mean(other[border] ** 2))


def _all_sides(problem: Problem, split: Split) -> ndarray:
    """For every run: by the cut, or else by which side's GP finds its y likelier."""
    if split.cut is not None:
        return split.cut(problem.runs.y[:])
    if len(split.second) == problem.n_rows:
        return split.second
    models = [(StationaryPosterior(c.kernel, c.table), m) for c, m in split.sides]
    found = []
    for start in range(0, problem.n_rows, BLOCK_ROWS):
        X, y, known_noise = problem.runs.arrays(slice(start, start + BLOCK_ROWS))
        losses = []
        for posterior, offset in models:
            mean, variance = posterior.predict(X).moments
            variance += known_noise
            losses.append(np.log(variance) + (y - offset - mean) ** 2 / variance)
        found.append(losses[1] < losses[0])
    return np.concatenate(found)


def fit_expert(
    problem: Problem,
    name: str,
    rows: ndarray,
    select: Callable[[Problem, Posterior | None], Fit],
    earlier: Transformed | None,
) -> Fit:
    """The model of these runs, in the problem's units."""
    y, search = problem.runs.y[rows], problem.search
    held = search.holds("log_noise")
    if not np.ptp(y):
        noise = math.exp(search.noise_bounds[0] if held else NO_NOISE)
        mapping = Mapping(rows, OutputWarping.affine(float(y[0]), 1.0))
        return Fit(Transformed(ConstantPosterior(noise), mapping), np.zeros(1), 0.0, noise)
    shift, scale = float(y.mean()), float(y.std())
    unit, warm = earlier and earlier.transform, None
    if earlier and unit and abs(shift - unit.shift) < unit.scale / 2 < scale < 2 * unit.scale:
        shift, scale, warm = unit.shift, unit.scale, earlier.inner
    mapping = Mapping(rows, OutputWarping.affine(shift, scale))
    own = problem.within(name, mapping.runs(problem.runs)).rescaled(shift, scale)
    if problem.n_rows > problem.budget.parallel_rows:
        own = replace(own, budget=own.budget.reduced())
    fit = select(own, warm).shifted(-len(rows) * math.log(scale))
    return fit._replace(posterior=Transformed(fit.posterior, mapping), noise=fit.noise * scale**2)


def _grouped(select: Select, groups: Groups, problem: Problem, earlier: Posterior | None) -> Fit:
    return select(problem, groups, earlier)


def fit_gate(
    problem: Problem, groups: Groups, split: Split, select: Select, earlier: MixtureOfExperts | None
) -> Fit | None:
    """The parts of an earlier gate are continued where they still suit the runs."""
    second = _all_sides(problem, split)
    counts = np.array([(~second).sum(), second.sum()])
    if counts.min() < (1 if split.is_plateau else policy.GATE.fewest_runs):
        return None
    kernel = earlier.gate.members()[0][1].kernel if earlier else None
    work: list[jobs.Job[Any]] = [
        jobs.Job("boundary", partial(fit_boundary, problem, second, kernel))
    ]
    for i in (0, 1):
        rows = np.flatnonzero(second == i)
        size = 0.01 if split.is_plateau and not i else 2 if split.is_plateau else 1
        side = partial(
            fit_expert,
            problem,
            f"side {i}",
            rows,
            partial(_grouped, select, groups.rows(rows)),
            earlier.parts[i] if earlier else None,
        )
        work.append(jobs.Job(f"side {i + 1}", side, size))
    (latent, evidence), *sides = jobs.run(
        work, problem.n_jobs if problem.n_rows > problem.budget.parallel_rows else 1
    )
    posteriors = [side.posterior for side in sides if isinstance(side.posterior, Transformed)]
    elbo = evidence + sum(side.elbo for side in sides)
    longest = max(sides, key=lambda side: len(side.history))
    return Fit(
        MixtureOfExperts(latent, posteriors),
        longest.history + (elbo - longest.elbo),
        elbo,
        float(np.average([side.noise for side in sides], weights=counts)),
        all(side.converged for side in sides),
        problem.n_inputs + sum(side.n_fitted for side in sides),
    )
