"""The choice of errors that several runs share, on designs like grids."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdgp._engine import policy
from skdgp._engine.kernels.gram import Gram
from skdgp._engine.kernels.terms import ARD, Term
from skdgp._engine.selection.choices import MOST_INPUTS, Candidate, Choice, Proposal

MOST_TERMS = 2  # that are added at once


def _lines(X: ndarray) -> dict[int, ndarray]:
    """For each column in which alone some runs differ, a mask (n, n) of such pairs."""
    if sum(len(np.unique(column)) == len(X) for column in X.T) > 1:
        return {}
    differs = [column[:, None] != column for column in X.T]
    alone = np.sum(differs, 0, dtype=np.uint8) == 1
    return {j: pairs for j, own in enumerate(differs) if (pairs := own & alone).any()}


class VarianceComponents(Choice):
    """An ARD term of very short range on all inputs but one, in place of some of the noise.

    What looks like noise may not depend on every input, as a mesh's error depends on the geometry
    and not on the load. Runs that differ only in that input then share it. The score test for such
    a term is Σ (aᵢ aₖ − Pᵢₖ) over their pairs, where P = K⁻¹ and a = P y.
    """

    def proposals(self, best: Candidate) -> Iterator[Proposal]:
        kernel, inputs = best.kernel, best.kernel.inputs
        X = best.table.X[:, inputs]
        if not 1 < len(inputs) <= MOST_INPUTS or kernel.noise < policy.STRUCTURE.least_shared:
            return
        if not (lines := _lines(X)):
            return
        gram = Gram(kernel, best.table.values_alone())
        P = gram.solver.solve(np.eye(len(X)))
        scores, variances = np.outer(gram.weights, gram.weights) - P, np.outer(*[P.diagonal()] * 2)
        z = {j: scores[own].sum() / (2 * variances[own].sum()) ** 0.5 for j, own in lines.items()}
        log_gaps = np.log([np.diff(np.unique(column)).min(initial=1.0) for column in X.T])
        log_noise, terms = kernel.log_noise - math.log(1 + MOST_TERMS), dict[Term, ndarray]()
        for j in sorted(z, key=lambda j: -z[j])[:MOST_TERMS]:
            if z[j] > policy.STRUCTURE.shared_z:
                others = inputs[:j] + inputs[j + 1 :]
                terms[ARD(others)] = np.append(log_noise, np.delete(log_gaps, j) - 1)
        if terms:
            start = replace(kernel, terms={**kernel.terms, **terms}, log_noise=log_noise)
            yield Proposal([start], best.transform)
