"""How much work a fit may do, as sizes. No size is a time, so that fits repeat."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

REDUCTION = 5.0  # of the work on the experts of a large gate, whose error lies at the boundary


@dataclass(frozen=True)
class Budget:
    """Exact algebra costs the cube of the rows, so each stage has as many as it can afford."""

    search_rows: int = 400  # on which every choice of kernel is tried
    refining_rows: int = 1200  # on which the finalists are tuned again
    refining_sample: int = 1200  # as many, unless the budget is reduced: on which they compete
    search_effort: float = 1.0  # a share of the usual Newton steps
    scored_rows: int = 4000  # that are left out in turn, to calibrate and weigh the members
    observations: float = 3000  # values and known derivatives together, in a stationary member
    deep_rows: int = 1200  # under exact hidden layers
    classifier_rows: int = 700  # of a gate's global classifier
    local_classifier_rows: int = 600  # of each local one
    band_rows: int = 15_000  # near the boundary, beyond which local GPs take longer than networks
    network_steps: int = 3000  # for each of those; beyond 100,000 runs they grow as n^0.4
    voting_rows: int = 450_000  # that a gate keeps, to be sure of their sides
    parallel_rows: int = 2400  # from which a gate's parts get a process each, and less work
    stage_rows: int = 400  # of a level with a multi-fidelity stage
    n_neighbors: int = 48
    rows_per_trend_point: float = 8.0  # at least, or a trend would leave no honest residuals
    hidden_points: int = 64  # at least, in each hidden layer of a sparse GP
    batch_rows: int = 1000  # in each of its steps
    trend_nodes: int = 4  # every run passes through the trend, whose errors the residuals absorb
    speedup: float = 1.0  # divides the steps of training
    layer_speedup: float = 1.0  # and those of exact layers, now longer, and their pilots' draws

    def derivatives_beside(self, n_values: int, size: float) -> float:
        """A stage keeps all its values. Derivatives fill it up, or add a quarter to its size."""
        return max(size - n_values, size / 4)

    def reduced(self) -> Budget:
        """For a part whose errors matter little to the whole. It is never reduced twice."""
        if self.speedup > 1:
            return self
        root = math.sqrt(REDUCTION)
        return replace(
            self,
            refining_sample=max(self.search_rows, round(self.refining_sample / root)),
            search_effort=self.search_effort / root,
            scored_rows=round(self.scored_rows / root),
            network_steps=round(self.network_steps / root),
            voting_rows=2 * self.voting_rows // 5,
            n_neighbors=self.n_neighbors // 3,
            rows_per_trend_point=self.rows_per_trend_point * REDUCTION,
            hidden_points=self.hidden_points // 2,
            batch_rows=self.batch_rows // 2,
            trend_nodes=1,
            speedup=REDUCTION,
        )

    def shared(self, n_fits: int) -> Budget:
        """For one of a field's components. A fit's first kernels and steps gain the most."""
        effort, speedup = self.search_effort / n_fits**0.6, n_fits**0.2
        return replace(self, search_effort=effort, layer_speedup=speedup)


FULL = Budget()
_n_sharing = ContextVar("n_sharing", default=1)


@contextmanager
def shared_by(n_fits: int) -> Iterator[None]:
    """It reaches the fits of any estimator, also one that lies inside a pipeline."""
    token = _n_sharing.set(n_fits)
    try:
        yield
    finally:
        _n_sharing.reset(token)


def current() -> Budget:
    return FULL.shared(_n_sharing.get())
