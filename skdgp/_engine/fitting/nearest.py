"""Fitting ``conditioning="local"``: a sparse trend, and then a GP of its residuals.

The second is trained on how well each run is predicted from its neighbours.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skdgp._engine.backend.arrays import as_array, as_tensor
from skdgp._engine.backend.randomness import subset
from skdgp._engine.calibration import crps
from skdgp._engine.fitting.initialization import (
    initial_params,
    parameter_bounds,
    relative_rates,
    roughness,
)
from skdgp._engine.fitting.sparse import fit_sparse
from skdgp._engine.layers.network import Network, Params
from skdgp._engine.layers.quadrature import Quadrature
from skdgp._engine.layers.residuals import Features, ResidualModel, Store, residual_architecture
from skdgp._engine.posteriors.base import Fit
from skdgp._engine.posteriors.layered import group, grouped
from skdgp._engine.posteriors.nearest import NearestNeighborPosterior, features_of
from skdgp._engine.posteriors.sparse import SparsePosterior
from skdgp._engine.solvers.cholesky import log_normal
from skdgp._engine.solvers.neighbors import NeighborIndex
from skdgp._engine.training import progress
from skdgp._engine.training.loop import Schedule, Trainer
from skdgp._engine.training.problem import Problem, SearchSpace

RATE = 0.05
BATCH_SIZE = 128
HIDDEN_POINTS = 48
TRAINING_NEIGHBORS = 30  # enough to learn the kernel; predictions gain from more
ROUNDS = (0.15, 0.25, 0.6)  # shares of the steps; neighbours are found afresh for each
POOL_ROWS = 30_000  # the most rows whose neighbours one round looks up
CRPS_WEIGHT = 4.0
NOISE_ROWS = 1000
CROWD = 200_000  # among more runs, training hardly sees any one, so none needs to be held out
TREND_LOG_NOISE = (-14.0, 5.0)  # always learnt: it is what the residual model will explain


class _LeaveOneOutScore:
    """Log density and CRPS of rows given their neighbours, less the hidden layer's KL.

    The log density alone spends the model on plateaus, where it is unbounded. CRPS is in y's
    units, and draws effort to where the errors are large.
    """

    def __init__(
        self, problem: Problem, store: Store, constants: Params, pool: Tensor, neighbors: Tensor
    ) -> None:
        self.problem, self.store, self.constants = problem, store, constants
        self.pool, self.neighbors = pool, neighbors
        self.unit = store.residuals.abs().mean() + 1e-9

    def __call__(self, params: Params, rng: np.random.Generator) -> Tensor:
        network, store = Network(self.problem.arch, params), self.store
        model = ResidualModel(network, network.path_noise(rng, 1), self.constants)
        chosen = subset(rng, len(self.pool), BATCH_SIZE)
        rows = self.pool[chosen]
        given = model.condition(store.features.rows(rows), store, self.neighbors[chosen])
        error = store.residuals[rows] - given.mean
        variance = given.variance + store.known_noise[rows] + (1e-3 * self.unit) ** 2
        # Beyond 5 stds the density's tail is logarithmic, so that one run cannot wreck a step.
        softened = (
            5 * (variance * (error.square() / (25 * variance)).log1p()).clamp_min(1e-60).sqrt()
        )
        score = log_normal(softened.square() / variance, variance.log())
        score = score - CRPS_WEIGHT * crps(error, variance) / self.unit
        return self.problem.n_rows * score.mean() - network.penalty()


def _first_params(problem: Problem, store: Store, trend_log_scale: Tensor) -> Params:
    rows = torch.as_tensor(subset(problem.rng("residual start"), len(store.residuals), 5000))
    x, residuals = store.features.x[rows], store.residuals[rows]
    log_variance = (residuals.square().mean() + 1e-12).log()
    log_scale = torch.cat([trend_log_scale - 1, x.new_zeros(1)])
    step = max(1, len(rows) // 300)
    index = NeighborIndex(store.features.x.cpu().numpy(), as_array((-log_scale).exp()))
    found = index.others(as_array(rows[::step]), min(10, len(rows) - 1)).rows
    near = store.features.x[found[:, -1]]
    reach = ((near - x[::step]) / log_scale.exp()).norm(dim=1).mean()
    shrink = (3 * reach).clamp(1e-3, 1).log() if reach > 0 else 0.0  # no wider than neighbours see
    low, high = problem.search.bounds["log_noise"]
    start = {"log_variance": log_variance, "log_scale": log_scale + shrink}
    scatter = (store.residuals[found] - residuals[::step, None]).square().mean() / 2
    start["log_noise"] = (0.7 * scatter + 1e-12).log().clamp(float(low), float(high))
    sizes = [HIDDEN_POINTS] * problem.arch.n_hidden
    params = initial_params(problem, start, x, -0.5 * roughness(residuals), sizes, log_scale + 1)
    params.pop("offset", None)
    if problem.arch.heteroscedastic:
        params |= {"amplitude_power": x.new_tensor(0.5), "log_inertia": x.new_tensor(2.0)}
        if not problem.search.holds("log_noise"):
            params["noise_power"] = x.new_tensor(0.5)
    return params


def _fit_residuals(
    problem: Problem,
    store: Store,
    constants: Params,
    trend: Network,
    count: int,
    warm: Params | None,
) -> Params:
    n, device, given = problem.n_rows, store.residuals.device, problem.search
    bounds = {"log_scale": (-12.0, 12.0), "log_variance": (-30.0, 10.0)}
    search = SearchSpace(bounds | {"log_noise": given.bounds["log_noise"]})
    problem = replace(problem, arch=residual_architecture(problem.arch), search=search)
    params, last = (
        warm or _first_params(problem, store, trend.input_log_scale()),
        problem.arch.n_hidden,
    )
    if given.start:  # the user's bounds hold for the inputs, though not for the trend beside them
        d = store.features.x.shape[1] - 1
        ends = zip(given.bounds["log_scale"], bounds["log_scale"], strict=True)
        low, high = (np.append(np.broadcast_to(own, d), usual) for own, usual in ends)
        search.bounds["log_scale"] = low, high
        scales = params[f"log_scale.{last}"].clamp(as_tensor(low, device), as_tensor(high, device))
        params = params | {f"log_scale.{last}": scales}
    usual = min(220 * max(n / 10_000, 1) ** 0.4, 1000) / problem.budget.speedup
    budget = min(n, usual, problem.effort.max_iter or math.inf)
    limits = parameter_bounds(problem) | dict.fromkeys(
        ("amplitude_power", "noise_power"), (0.0, 2.0)
    )
    for i, share in enumerate(ROUNDS[1:2] if warm else ROUNDS):
        steps, stage = math.ceil(share * budget), f"residuals {i + 1}"
        pool = subset(problem.rng(stage), n, min(POOL_ROWS, steps * BATCH_SIZE))
        index = store.index_for(Network(problem.arch, params))
        neighbors = index.others(pool, min(count, n - 1, TRAINING_NEIGHBORS)).rows
        tensors = (torch.as_tensor(array, device=device) for array in (pool, neighbors))
        objective = _LeaveOneOutScore(problem, store, constants, *tensors)
        schedule = Schedule(
            steps,
            problem.effort.learning_rate or RATE * problem.budget.speedup ** (1 / 3),
            rates=relative_rates(params),
            bounds=limits,
            score="leave-one-out score",
        )
        with progress.stage("nearest runs", 1.0 if warm else share / sum(ROUNDS[i:])):
            params = Trainer(problem, stage, params, objective, schedule).run().params
    return params


def _store(problem: Problem, trend: SparsePosterior) -> Store:
    n, like = len(problem.runs), trend.q.mean
    x = like.new_empty(n, problem.n_inputs + 1)
    uncertainty, residuals, known_noise = (like.new_empty(n) for _ in range(3))
    for start in range(0, n, trend.block_rows):
        rows = slice(start, start + trend.block_rows)
        batch = problem.batch(rows)
        x[rows], uncertainty[rows] = features_of(trend, batch.X)
        residuals[rows], known_noise[rows] = batch.y - x[rows, -1], batch.known_noise
    return Store(Features(x, uncertainty), residuals, known_noise)


def fit_nearest(
    problem: Problem, held_out: np.ndarray, previous: NearestNeighborPosterior | None = None
) -> Fit:
    """The rows that are ``held_out`` have no part in training, and are neighbours only after it."""
    seen: Any = slice(None)
    runs, n = problem.runs, problem.n_rows
    if n <= CROWD:
        runs = runs.only(seen := np.setdiff1d(np.arange(n), held_out, assume_unique=True))
    first = replace(
        problem.within("trend", runs).with_noise_bounds(*TREND_LOG_NOISE), is_trend=True
    )
    with progress.stage("trend", 0.55):
        fit = fit_sparse(first, previous.trend if previous else None)
    assert isinstance(fit.posterior, SparsePosterior)
    network = fit.posterior.network
    nodes = Quadrature.nodes_for(network, problem.budget.trend_nodes)
    trend = SparsePosterior(problem.arch, fit.posterior.arrays | {"nodes": nodes})
    store = _store(problem, trend)
    constants = {
        "doubt": store.features.uncertainty.log().mean().exp(),
        "prior_variance": network.params["log_variance"].exp(),
        "noise_is_learnt": nodes.new_tensor(not problem.search.holds("log_noise")),
    }
    count = min(problem.effort.n_neighbors or problem.budget.n_neighbors, n)
    warm = group("params", previous.arrays) if previous else None
    params = _fit_residuals(
        replace(problem, n_rows=len(runs)), store.rows(seen), constants, network, count, warm
    )
    arrays = {"x": store.features.x, "doubt": store.features.uncertainty}
    arrays |= {"residuals": store.residuals, "known_noise": store.known_noise}
    arrays |= {"n_neighbors": nodes.new_tensor(count), "tapered": nodes.new_ones(())}
    arrays |= (
        grouped("trend", trend.arrays) | grouped("params", params) | grouped("constants", constants)
    )
    posterior = NearestNeighborPosterior(problem.arch, arrays)
    noise = posterior.left_out_residuals(subset(problem.rng("noise"), n, NOISE_ROWS)).noise.mean()
    points = HIDDEN_POINTS * posterior.model.network.arch.n_hidden
    return fit.extrapolated(len(runs) / n)._replace(
        posterior=posterior,
        noise=float(noise),
        n_fitted=(trend.n_inducing + points) / 2,
        n_integrated=points * store.features.x.shape[1] / 2,
    )
