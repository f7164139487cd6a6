"""Each input's share of the variance, by the method that the design and the size allow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from skdgp._report.assessment import Assessment
from skdgp._report.design import Design
from skdgp._report.policy import COVERAGE, INPUTS
from skdgp._report.refits import recorded_warnings
from skdgp._report.scores import deviations, rms
from skdgp.diagnostics import shapley_effects, sobol_indices

SOBOL_ROWS, SHAPLEY_ROWS = 8_192, 16_384  # for each input, in their longest designs
SOBOL = (
    "These are Sobol indices. The share is the part of the output's variance in which the input is "
    "involved, alone or with others, so the shares can add up to more than 100%. Alone is the "
    "part that it explains by itself. They take each "
    "input to vary independently and evenly over its range in the runs."
)
SHAPLEY = (
    "The inputs are tied to one another in the runs, so these are Shapley effects for inputs that "
    "vary together as they do in the table. The shares of the output's variance add up to 100%. An "
    "input gets some of the credit for those that it is tied to, even if the simulator ignores it."
)
QUICK = (
    "A full analysis would be slow for this model, so these are quick estimates of total Sobol "
    "indices: the part of the output's variance that changes when one input is shuffled among the "
    "runs. They take the inputs to be independent, and their ranges leave out the emulator's error."
)
TIED = "In these runs the inputs are not independent, so take the shares as a rough guide."
REWORDED = "under this prior", "over these ranges"  # in the library's warnings


class Importance(NamedTuple):
    shares: ndarray  # (3, outputs, inputs): the estimates, and the ends of their intervals
    alone: ndarray | None  # (outputs, inputs), the first-order indices
    spreads: ndarray  # of each output's predictions
    method: list[str]  # sentences

    def pooled(self, values: ndarray, columns: slice) -> ndarray:
        """Over those outputs, by their variances."""
        spreads = self.spreads[columns]
        weights = (spreads / spreads.max()) ** 2 if spreads.any() else np.ones(len(spreads))
        return np.asarray(np.average(values[..., columns, :], -2, weights))

    def ranked(self, columns: slice) -> list[int]:
        return np.argsort(-self.pooled(self.shares[0], columns), kind="stable").tolist()


def _means(design: Design, numbers: ndarray) -> ndarray:
    found = design.assessment.model.predict(design.frame(numbers))
    return np.nan_to_num(found.reshape(len(numbers), -1))


def _work(own: Assessment, rows: int) -> int:
    """The pairs of a predicted row and a run, over all models, in a design of so many rows."""
    n_models = max(own.model.n_components_, 1) if own.is_field else len(own.names)
    return rows * (own.X.shape[1] + 2) * min(len(own.X), INPUTS.most_runs) * n_models


def _shuffled(design: Design, base: ndarray, means: ndarray, rng: np.random.Generator) -> ndarray:
    """Jansen's estimate E[(f(x) − f(x with xⱼ drawn again))²] / 2V, and its Monte Carlo range."""
    spreads, found = rms(deviations(means), 0), np.zeros((3, means.shape[1], base.shape[1]))
    for j in design.varying:
        moved = base.copy()
        moved[:, j] = rng.choice(design.numbers[:, j], len(base))
        terms = ((_means(design, moved) - means) / np.where(spreads > 0, spreads, 1)) ** 2 / 2
        error = ndtri((1 + COVERAGE) / 2) * terms.std(0) / np.sqrt(len(base))
        found[..., j] = terms.mean(0) + np.outer([0, -1, 1], error)
    return found.clip(0, 1)


def importance_of(design: Design, rng: np.random.Generator) -> Importance:
    own, tied = design.assessment, design.is_tied
    base = rng.choice(design.numbers, INPUTS.quick_rows)
    means = _means(design, base)
    spreads = rms(deviations(means), 0)
    if _work(own, SHAPLEY_ROWS if tied else SOBOL_ROWS) > INPUTS.most_work:
        return Importance(_shuffled(design, base, means, rng), None, spreads, [QUICK, TIED * tied])
    shape, alone = (-1, base.shape[1]), None
    with recorded_warnings() as caught:
        if tied:
            fair = shapley_effects(own.model, design.frame(design.numbers), random_state=own.seed)
            shares = np.reshape([fair.effects, *fair.interval], (3, *shape))
        else:
            split = sobol_indices(own.model, random_state=own.seed)
            shares = np.reshape([split.total_order, *split.total_order_interval], (3, *shape))
            alone = np.nan_to_num(split.first_order.reshape(shape))
    said = (str(w.message) for w in caught if w.category is UserWarning)
    cautions = [text.replace(*REWORDED) for text in said]
    method = [SHAPLEY if tied else SOBOL, *dict.fromkeys(cautions)]
    return Importance(np.nan_to_num(shares), alone, spreads, method)
