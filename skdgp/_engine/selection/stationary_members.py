"""The stationary members: kernels that are found on some of the runs and then given more."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from skdgp._engine import policy
from skdgp._engine.calibration import crps
from skdgp._engine.fitting.deep import without_layers
from skdgp._engine.fitting.likelihood import log_likelihood
from skdgp._engine.kernels.gram import NEGLIGIBLE_NOISE
from skdgp._engine.kernels.output_warping import OutputWarping
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.posteriors.base import Fit
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.posteriors.transformed import Mapping, Transformed
from skdgp._engine.runs import Dataset
from skdgp._engine.selection import choices, level_choices
from skdgp._engine.selection.asymptotes import Asymptotes, KnownBounds
from skdgp._engine.selection.categories import plain_kernel
from skdgp._engine.selection.choices import Candidate, Choice, Proposal
from skdgp._engine.selection.cross_validation import CrossValidation, Member
from skdgp._engine.selection.structure import Report, StructureSearch, transformed
from skdgp._engine.selection.variance_components import VarianceComponents
from skdgp._engine.serialization import (
    State,
    loaded_kernel,
    loaded_warping,
    saved_kernel,
    saved_record,
)
from skdgp._engine.training import progress
from skdgp._engine.training.problem import Problem

FINALISTS = 2  # that are given more runs
REFINING_STEPS = 6


class Recipe(NamedTuple):
    """A fitted kernel, apart from any runs."""

    kernel: Kernel
    transform: OutputWarping | None = None
    n_fitted: float = 0.0

    @classmethod
    def of(cls, candidate: Candidate) -> Recipe:
        """A nat spent on choosing adds as much optimism as a parameter does."""
        return cls(
            candidate.kernel, candidate.transform, candidate.optimum.n_fitted + candidate.cost
        )


class Stationary(NamedTuple):
    """The stationary members, the plain one first, and what further members build on."""

    problem: Problem  # with optional noise decided
    sample: Dataset  # on which the search began
    evidence: float  # of the likeliest kernel there
    recipes: list[Recipe]
    members: list[Member]

    @property
    def plain(self) -> Kernel:
        return self.recipes[0].kernel

    @property
    def plain_member(self) -> Member:
        return self.members[0]

    @property
    def _best(self) -> int:
        return int(np.argmin([member.score for member in self.members]))

    @property
    def best(self) -> Member:
        return self.members[self._best]

    @property
    def best_recipe(self) -> Recipe:
        return self.recipes[self._best]

    def state(self) -> list[State]:
        """The plain kernel, and those that might earn a weight with a few more runs."""
        return [
            {"form": saved_kernel(kernel), "transform": saved_record(transform)}
            for (kernel, transform, _), member in zip(self.recipes, self.members, strict=True)
            if member is self.plain_member
            or member.score <= policy.STACKING.hopeless * self.best.score
        ]


def _sample(problem: Problem, cv: CrossValidation, size: int) -> Dataset:
    return problem.observed(cv.some_rows(size), size)


def _choices(problem: Problem) -> tuple[list[Choice], list[Choice]]:
    """Those for the first search, and those that are worth trying again on more runs."""
    search = problem.search
    smoothness: list[Choice] = [choices.Smoothness()] if search.free_nu else []
    if not search.free_structure:
        return smoothness, smoothness
    output: list[Choice] = []
    # Noise that is held is normal in y itself.
    if search.warps_output and np.exp(search.noise_bounds[0]) < NEGLIGIBLE_NOISE:
        runs = problem.runs.y[:], problem.runs.known_noise[:]
        if (known := KnownBounds(*runs, search.origin, search.limits)).options:
            output.append(known)
        output += [choices.WarpedOutput(*runs, search.origin), Asymptotes(*runs)]
    before, after = level_choices.of(problem)
    first = [
        *before,
        *smoothness,
        *output,
        choices.WarpedInputs(),
        choices.Sparsity(),
        choices.MainEffects(),
        choices.Interactions(),
        choices.Rotation(),
        choices.FewerDirections(),
        choices.Polynomial(),
        VarianceComponents(),
        choices.FinerEffect(),
        choices.SecondScale(),
        choices.OmittedInputs(),
        *after,
    ]
    return first, [
        choices.OmittedInputs(),
        VarianceComponents(),
        *smoothness,
        choices.SecondScale(),
        choices.WarpedInputs(),
    ]


def _ranked(candidates: Sequence[Candidate], table: Dataset) -> list[Candidate]:
    """By leave-one-out CRPS on the runs that they were fitted to, to first order in a transform."""

    def score(candidate: Candidate) -> float:
        slopes = 1.0 if candidate.transform is None else candidate.transform.slope(table.y)
        return float(np.mean(crps(*candidate.leave_out()) / slopes))

    return sorted(candidates, key=score)


def _path(
    problem: Problem, few: Dataset, plain: Kernel, report: Report, effort: float
) -> tuple[Candidate, list[Candidate]]:
    """The plain kernel, and the search's way from there to the likeliest."""
    whole = few.size == problem.size  # or else a second search follows
    budget = effort * (0.45 + few.size / (155 if whole else 220))
    search = StructureSearch(few, problem.search.noise_bounds, budget)
    start = search.fitted(Proposal([plain], None), steps=0)
    with progress.stage("", 0.9 if whole else 0.3):
        return start, search.improved(start, _choices(problem)[0] if np.ptp(few.y) else [], report)


