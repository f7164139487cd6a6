"""Training under ``conditioning="exact"``: ELBO = E log N(y; 0, K + noise) − KL."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from skdgp._engine.model.dense import Fixed, fixed_matrices, log_evidence, noisy_covariance
from skdgp._engine.model.network import (
    Architecture,
    Network,
    Output,
    Params,
    Paths,
    error_inflation,
)
from skdgp._engine.model.runs import Batch
from skdgp._engine.numerics.linalg import cholesky
from skdgp._engine.training.initialization import (
    initial_params,
    parameter_bounds,
    roughness,
    standardized,
    switched_off,
)
from skdgp._engine.training.loop import Schedule, Trainer
from skdgp._engine.training.problem import NO_NOISE, Problem
from skdgp._engine.training.stationary import SCOUTING_ROWS, fit_stationary, stationary_output

RATE = 0.04
RESOLUTION = 1.5  # gaps between an input's values
RESOLUTION_WEIGHT = 10.0
NEAR_RESOLUTION = 0.3  # in log length scale
# Of the stationary fit's squared error. An exact plateau has an unbounded likelihood, which would
# draw the hidden layer away from the cliffs, where the errors are.
NUGGET = 1e-2
EVIDENCE_FOR_NOISE = 3.0  # nats
LEAST_FIRST_LOG_NOISE = -9.0  # some slack, until the hidden layer has found its shape


class Rival(NamedTuple):
    """The stationary fit, where it lost to the deep one."""

    weights: Tensor  # K⁻¹y
    errors: Tensor  # of each run, left out
    deficit: float  # nats per row
    untested: bool  # detail lies between the lines of a grid, where no run can be left out


class ExactResult(NamedTuple):
    network: Network  # the better of the stationary and the deep fit
    is_deep: bool
    stationary: Params
    deep: Params
    history: np.ndarray
    elbo: float
    inflation: float = 1.0
    rival: Rival | None = None  # None if the user's α rules it out
    levelled: bool = True


class ExactElbo:
    """The ELBO, or its estimate from one random patch of neighbouring runs at each step.

    Patches keep the design's full density, at which cliffs show, for a fraction of the cost.
    """

    def __init__(
        self, arch: Architecture, data: Batch, fixed: Fixed, stationary: Params, patch_rows: int
    ) -> None:
        self.arch, self.data, self.fixed = arch, data, fixed
        self.size = min(patch_rows, len(data))
        self.n_draws = 4 if self.size <= 60 else 2 if self.size <= 150 else 1  # while cheap
        self.finest = torch.minimum(_log_resolution(data.X), stationary["log_scale"])

    def _shortfall(self, network: Network, h: Tensor) -> Tensor:
        """How far the local log length scales lie below what the runs resolve."""
        return self.finest - network.input_log_scale() - h / 2

    def _too_fine(self, network: Network, output: Output) -> Tensor | float:
        """A prior against local length scales below the gaps between an input's values.

        On a grid the likelihood cannot see them, but predictions sag between the grid's lines.
        """
        if output.sites.h is None:
            return 0.0
        shortfall = self._shortfall(network, output.sites.h)
        return RESOLUTION_WEIGHT * shortfall.clamp_min(0).square().sum((-2, -1))

    def presses_on_grid(self, network: Network, rng: np.random.Generator) -> bool:
        """Whether the fit wants finer detail than a grid gives it, along any input."""
        X = self.data.X
        h = Paths(network, network.path_noise(rng, 2))(X).sites.h
        if h is None:
            return False
        shortfall = self._shortfall(network, h.mean(0))
        pressed = (shortfall > -NEAR_RESOLUTION).any(0).tolist()
        return any(p and 3 * len(x.unique()) <= len(x) for p, x in zip(pressed, X.T, strict=True))

    def __call__(self, params: Params, rng: np.random.Generator) -> Tensor:
        network, data, fixed = Network(self.arch, params), self.data, self.fixed
        if self.size < len(data):
            steps = (data.X - data.X[rng.integers(len(data))]) / network.input_log_scale().exp()
            rows = steps.square().sum(1).argsort(stable=True)[: self.size]
            data, fixed = data[rows], fixed and [matrix[rows][:, rows] for matrix in fixed]
        output = Paths(network, network.path_noise(rng, self.n_draws))(data.X)
        fit = log_evidence(output, network.offset, data, self.arch.nu, fixed)
        fit = fit - self._too_fine(network, output)
        return len(self.data) / self.size * fit.mean() - network.penalty()


def _log_resolution(X: Tensor) -> Tensor:
    """For each input, the log of the finest length scale that its distinct values resolve."""
    gaps = [column.unique().diff() for column in X.T]
    typical = torch.stack([gap.median() if len(gap) else X.new_zeros(()) for gap in gaps])
    return (RESOLUTION * typical).clamp_min(1e-12).log()


def _n_hidden_points(problem: Problem, n: int) -> int:
    return min(n, problem.effort.n_inducing or min(max(n // 4, 64), 160))


def _default_steps(n: int) -> int:
    """Few runs settle quickly, and many make each step dear."""
    return max(40, min(10 * n, 400, round(150 * (1000 / n) ** 1.3)))


def _train(
    problem: Problem, stage: str, params: Params, elbo: ExactElbo, steps: int, hold_alpha: int
) -> Trainer:
    # Z is held: free to move, it overfits a finite-rank layer and the intervals come out narrow.
    rates: dict[str, float | Tensor] = {name: 0.0 for name in params if name.startswith("Z.")}
    schedule = Schedule(
        steps,
        problem.effort.learning_rate or RATE,
        problem.effort.tol,
        hold_alpha,
        rates=rates | {"log_noise": 2.0, "nugget": 0.0},
        bounds=parameter_bounds(problem),
    )
    return Trainer(problem, stage, params, elbo, schedule).run()


def _weights_and_errors(
    problem: Problem, data: Batch, fixed: Fixed, stationary: Params
) -> tuple[Tensor, Tensor]:
    """The stationary fit's K⁻¹y and leave-one-out errors."""
    output = stationary_output(stationary, data.X)
    K = noisy_covariance(output, data.known_noise, problem.arch.nu, fixed)
    L = cholesky(K)
    weights = torch.cholesky_solve(data.y[:, None], L)[:, 0]
    return weights, weights / torch.cholesky_inverse(L).diagonal()


