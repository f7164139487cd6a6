"""The members with layers: the exact deep GP and the nearest-neighbour GP."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from numpy import ndarray

from skdgp._engine import policy
from skdgp._engine.backend.randomness import subset
from skdgp._engine.fitting.deep import Pilot, can_continue, fit_deep, pilots
from skdgp._engine.fitting.nearest import fit_nearest
from skdgp._engine.fitting.stationary import fit_stationary
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.layers.network import Params
from skdgp._engine.posteriors.deep import DeepPosterior
from skdgp._engine.posteriors.layered import Layered
from skdgp._engine.posteriors.mixture import Ensemble
from skdgp._engine.posteriors.nearest import NearestNeighborPosterior
from skdgp._engine.posteriors.transformed import Mapping, Transformed
from skdgp._engine.selection.cross_validation import CrossValidation, Member
from skdgp._engine.selection.stationary_members import Stationary
from skdgp._engine.training import progress
from skdgp._engine.training.problem import Problem

T = TypeVar("T", bound=Layered)


def _best_mapping(problem: Problem, found: Stationary) -> tuple[Mapping, float] | None:
    """The best kernel's inputs and output and its ν, unless they are as good as the plain ones."""
    kernel, transform, _ = found.best_recipe
    per_input = "input" in problem.arch.alpha_sharing  # which a rotation would rob of its meaning
    mapping = Mapping.onto(kernel, transform, found.sample.X.shape[1], rotate=not per_input)
    differs = mapping.kernel or mapping.transform or kernel.nu != problem.arch.nu
    clear = found.best.score < policy.LAYERS.clear_gain * found.plain_member.score
    return (replace(mapping, embedding=problem.embedding), kernel.nu) if differs and clear else None


def posed(problem: Problem, name: str, mapping: Mapping, nu: float) -> Problem:
    own = problem.within(name, replace(mapping, embedding=None).runs(problem.runs))
    return replace(own, embedding=mapping.embedding).embedded().with_architecture(nu=nu)


def plain_kernel_of(problem: Problem) -> Kernel:
    few = subset(problem.rng("start"), problem.n_rows, problem.budget.search_rows)
    return fit_stationary(problem, problem.dataset(few))


def _earlier(problem: Problem, earlier: Ensemble | None, kind: type[T]) -> tuple[T, Mapping] | None:
    for part in earlier.parts if earlier else ():
        if not (isinstance(part, Transformed) and isinstance(part.inner, kind)):
            continue
        if part.inner.arch.n_hidden > problem.arch.n_hidden:
            continue
        if part.transform is None or part.transform.suits(problem.runs.y[:]):
            return part.inner, part.mapping
    return None


class Entry(NamedTuple):
    """A pilot in the race for the deep member."""

    problem: Problem
    mapping: Mapping
    pilot: Pilot
    score: float  # its ELBO, for y itself


def plain_entries(problem: Problem, plain: Kernel, rows: ndarray | None = None) -> list[Entry]:
    mapping = Mapping(rows, embedding=problem.embedding)
    own = posed(problem, "deep", mapping, problem.arch.nu)
    with progress.stage("first tries", 0.3):
        started = pilots(own, plain_kernel_of(own) if problem.levels else plain, 2)
    return [Entry(own, mapping, pilot, pilot.score) for pilot in started]


def deep_member(
    problem: Problem,
    cv: CrossValidation,
    found: Stationary,
    most_rows: int,
    earlier: Ensemble | None,
    goal: float,
    entries: Sequence[Entry] = (),
) -> Member | None:
    """Pilot fits start from the plain kernel and from the best one, and the likeliest goes on.

    There is no member if its ELBO for each run is then below the goal. ``plain_entries`` may be
    given, if they have run already.
    """
    rows = cv.some_rows(most_rows) if most_rows < problem.n_rows else None
    if (warm := _earlier(problem, earlier, DeepPosterior)) and warm[0].network.alpha_mean.any():
        mapping, params = replace(warm[1], rows=rows), warm[0].network.params
        own = posed(problem, "deep", mapping, warm[0].arch.nu)
        if can_continue(own, params):
            return _finished(cv, own, mapping, params, warm=True)
    entries = list(entries or plain_entries(problem, found.plain, rows))
    if best := _best_mapping(problem, found):
        mapping = replace(best[0], rows=rows)
        own = posed(problem, "deep on the best form", mapping, best[1])
        y, transform = problem.runs.y[slice(None) if rows is None else rows], mapping.transform
        offset = 0.0 if transform is None else transform.log_jacobian(y)
        offset -= policy.LAYERS.parameter_cost * found.best_recipe.n_fitted
        with progress.stage("first tries", 0.2):
            entries += [
                Entry(own, mapping, s, s.score + offset)
                for s in pilots(own, plain_kernel_of(own), 1)
            ]
    own, mapping, pilot, score = max(entries, key=lambda entry: entry.score)
    if score / own.n_rows < goal - policy.LAYERS.most_gain:
        return None
    with progress.stage("best try", 0.15):
        score += pilot.finish()
    if score / own.n_rows < goal:
        return None
    return _finished(cv, own, mapping, pilot.trainer.params, warm=False)


def _finished(
    cv: CrossValidation, own: Problem, mapping: Mapping, start: Params, *, warm: bool
) -> Member:
    fit = fit_deep(own, start, warm=warm)
    fit = fit._replace(n_fitted=fit.n_fitted + mapping.n_fitted)
    return cv.member(fit.extrapolated(own.n_rows / cv.problem.n_rows), mapping)


def local_member(
    problem: Problem, cv: CrossValidation, found: Stationary, earlier: Ensemble | None
) -> Member:
    plain = Mapping(embedding=problem.embedding)
    previous, mapping = _earlier(problem, earlier, NearestNeighborPosterior) or (None, plain)
    nu = previous.arch.nu if previous else problem.arch.nu
    if previous is None and (best := _best_mapping(problem, found)):
        mapping, nu = best
    fit = fit_nearest(posed(problem, "local", mapping, nu), cv.held_out, previous)
    return cv.member(fit, mapping, held_out=True)