def _refined(
    problem: Problem, more: Dataset, finalists: list[Candidate], report: Report, effort: float
) -> list[Candidate]:
    """The finalists on more runs, the plain one first, and what a second search finds there."""
    search = StructureSearch(more, problem.search.noise_bounds, effort * more.size / 500)
    whole = problem.size <= problem.budget.refining_rows
    with progress.stage("", 0.9 if whole else 0.6):
        start, *others = (search.again(own, REFINING_STEPS // 2) for own in finalists)
        best = max([start, *others], key=lambda candidate: candidate.evidence)
        path = search.improved(best, _choices(problem)[1], report, REFINING_STEPS)
    others = _distinct([start, *others, *path])[1:]
    return [start, *(others if whole else _ranked(others, more)[:FINALISTS])]


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    return list({id(own): own for own in candidates}.values())


def _member(problem: Problem, cv: CrossValidation, conditioning: str, recipe: Recipe) -> Member:
    """On all runs under ``"exact"``, and else on as many as are affordable."""
    kernel, transform, n_fitted = recipe
    size = {"exact": problem.n_rows, "auto": len(cv.rows), "local": problem.budget.refining_rows}[
        conditioning
    ]
    rows = cv.some_rows(size) if size < problem.n_rows else None
    table = problem.observed(slice(None) if rows is None else rows, problem.budget.observations)
    table, jacobian = transformed(table, transform)
    if table.fixed is None:
        posterior = StationaryPosterior(kernel, table)
        value = posterior.gram.log_likelihood_of_values * problem.n_rows / len(table.y)
        noise = float(np.mean(kernel.noises(table.X)))
        fit = Fit(posterior, np.array([value]), value, noise, n_fitted=n_fitted)
    else:
        value = log_likelihood(kernel, table)
        fit = Fit(without_layers(problem, kernel), np.array([value]), value, kernel.noise)
    # A GP that the user has spelt out is scikit-learn's, to the letter.
    with posterior.gram.solver.inverted_once() if table.fixed is None else nullcontext():
        member = cv.member(fit, Mapping(rows, transform), calibrate=problem.search.is_open)
    if table.gradients is not None:
        joint = posterior.gram.log_likelihood + jacobian - n_fitted
        member = member._replace(joint_evidence=joint)
    if rows is not None or (
        conditioning == "auto" and problem.n_rows > problem.budget.refining_rows
    ):
        assert isinstance(member.fit.posterior, Transformed)
        if isinstance(gp := member.fit.posterior.inner, StationaryPosterior):
            gp.drop_caches()  # it will probably lose to the local member
    return member


def _given(
    problem: Problem, cv: CrossValidation, conditioning: str, warm: Kernel | None
) -> Stationary:
    size = problem.n_rows if conditioning == "exact" else problem.budget.refining_rows
    rows = slice(None) if size >= problem.n_rows else cv.some_rows(size)
    table = problem.observed(rows, problem.budget.refining_rows)
    problem, kernel = plain_kernel(problem, table, warm)
    cv.problem = problem
    return Stationary(
        problem,
        table,
        log_likelihood(kernel, table),
        [Recipe(kernel)],
        [_member(problem, cv, conditioning, Recipe(kernel))],
    )


def _of(
    problem: Problem,
    cv: CrossValidation,
    conditioning: str,
    few: Dataset,
    found: list[Candidate],
    evidence: float,
) -> Stationary:
    recipes = [Recipe.of(candidate) for candidate in found]
    members = [_member(problem, cv, conditioning, recipe) for recipe in recipes]
    return Stationary(problem, few, evidence, recipes, members)


def plain_fit(problem: Problem, cv: CrossValidation) -> tuple[Dataset, Kernel] | None:
    """The runs on which a search begins and their plain kernel, if there is to be a search."""
    if (
        not problem.search.is_open
        or problem.size < policy.STRUCTURE.fewest_runs
        or problem.n_rows < 3
    ):
        return None
    few = _sample(problem, cv, problem.budget.search_rows)
    return few, plain_kernel(problem, few)[1]


def baseline(problem: Problem, cv: CrossValidation, few: Dataset, plain: Kernel) -> Member:
    """The plain kernel's member, quickly: on no more runs than refine a kernel."""
    start = StructureSearch(few, problem.search.noise_bounds).fitted(
        Proposal([plain], None), steps=0
    )
    return _member(problem, cv, "local", Recipe.of(start))


def searched(
    problem: Problem,
    cv: CrossValidation,
    conditioning: str,
    start: tuple[Dataset, Kernel] | None,
    report: Report,
    effort: float,
    outdone: Callable[[Stationary], bool] | None = None,
) -> Stationary:
    """From a ``plain_fit``. ``effort`` is a share of the usual budget.

    Kernels are not refined on more runs if another kind of member has ``outdone`` them by then.
    """
    if start is None:
        return _given(problem, cv, conditioning, None)
    few, effort = start[0], effort * (1 + math.sqrt(len(problem.levels)))
    plain, path = _path(problem, *start, report, effort)
    of = partial(_of, problem, cv, conditioning, few, evidence=path[-1].evidence)
    if problem.size <= problem.budget.search_rows:
        return of(_distinct([plain, *path]))
    finalists = _distinct([plain, *_ranked(path[:-1], few)[: FINALISTS - 1], path[-1]])
    if outdone and outdone(rough := of(finalists)):
        return rough
    more = _sample(problem, cv, problem.budget.refining_sample)
    return of(_refined(problem, more, finalists, report, effort))


def refitted(
    problem: Problem, cv: CrossValidation, conditioning: str, states: list[State]
) -> Stationary | None:
    """An earlier fit's kernels on these runs, unless they cannot take them."""
    kernels = [loaded_kernel(state["form"]) for state in states]
    if not problem.search.is_open:
        return _given(problem, cv, conditioning, kernels[0])
    if bool(kernels[0].log_gradient_noise) != bool(problem.runs.gradients):
        return None
    transforms = [loaded_warping(state["transform"]) for state in states]
    y = problem.runs.y[:]
    if problem.n_rows < policy.STRUCTURE.fewest_runs or not all(
        t is None or t.suits(y) for t in transforms
    ):
        return None
    search = StructureSearch(
        _sample(problem, cv, problem.budget.refining_rows), problem.search.noise_bounds
    )
    pairs = zip(kernels, transforms, strict=True)
    found = [
        search.fitted(Proposal([kernel], transform), REFINING_STEPS) for kernel, transform in pairs
    ]
    few = _sample(problem, cv, problem.budget.search_rows)
    evidence = max(StructureSearch(few, search.noise_bounds).again(c, 0).evidence for c in found)
    return _of(problem, cv, conditioning, few, found, evidence)


def without_gradients(
    problem: Problem, cv: CrossValidation, conditioning: str, effort: float
) -> Stationary | None:
    """The search on the values alone, if there are gradients too. It costs little beside theirs.

    Gradients mislead a stationary GP where they are wrong, where they follow detail that it cannot
    resolve, and where they say nothing of a jump.
    """
    if problem.runs.gradients is None:
        return None
    start = plain_fit(problem := problem.values_alone(), cv)
    return start and searched(problem, cv, conditioning, start, lambda *_: None, effort)