def _nugget(problem: Problem, errors: Tensor) -> Params:
    return {
        "nugget": errors.square().mean() * (0.0 if problem.search.holds("log_noise") else NUGGET)
    }


def _best_start(problem: Problem, elbo: ExactElbo, stationary: Params, errors: Tensor) -> Params:
    """Race hidden layers shaped like the stationary fit's errors (bumps) and like y (cliffs)."""
    data, start = elbo.data, dict(stationary)
    if not problem.search.holds("log_noise"):
        start["log_noise"] = start["log_noise"].clamp_min(LEAST_FIRST_LOG_NOISE)
    n, scouts = len(data), []
    sizes = [_n_hidden_points(problem, n)] * problem.arch.n_hidden
    steps = min(problem.effort.max_iter or 400, 4 * n + 10, max(120, n // 3))
    in_patches = ExactElbo(problem.arch, data, elbo.fixed, stationary, SCOUTING_ROWS)
    patterns = [-roughness(errors), standardized(data.y)]
    for i, pattern in enumerate(patterns[: 1 if problem.arch.warps else 2]):
        params = initial_params(problem, start, data.X, pattern, sizes) | _nugget(problem, errors)
        scout = _train(problem, f"start {i + 1}", params, in_patches, steps, min(steps // 2, 60))
        scouts.append(scout.params)
    return max(scouts, key=lambda p: sum(float(elbo(p, problem.rng("race", i))) for i in range(4)))


def _count_fitted(network: Network) -> tuple[int, float]:
    """Point estimates that the deep model adds, and the degrees of freedom of its hidden layers."""
    p, hidden = network.params, range(network.arch.n_hidden)
    names = [f"log_scale.{i}" for i in hidden] + [k for k in ("beta", "gamma", "offset") if k in p]
    freedom = sum(float((1 - (2 * p[f"log_std.{i}"]).exp()).clamp_min(0).sum()) for i in hidden)
    return sum(p[name].numel() for name in names), freedom


def _stationary(
    problem: Problem, data: Batch, fixed: Fixed, warm: Params | None
) -> tuple[Params, float]:
    params = fit_stationary(problem, data, warm)
    output = stationary_output(params, data.X)
    return params, float(log_evidence(output, 0.0, data, problem.arch.nu, fixed))


def fit_exact(problem: Problem, data: Batch, warm: tuple[Params, Params] | None) -> ExactResult:
    arch, n, terms = problem.arch, len(data), problem.search.fixed_terms
    if warm and arch.n_hidden and 1.5 * len(warm[1].get("Z.0", ())) < _n_hidden_points(problem, n):
        warm = None  # the runs have outgrown the hidden layers
    fixed, start = fixed_matrices(terms, data.X), warm[0] if warm else None
    stationary, evidence = _stationary(problem, data, fixed, start)
    if problem.search.noise_optional:
        silent = problem.with_noise_bounds(NO_NOISE, NO_NOISE)
        candidate = _stationary(silent, data, fixed, start)
        if candidate[1] > evidence - EVIDENCE_FOR_NOISE:
            problem, (stationary, evidence) = silent, candidate
        if warm and ("gamma" in warm[1]) != (arch.heteroscedastic and problem is not silent):
            warm = None
    plain = Network(arch, switched_off(problem, stationary, data.X))
    result = ExactResult(plain, False, stationary, {}, np.array([evidence]), evidence)
    nothing_to_learn = bool(data.y.max() == data.y.min()) and arch.alpha_mode != "fixed"
    if not arch.n_hidden or nothing_to_learn or (terms is not None and terms.stand_alone):
        return result

    steps = problem.effort.max_iter or _default_steps(n) // (4 if warm else 1)
    weights, errors = _weights_and_errors(problem, data, fixed, stationary)
    elbo = ExactElbo(arch, data, fixed, stationary, n)
    params = warm[1] if warm else _best_start(problem, elbo, stationary, errors)
    params = params | _nugget(problem, errors)
    trainer = _train(problem, "exact", params, elbo, steps, hold_alpha=0)
    network = Network(arch, trainer.params)
    result = result._replace(
        deep=network.params, history=trainer.history, levelled=trainer.levelled
    )
    n_estimates, freedom = _count_fitted(network)
    gain = trainer.score - evidence
    if gain + arch.stationary_handicap < n_estimates:  # Akaike's rule
        return result
    rival = Rival(weights, errors, gain / n, elbo.presses_on_grid(network, problem.rng("grid")))
    return result._replace(
        network=network,
        is_deep=True,
        elbo=trainer.score,
        inflation=error_inflation(n_estimates + freedom + stationary["log_scale"].numel() + 2, n),
        rival=None if arch.alpha_mode == "fixed" else rival,
    )
