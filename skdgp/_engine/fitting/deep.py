"""Training hidden layers under ``conditioning="exact"``: ELBO = E log N(y; 0, K + noise) − KL."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from skdgp._engine.backend.arrays import as_array, as_tensor
from skdgp._engine.fitting import evidence, one_layer
from skdgp._engine.fitting.initialization import (
    initial_params,
    parameter_bounds,
    roughness,
    standardized,
    switched_off,
)
from skdgp._engine.fitting.stationary import PILOT_ROWS, as_params
from skdgp._engine.kernels.gram import Gram
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.layers.covariance import Fixed, fixed_matrices, log_evidence
from skdgp._engine.layers.network import Architecture, Network, Params, Paths
from skdgp._engine.posteriors.base import Fit
from skdgp._engine.posteriors.deep import DeepPosterior
from skdgp._engine.posteriors.layered import grouped
from skdgp._engine.runs import Batch
from skdgp._engine.training import progress
from skdgp._engine.training.checkpoint_file import Arrays
from skdgp._engine.training.loop import Differentiated, Schedule, Trainer
from skdgp._engine.training.problem import Problem

RATE = 0.06
FACTOR_ELEMENTS = 2**22  # in the Cholesky factors of all nodes together, which a std's time follows
MAX_NODES = 16
NUMPY_ROWS = 500  # beyond which autograd's overhead is slight, and K⁻¹ is worth estimating
PROBES = 32  # the variance that they add to the gradient is the Fisher information over this
COMPARED_AFTER = 0.55  # of a pilot's steps, after which only the leader goes on
LEAST_FIRST_LOG_NOISE = -9.0  # some slack, until the hidden layer has found its shape


class ExactElbo:
    """The ELBO, or its estimate from one random patch of neighbouring runs at each step.

    Patches keep the design's full density, at which cliffs show, for a fraction of the cost.
    """

    def __init__(self, arch: Architecture, data: Batch, fixed: Fixed, patch_rows: int) -> None:
        self.arch, self.data, self.fixed = arch, data, fixed
        self.size = min(patch_rows, len(data))
        self.n_draws = 4 if self.size <= 60 else 2 if self.size <= 150 else 1  # while cheap

    def __call__(self, params: Params, rng: np.random.Generator) -> Tensor:
        network, data, fixed = Network(self.arch, params), self.data, self.fixed
        if self.size < len(data):
            rows = _patch(as_array(data.X / network.input_log_scale().exp()), self.size, rng)
            data, fixed = data[rows], fixed and [matrix[rows][:, rows] for matrix in fixed]
        output = Paths(network, network.path_noise(rng, self.n_draws))(data.X)
        if fixed is None:
            probes = None
            if self.size > NUMPY_ROWS:
                signs = 2 * rng.integers(2, size=(self.size, PROBES)) - 1
                probes = as_tensor(signs / math.sqrt(PROBES), data.X.device)
            fit = evidence.log_evidence(output, network.offset, data, self.arch.nu, probes)
        else:
            fit = log_evidence(output, network.offset, data, self.arch.nu, fixed)
        return len(self.data) / self.size * fit.mean() - network.penalty()


class _OneLayerElbo(Differentiated):
    """The same estimate, where ``one_layer`` suits it."""

    def __init__(self, elbo: ExactElbo) -> None:
        self.elbo, self.runs = elbo, [as_array(own) for own in vars(elbo.data).values()]

    def __call__(self, params: Arrays, rng: np.random.Generator) -> tuple[float, Arrays]:
        elbo, (X, y, known_noise) = self.elbo, self.runs
        rows = _patch(X * np.exp(-params["log_scale.1"]), elbo.size, rng)
        runs, weight = (X[rows], y[rows], known_noise[rows]), len(y) / elbo.size
        return one_layer.elbo_and_gradient(elbo.arch, params, runs, weight, elbo.n_draws, rng)


def _patch(points: ndarray, size: int, rng: np.random.Generator) -> ndarray | slice:
    if size == len(points):
        return slice(None)
    steps = points - points[rng.integers(len(points))]
    return np.square(steps).sum(1).argsort(kind="stable")[:size]


def _quickest(elbo: ExactElbo) -> ExactElbo | _OneLayerElbo:
    quick = one_layer.suits(elbo.arch) and elbo.fixed is None and elbo.data.X.is_cpu
    return _OneLayerElbo(elbo) if quick and elbo.size <= NUMPY_ROWS else elbo


def _n_hidden_points(problem: Problem, n: int) -> int:
    return min(n, problem.effort.n_inducing or min(max(n // 4, 64), 160))


def _default_steps(problem: Problem) -> int:
    """Few runs settle quickly, and many make each step slow."""
    n = problem.n_rows
    return max(40, round(min(6 * n, 220, 80 * (1000 / n) ** 1.3) / problem.budget.layer_speedup))


def _trainer(
    problem: Problem, stage: str, params: Params, elbo: ExactElbo, steps: int, hold_alpha: int
) -> Trainer:
    # Z is held: free to move, it overfits a finite-rank layer and the intervals come out narrow.
    rates: dict[str, float | Tensor] = {name: 0.0 for name in params if name.startswith("Z.")}
    schedule = Schedule(
        steps,
        problem.effort.learning_rate or RATE * problem.budget.layer_speedup,
        problem.effort.tol,
        hold_alpha,
        rates=rates | {"log_noise": 2.0},
        bounds=parameter_bounds(problem),
    )
    return Trainer(problem, stage, params, _quickest(elbo), schedule)


def _objective(problem: Problem) -> ExactElbo:
    data = problem.batch()
    fixed = fixed_matrices(problem.search.fixed_terms, data.X)
    return ExactElbo(problem.arch, data, fixed, len(data))


class Pilot:
    """A short fit, which pauses once it has shown how it compares with others."""

    def __init__(self, trainer: Trainer, elbo: ExactElbo) -> None:
        self.trainer, self.elbo = trainer, elbo
        self.score = self._score(trainer.run(math.ceil(COMPARED_AFTER * trainer.schedule.steps)))

    def _score(self, trainer: Trainer) -> float:
        """The ELBO."""
        count = 4 if len(self.elbo.data) <= PILOT_ROWS else 2
        rngs = (trainer.problem.rng("race", j) for j in range(count))
        draws = np.array([float(self.elbo(trainer.params, rng)) for rng in rngs])
        return float(np.nan_to_num(draws, nan=-1e100, neginf=-1e100).mean())

    def finish(self) -> float:
        """Take the remaining steps, and say what they gain."""
        return self._score(self.trainer.go_on()) - self.score


def pilots(problem: Problem, stationary: Kernel, count: int) -> list[Pilot]:
    """Their hidden layers start like the stationary fit's errors (bumps), and like y (cliffs).

    α is held. Beside a flat region it would grow before the hidden layer has found its shape.
    """
    elbo = _objective(problem)
    data, start = elbo.data, as_params(stationary, problem.device)
    errors = as_tensor(Gram(stationary, problem.dataset()).leave_out()[0], problem.device)
    if not problem.search.holds("log_noise"):
        start["log_noise"] = start["log_noise"].clamp_min(LEAST_FIRST_LOG_NOISE)
    n, found = len(data), []
    sizes = [_n_hidden_points(problem, n)] * problem.arch.n_hidden
    usual = min(3 * n + 10, max(80, n / 14)) / problem.budget.layer_speedup
    steps = min(problem.effort.max_iter or 400, round(usual))
    in_patches = ExactElbo(problem.arch, data, elbo.fixed, PILOT_ROWS)
    in_patches.n_draws = math.ceil(in_patches.n_draws / round(problem.budget.layer_speedup))
    patterns = [-roughness(errors), standardized(data.y)]
    for i, pattern in enumerate(patterns[: 1 if problem.arch.warps else count]):
        params = initial_params(problem, start, data.X, pattern, sizes)
        trainer = _trainer(problem, f"start {i + 1}", params, in_patches, steps, hold_alpha=steps)
        with progress.stage("", 1 / (count - i)):
            found.append(Pilot(trainer, elbo))
    return found


def can_continue(problem: Problem, warm: Params) -> bool:
    """Whether the runs have not outgrown the hidden layers, nor gained or lost their noise."""
    varying_noise = problem.arch.heteroscedastic and not problem.search.holds("log_noise")
    roomy = 1.5 * len(warm["Z.0"]) >= _n_hidden_points(problem, problem.n_rows)
    return roomy and ("gamma" in warm) == varying_noise


def _count_fitted(network: Network) -> tuple[float, float]:
    """The length scales, and the degrees of freedom of the hidden layers."""
    p, hidden = network.params, range(network.arch.n_hidden)
    freedom = sum(float((1 - (2 * p[f"log_std.{i}"]).exp()).clamp_min(0).sum()) for i in hidden)
    return sum(value.numel() for name, value in p.items() if name.startswith("log_scale")), freedom


def _posterior(problem: Problem, params: Params, n_nodes: int) -> DeepPosterior:
    nodes = Network(problem.arch, params).path_noise(problem.rng("nodes"), n_nodes)
    arrays = vars(problem.batch()) | grouped("params", params) | grouped("nodes", nodes)
    return DeepPosterior(problem.arch, arrays, problem.search.fixed_terms)


def without_layers(problem: Problem, kernel: Kernel) -> DeepPosterior:
    """The stationary GP of a kernel with fixed terms, which no ``Kernel`` can hold."""
    start = as_params(kernel, problem.device)
    return _posterior(problem, switched_off(problem, start, problem.batch().X), 1)


def fit_deep(problem: Problem, start: Params, *, warm: bool) -> Fit:
    steps = problem.effort.max_iter or _default_steps(problem) // (4 if warm else 1)
    trainer = _trainer(problem, "exact", start, _objective(problem), steps, hold_alpha=0).run()
    n = len(problem.runs)
    least = 4 if n <= problem.budget.deep_rows else 2
    count = min(MAX_NODES, max(least, FACTOR_ELEMENTS // n**2 // 2 * 2))
    posterior = _posterior(problem, trainer.params, count)
    noise, counts = float(posterior.runs.noise.mean()), _count_fitted(posterior.network)
    return Fit(posterior, trainer.history, trainer.score, noise, trainer.converged, *counts)
