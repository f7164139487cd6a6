"""The comparison of an ONNX graph with its model, before the file is written."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from skdgp._engine.backend.notices import held
from skdgp._estimator.description import describe
from skdgp._predictive import predict_mean_std, steps_of
from skdgp._questions.space import Space, frame_types
from skdgp.export._formulas import Scaler

MEAN_ERROR, STD_ERROR = 1e-6, 0.03  # of y's std, and of the model's own: what ``to_onnx`` promises
LAST_DIGITS = 1e-14  # of the mean, which is all that an output that never varies can be held to
ROWS, FEWEST_ROWS = 128, 4  # of each kind
OUTPUTS = 2**21  # in all rows of a kind, so that a large field has fewer
BEYOND = 0.1  # of each input's range


@dataclass(frozen=True)
class Inputs:
    """The last step's inputs, in which a level is its position, and the scalers before them."""

    regressor: Any
    scalers: list[Scaler]
    space: Space

    @classmethod
    def of(cls, model: Any) -> Inputs:
        steps, last = steps_of(model)
        space = Space.of(last, next(frame_types()) if hasattr(last, "feature_names_in_") else None)
        return cls(last, [Scaler.of(step, space.table.levels) for step in steps], space)

    def unscaled(self, X: ndarray) -> ndarray:
        """As the graph takes them."""
        for own in reversed(self.scalers):
            X = X * own.scale + own.shift
        return X

    def trials(self) -> ndarray:
        """(3, n, d): runs, where the std is least; rows between runs; rows in and near the box."""
        own, rng, ends = describe(self.regressor), np.random.default_rng(0), self.space.ends
        if ends is None:  # an old file of an inducing model
            units = self.regressor._targets[0].units
            ends = units.x_shift + np.outer([-1, 1], units.x_scale)
        n = int(np.clip(OUTPUTS // math.prod(own.shape or ()), FEWEST_ROWS, ROWS))
        shares = rng.random((3, n, ends.shape[1]))
        runs, others, box = ends[0] + (ends[1] - ends[0]) * shares
        if own.runs is not None:
            runs, others = own.runs[rng.integers(len(own.runs), size=(2, n))].astype(np.float64)
        between = runs + (others - runs) * rng.random((n, 1))
        X = np.stack([runs, between, box + (box - ends.mean(0)) * 2 * BEYOND])
        for j, levels in own.levels.items():
            X[1:, :, j] = rng.integers(len(levels), size=(2, n))
            X[0, :, j] = X[0, :, j].round().clip(0, len(levels) - 1)
        if own.knowledge.gaps is not None:  # every eighth row lacks an input
            numbers = [j for j in range(X.shape[2]) if j not in own.levels and j not in own.clocks]
            for i, j in zip(range(1, n, 8), itertools.cycle(numbers), strict=False):
                X[1:, i, j] = np.nan
        return self.unscaled(X)

    def predictions(self, X: ndarray, noise: bool) -> tuple[ndarray, ndarray]:
        for own in self.scalers:
            X = ((X - own.shift) / own.scale).clip(*(own.ends or (-np.inf, np.inf)))
        with held():  # these rows are not the user's, so nothing is said of them
            return predict_mean_std(self.regressor, self.space.table.rows(X), noise)


def disagreement(graph: bytes, inputs: Inputs, noise: bool) -> str | None:
    """In words, if ONNX Runtime is not as near the model as was promised."""
    import onnxruntime

    trials, options = inputs.trials(), onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    X, n = np.concatenate(trials), trials.shape[1]
    try:
        session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        found_mean, found_std = session.run(["mean", "std"], {"X": X})
    except Exception as error:  # its errors have no other class in common
        return f"ONNX Runtime {onnxruntime.__version__} could not run it ({error})"
    mean, std = inputs.predictions(X, noise)
    # About y's std, in a way that does not overflow or underflow.
    spread = np.hypot.reduce(mean[:n] - mean[:n].mean(0)) / n**0.5
    spread, floor = np.hypot(spread, np.median(std[:n], 0)), LAST_DIGITS * abs(mean) + 1e-300
    for what, gap, unit, words, limit in (
        ("mean", abs(found_mean - mean), spread, "y's std", MEAN_ERROR),
        ("std", abs(found_std - std), std, "itself", STD_ERROR),
    ):
        if (
            not (worst := np.max(gap / (unit + floor / limit), where=~np.isnan(mean), initial=0))
            <= limit
        ):
            return (
                f"in ONNX Runtime its {what} is off by {worst:.2g} of {words}, where {limit:g} is "
                "allowed. Rounding does that to a kernel that is too smooth for its runs, so more "
                "noise (noise_level or alpha) may mend it"
            )
    return None
