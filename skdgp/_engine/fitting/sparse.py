"""Training under ``conditioning="inducing"``: the schedule, and the posterior that it ends with."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from skdgp._engine.calibration import optimism
from skdgp._engine.fitting.dsvi import MinibatchElbo, optimal_output
from skdgp._engine.fitting.initialization import parameter_bounds, relative_rates
from skdgp._engine.fitting.sparse_start import (
    PLACING_ROWS,
    first_params,
    layer_sizes,
    stationary_rival,
    with_room_for_misfit,
)
from skdgp._engine.layers.network import Network, Params
from skdgp._engine.layers.quadrature import Quadrature
from skdgp._engine.posteriors.base import Fit, Inflation
from skdgp._engine.posteriors.layered import grouped
from skdgp._engine.posteriors.sparse import SparsePosterior
from skdgp._engine.training.loop import Schedule, Trainer
from skdgp._engine.training.problem import Problem

RATE = 0.02
TREND_SPEEDUP = 2  # a trend takes fewer and longer steps, since the second stage makes up for it
TREND_TRIAL = 0.1  # of its steps, whose gain decides how many it takes in all
TREND_GAIN = 0.3  # nats for each run, or a quarter off the error, which earns all of them
TREND_ROWS = 100_000  # more call for no more steps, since the nearest runs say ever more
SETTLING_DRAWS = 16
NODE_COUNTS = (4, 8, 16, 32, 64)
NODE_TOLERANCE = 0.03  # root mean square change in the mean and the std, as a share of the std
PROBE_ROWS = 256


def default_steps(n_rows: int) -> int:
    return round(min(max(2 * n_rows, 300), max(1700 * (n_rows / 10_000) ** 0.35, 1200), 10_000))


def schedule_for(problem: Problem, params: Params, steps: int) -> Schedule:
    in_hand = sum(problem.team.each(lambda: len(problem.runs)))  # ranks must all decide alike
    batch_size = min(problem.effort.batch_size or problem.budget.batch_rows, in_hand)
    speedup = TREND_SPEEDUP if problem.is_trend else 1
    return Schedule(
        steps,
        problem.effort.learning_rate or RATE * speedup,
        problem.effort.tol,
        hold_alpha=min(steps // (5 * speedup**2), 300),
        natural_rate=Schedule.natural_rate * speedup,
        rates=relative_rates(params) | {"log_noise": 2.0},
        bounds=parameter_bounds(problem),
        collapse=0.5 + 2 / math.sqrt(batch_size),  # small batches are noisy
    )


def objective_for(problem: Problem, params: Params) -> MinibatchElbo:
    batch_size = problem.effort.batch_size or math.ceil(
        problem.budget.batch_rows / problem.team.size
    )
    return MinibatchElbo(problem, batch_size, len(params["shift"]))


def _settled(problem: Problem, trainer: Trainer) -> tuple[Params, float]:
    """For runs that fit in one batch: the best q(u), and the stationary GP if that is better."""
    arch, params, rng = problem.arch, trainer.params, problem.rng("last q")
    n_draws = SETTLING_DRAWS if arch.n_hidden else 1
    params |= optimal_output(Network(arch, params), problem.batch(), rng, 1.0, n_draws)
    finished = trainer.converged or problem.effort.max_iter is None
    comparable = (
        arch.n_hidden and len(params["shift"]) == problem.n_rows and "projection.0" not in params
    )
    if finished and comparable:
        rival, score = stationary_rival(problem)
        if score - arch.stationary_handicap > trainer.score:
            return rival, score
    return params, trainer.score


def _as_far_as_it_gains(trainer: Trainer) -> Trainer:
    """Training gains less and less, so a trend whose first steps gain little will stay as it is."""
    steps = trainer.schedule.steps
    history = trainer.run(math.ceil(TREND_TRIAL * steps)).history / trainer.problem.n_rows
    third = math.ceil(len(history) / 3)
    gain = np.median(history[-third:]) - np.median(history[: third // 2 + 1])
    share = np.clip(gain / TREND_GAIN, 2 * TREND_TRIAL, 1)
    trainer.state.end = min(trainer.state.end, math.ceil(share * steps))
    return trainer.go_on()


def _trained(problem: Problem, warm: Params | None) -> tuple[Trainer, Params, float]:
    problem = with_room_for_misfit(problem)
    if warm and 1.5 * len(warm["shift"]) < min(problem.n_rows, layer_sizes(problem)[-1]):
        warm = None  # the runs have outgrown the inducing points
    if warm and not warm.get("alpha", warm["shift"]).any():
        warm = None  # switched-off layers do not come back
    params = warm or first_params(problem)
    speedup: float = TREND_SPEEDUP if problem.is_trend else 1
    speedup *= problem.budget.speedup * (4 if warm else 1)
    n_rows = min(problem.n_rows, TREND_ROWS) if problem.is_trend else problem.n_rows
    steps = problem.effort.max_iter or int(default_steps(n_rows) / speedup)
    schedule = schedule_for(problem, params, steps)
    if warm:
        schedule = replace(schedule, rate=schedule.rate / 2, hold_alpha=0)
    if not problem.arch.n_hidden and len(params["shift"]) == problem.n_rows:
        schedule.rates["Z.0"] = 0.0  # Z = X is already exact
    objective = objective_for(problem, params)
    trainer = Trainer(problem, "inducing", params, objective, schedule)
    if problem.is_trend and not problem.effort.max_iter:
        _as_far_as_it_gains(trainer)
    else:
        trainer.run()
    if problem.team.size == 1 and len(problem.runs) == problem.n_rows <= PLACING_ROWS:
        return trainer, *_settled(problem, trainer)
    return trainer, trainer.params, trainer.score


def _count_fitted(network: Network) -> int:
    """Z and δ, which are point estimates. In a stationary sparse GP they cannot overfit."""
    fitted = [v.numel() for k, v in network.params.items() if k.startswith(("Z.", "delta."))]
    return sum(fitted) if network.alpha_mean.any() else 0


def finished(problem: Problem, trainer: Trainer, params: Params, elbo: float) -> Fit:
    """The posterior, whose quadrature nodes are doubled until its predictions stand still."""
    probe, network, last = problem.sample(PROBE_ROWS), Network(problem.arch, params), None
    inflation = Inflation(optimism(problem.n_rows, _count_fitted(network)))
    for count in NODE_COUNTS:
        arrays = grouped("params", params) | {"nodes": Quadrature.nodes_for(network, count)}
        posterior = SparsePosterior(problem.arch, arrays).inflated(inflation)
        mean, variance = posterior.predict(probe.X).moments
        now = torch.stack([mean, (variance + probe.known_noise).sqrt()])
        if last is not None and ((now - last) / now[1]).square().mean(1).max() <= NODE_TOLERANCE**2:
            break
        last = now
    noise = float(posterior.quadrature(probe.X)[0].noise.mean())
    return Fit(posterior, trainer.history, elbo, noise, trainer.converged)


def fit_sparse(problem: Problem, previous: SparsePosterior | None) -> Fit:
    return finished(problem, *_trained(problem, previous.network.params if previous else None))
