"""Where training under ``conditioning="inducing"`` begins."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from skdgp._engine.backend.arrays import as_array, as_tensor
from skdgp._engine.backend.notices import warn
from skdgp._engine.fitting.dsvi import NOISE_FLOOR, elbo, expected_errors, optimal_output
from skdgp._engine.fitting.initialization import (
    initial_params,
    spread_points,
    standardized,
    switched_off,
)
from skdgp._engine.fitting.stationary import as_params, fit_stationary
from skdgp._engine.layers.network import INDUCING_JITTER, Network, Params
from skdgp._engine.layers.quadrature import output_moments
from skdgp._engine.runs import Batch
from skdgp._engine.solvers.linalg import squared_distances
from skdgp._engine.training.problem import DEFAULT_BOUNDS, Problem

START_ROWS = 700  # for the stationary start
PLACING_ROWS = 5000  # for placing Z and the first q(u)
MAX_LOG_SCALE_RANGE = 4.5  # an input that looks idle in a sample must be able to come back
MAX_FIRST_LOG_VARIANCE = 2.5  # the misfit of m points and the hidden noise both grow with it
MAX_REACH = 0.3  # from a row to its nearest inducing point, in first length scales
NOISE_DRAWS = 8  # of α: under a smooth kernel one lucky draw can hide a large misfit
LEAST_FIRST_LOG_STD = -5.0


def layer_sizes(problem: Problem) -> list[int]:
    """Inducing points in each layer."""
    chosen, n = problem.effort.n_inducing, problem.n_rows
    most = max(4, int(n / problem.budget.rows_per_trend_point)) if problem.is_trend else 256
    return [
        chosen or min(max(n // 100, problem.budget.hidden_points), 128)
    ] * problem.arch.n_hidden + [chosen or min(most, 256)]


def _clipped(problem: Problem, name: str, value: torch.Tensor) -> torch.Tensor:
    return value.clamp(*(as_tensor(end, value.device) for end in problem.search.bounds[name]))


def _prior_output(Z: torch.Tensor) -> Params:
    return {"precision": torch.diag(Z.new_ones(len(Z))), "shift": Z.new_zeros(len(Z))}


def _covered(problem: Problem, log_scale: torch.Tensor, X: torch.Tensor) -> torch.Tensor:
    """Length scales stretched until the inducing points reach the rows between them."""
    Z = spread_points(X, log_scale, layer_sizes(problem)[-1], problem.rng("cover"))
    squares = squared_distances(X / log_scale.exp(), Z / log_scale.exp()).amin(1)
    return log_scale + (squares.mean().sqrt() / MAX_REACH).clamp_min(1).log()


def _modest_start(problem: Problem, data: Batch) -> Params:
    """The stationary fit, with a variance that inducing points and hidden layers can carry."""
    search = problem.search
    if problem.arch.n_hidden or problem.n_rows > layer_sizes(problem)[-1]:
        low, high = search.bounds["log_variance"]
        modest = {"log_variance": (low, max(low, min(high, MAX_FIRST_LOG_VARIANCE)))}
        search = replace(search, bounds=search.bounds | modest)
    return as_params(
        fit_stationary(
            replace(problem, search=search), problem.with_terms(*map(as_array, vars(data).values()))
        ),
        problem.device,
    )


def _first_params(problem: Problem, few: Batch, many: Batch) -> Params:
    """Every layer starts from the stationary fit's length scales, or α collapses to 0."""
    start, rng = _modest_start(problem, few), problem.rng("first q")
    if len(few) < problem.n_rows:
        log_scale = start["log_scale"].clamp_max(start["log_scale"].min() + MAX_LOG_SCALE_RANGE)
        start["log_scale"] = _clipped(problem, "log_scale", log_scale)
    start["log_scale"] = _clipped(
        problem, "log_scale", _covered(problem, start["log_scale"], many.X)
    )
    params = initial_params(problem, start, many.X, standardized(many.y), layer_sizes(problem))
    for i in range(problem.arch.n_hidden):  # where the runs are precise, so must the layers be
        params[f"log_std.{i}"].clamp_(max=max(float(start["log_noise"]) / 2, LEAST_FIRST_LOG_STD))
    params |= _prior_output(params[f"Z.{problem.arch.n_hidden}"])
    network, row_weight = Network(problem.arch, params), problem.n_rows / len(many)
    for _ in range(2):  # the noise must also cover what m points cannot resolve
        params |= optimal_output(network, many, rng, row_weight, 1)
        moments = output_moments(params["precision"], params["shift"])[:2]
        parts = (many[i::NOISE_DRAWS] for i in range(min(NOISE_DRAWS, len(many))))
        errors = [expected_errors(network, p, *moments, rng, torch.float64)[0] for p in parts]
        noise = (torch.cat(errors).mean() - many.known_noise.mean()).clamp_min(NOISE_FLOOR)
        params["log_noise"] = _clipped(problem, "log_noise", noise.log())
    return params | optimal_output(network, many, rng, row_weight, 1)


def with_room_for_misfit(problem: Problem) -> Problem:
    """Inducing points cannot interpolate more runs than themselves, so allow some noise."""
    if problem.n_rows <= layer_sizes(problem)[-1] or not problem.search.holds("log_noise"):
        return problem
    known = float(problem.sample(START_ROWS).known_noise.mean())
    if known + math.exp(problem.search.bounds["log_noise"][0]) >= NOISE_FLOOR:
        return problem
    warn(
        f"conditioning='inducing' cannot interpolate {problem.n_rows:,} runs with "
        f"{layer_sizes(problem)[-1]} inducing points, so it learns a noise level for what they "
        "miss. Use 'exact' or 'local' to interpolate.",
    )
    return problem.with_noise_bounds(*DEFAULT_BOUNDS["log_noise"])


def first_params(problem: Problem) -> Params:
    """The start, computed by the first rank on rows from all of them."""
    few = problem.sample(round(START_ROWS / problem.budget.speedup**0.5))
    many = problem.sample(max(PLACING_ROWS, 4 * max(layer_sizes(problem))))
    arrays = problem.team.lead(
        lambda: {name: as_array(value) for name, value in _first_params(problem, few, many).items()}
    )
    return {name: as_tensor(value, problem.device) for name, value in arrays.items()}


def stationary_rival(problem: Problem) -> tuple[Params, float]:
    """The exact stationary GP, as a deep one with α = 0 and Z = X, and its ELBO."""
    data, rng = problem.batch(), problem.rng("rival")
    start = _modest_start(problem, data)
    blur = start["log_variance"] + math.log(INDUCING_JITTER)  # below which Z resolves nothing
    start["log_noise"] = _clipped(problem, "log_noise", torch.maximum(start["log_noise"], blur))
    params = switched_off(problem, start, data.X) | {f"Z.{problem.arch.n_hidden}": data.X}
    network = Network(problem.arch, params | _prior_output(data.X))
    if not problem.arch.warps:
        network.params[f"delta.{problem.arch.n_hidden}"] = data.X.new_zeros(
            len(data), problem.arch.width
        )
    network.params |= optimal_output(network, data, rng, 1.0, 1)
    return network.params, float(elbo(network, data, rng))
