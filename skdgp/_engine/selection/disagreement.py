"""Finding the inputs whose derivatives contradict the values, by a sign, a unit or their order.

A fit takes such derivatives for noise, so its slopes are those of the values. They suggest a
correction, which counts only if it makes the values clearly likelier.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine import policy
from skdgp._engine.backend.randomness import subset
from skdgp._engine.gradients import FLAT, Gradients
from skdgp._engine.posteriors.base import Posterior
from skdgp._engine.selection.pilot import quick_gp
from skdgp._engine.training.problem import Problem

STEP = 1e-3  # in stds of the inputs


class Correction(NamedTuple):
    """The derivatives along an input should be ``factor`` times those given for the ``source``."""

    input: int
    source: int
    factor: float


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


def corrections(problem: Problem, model: Posterior, scales: ndarray) -> list[Correction]:
    """``scales`` have turned each input's derivatives from the user's units into the engine's."""
    if (gradients := problem.runs.gradients) is None or problem.n_rows < policy.GATE.fewest_runs:
        return []
    rule, rng, rows = policy.GRADIENTS, problem.rng("checked"), np.unique(gradients.known[0])
    rows = rows[subset(rng, len(rows), rule.checked_runs)]
    rest = np.setdiff1d(range(problem.n_rows), rows)
    rows = np.append(rows, rest[subset(rng, len(rest), rule.checked_runs - len(rows))])
    table, given = problem.dataset(rows), gradients.rows(rows)
    assert given is not None
    each = enumerate(_slopes(model, table.X, given).T)
    found = [c for j, slopes in each if (c := _suggested(slopes, given.values, j, scales))]
    if not found:
        return []
    # Two columns change places, though the values may show only one of them.
    sources = {c.source: c.input for c in found if c.source not in [own.input for own in found]}
    found += [Correction(j, k, scales[j] / scales[k]) for j, k in sources.items()]

    def likelihood(made: list[Correction]) -> float:
        values = given.values.copy()
        for j, source, factor in made:
            values[:, j] = factor * given.values[:, source]
        own = replace(given, values=values).thinned(
            rule.checked_derivatives, problem.rng("checked")
        )
        return quick_gp(table._replace(gradients=own), problem.levels).gram.log_likelihood_of_values

    goal = likelihood(found) - rule.least_gain
    if quick_gp(table, problem.levels).gram.log_likelihood > goal:
        return []
    return [own for own in found if likelihood([c for c in found if c != own]) < goal]
