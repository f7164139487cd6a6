"""Finding the inputs whose derivatives contradict the values, by a sign, a unit or their order.

A fit takes such derivatives for noise, so its slopes are those of the values. They suggest a
correction, which counts only if it makes the values clearly likelier.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine import policy
from skdgp._engine.backend.randomness import subset
from skdgp._engine.gradients import FLAT, Gradients
from skdgp._engine.posteriors.base import Members, Posterior
from skdgp._engine.selection.pilot import quick_gp
from skdgp._engine.training.problem import Problem

STEP = 1e-3  # in stds of the inputs


class Correction(NamedTuple):
    """The derivatives along an input should be ``factor`` times those given for the ``source``."""

    input: int
    source: int
    factor: float


def takes_gradients(members: Members) -> bool:
    return any(
        own.n_derivatives or any(takes_gradients(side) for _, side in own.sides)
        for _, own in members
    )


def _slopes(model: Posterior, X: ndarray, given: Gradients) -> ndarray:
    found = np.zeros(given.values.shape)
    for j in np.unique(given.known[1]):
        move = STEP * given.tangents * (given.sources == j)
        mean = model.predict(np.vstack([X + move, X - move]), variance=False).mean
        found[:, j] = np.subtract(*mean.reshape(2, -1)) / (2 * STEP)
    return found


def _misfit(slopes: ndarray, given: ndarray) -> float:
    """As a share of the slopes' mean square."""
    known = ~np.isnan(given)
    size = np.sum(slopes[known] ** 2)
    return float(np.sum((slopes - given)[known] ** 2) / size) if size > FLAT**2 else np.inf


def _suggested(slopes: ndarray, given: ndarray, j: int, scales: ndarray) -> Correction | None:
    rule, own = policy.GRADIENTS, given[:, j]
    slight = (1 - 1 / rule.least_factor) ** 2
    if not slight < (present := _misfit(slopes, own)) < np.inf:
        return None
    factor = float(np.nansum(slopes * own) / (np.nansum(own * own) + 1e-300))
    others = [Correction(j, k, scales[j] / scales[k]) for k in range(len(scales)) if k != j]
    options = {c: _misfit(slopes, c.factor * given[:, c.source]) for c in others}
    # A free factor fits any two constant slopes, so it must do clearly better than another column.
    options[Correction(j, j, factor)] = max(_misfit(slopes, factor * own), slight / 4)
    options[Correction(j, j, -1.0)] = _misfit(slopes, -own) / 2  # the commonest fault
    best = min(options, key=options.__getitem__)
    return best if options[best] < min(rule.unexplained, present / 2) else None


def _moved(order: dict[int, int], scales: ndarray) -> list[Correction]:
    """Each input takes the derivatives that were given for another."""
    return [Correction(j, k, scales[j] / scales[k]) for j, k in order.items() if j != k]


def _usual_faults(inputs: list[int], scales: ndarray) -> list[list[Correction]]:
    """Of all inputs at once, and of each one or two if they are few."""
    signs = [Correction(j, j, -1.0) for j in inputs]
    orders = [inputs[::-1], inputs[1:] + inputs[:1], inputs[-1:] + inputs[:-1]]
    found = [signs, *(_moved(dict(zip(inputs, own, strict=True)), scales) for own in orders)]
    if len(inputs) <= policy.GRADIENTS.few_inputs:
        found += [[own] for own in signs]
        found += [_moved({j: k, k: j}, scales) for j, k in combinations(inputs, 2)]
    return found


def corrections(problem: Problem, model: Posterior, scales: ndarray) -> list[Correction]:
    """``scales`` have turned each input's derivatives from the user's units into the engine's."""
    if (gradients := problem.runs.gradients) is None or problem.n_rows < policy.GATE.fewest_runs:
        return []
    rule, rng, rows = policy.GRADIENTS, problem.rng("checked"), np.unique(gradients.known[0])
    rows = rows[subset(rng, len(rows), rule.checked_runs)]
    rest = np.setdiff1d(range(problem.n_rows), rows)
    rows = np.append(rows, rng.permutation(rest)[: rule.checked_runs - len(rows)])
    table, given = problem.dataset(rows), gradients.rows(rows)
    assert given is not None

    @cache
    def likelihood(*made: Correction) -> float:
        values = given.values.copy()
        for j, source, factor in made:
            values[:, j] = factor * given.values[:, source]
        own = replace(given, values=values)
        own = own.thinned(rule.checked_derivatives, problem.rng("checked"))
        return quick_gp(table._replace(gradients=own), problem.levels).gram.log_likelihood_of_values

    each = enumerate(_slopes(model, table.X, given).T)
    found = [c for j, slopes in each if (c := _suggested(slopes, given.values, j, scales))]
    # Two columns change places, though the values may show only one of them.
    inputs = [own.input for own in found]
    options = [found + _moved({c.source: c.input for c in found if c.source not in inputs}, scales)]
    if not takes_gradients(model.members()):  # and the values may be too few to show any slope
        options += _usual_faults(np.unique(given.known[1]).tolist(), scales)
    if not any(options):
        return []
    found = max(filter(None, options), key=lambda own: likelihood(*own))
    goal = likelihood(*found) - rule.least_gain
    if max(likelihood(), quick_gp(table, problem.levels).gram.log_likelihood) > goal:
        return []
    return [own for own in found if likelihood(*(c for c in found if c != own)) < goal]


def wild_runs(given: Gradients) -> ndarray:
    """A mask of the runs with a derivative far larger than is usual along any input."""
    sizes = np.nan_to_num(np.abs(given.values)).max(1)
    known = np.unique(given.known[0])
    return sizes > policy.GRADIENTS.wild * max(float(np.quantile(sizes[known], 0.75)), 1.0)
