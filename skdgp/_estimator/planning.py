"""From the estimator's parameters to the problem that the engine solves for one target."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from skdgp._engine.backend.randomness import generator, subset
from skdgp._engine.fitting.stationary import shows_noise
from skdgp._engine.runs import Runs
from skdgp._engine.training.budget import FULL, Budget, current
from skdgp._engine.training.problem import DEFAULT_BOUNDS, NO_NOISE, Problem, SearchSpace
from skdgp._estimator.kernels import KernelParts, default_kernel
from skdgp._estimator.limits import MATRICES_TO_FIT, fits, require_memory
from skdgp._estimator.prefit import most_likely
from skdgp._estimator.scaling import Units
from skdgp._estimator.settings import Settings

EXACT_ROWS = FULL.deep_rows  # "auto" is "exact" up to here
SPECIAL_EXACT_ROWS = 10_000  # and up to here for kernels that only "exact" treats as asked
PREFIT_ROWS = 2000


def choose_conditioning(settings: Settings, n_rows: int) -> tuple[str, str]:
    """The conditioning's name, and what the engine is asked for."""
    name, parts = settings.conditioning, settings.given_kernel()
    needs_exact = parts is not None and not parts.is_plain
    if name == "auto":
        special = needs_exact or (settings.optimizer is None and settings.n_layers == 1)
        small = n_rows <= (SPECIAL_EXACT_ROWS if special else EXACT_ROWS)
        exact = small and fits(MATRICES_TO_FIT * n_rows**2)
        name = "inducing" if settings.distributed else "exact" if exact else "local"
    count = settings.effort.neighbor_count
    engine = "exact" if name == "local" and n_rows <= count else name  # all rows are neighbours
    if parts is not None and needs_exact and engine != "exact":
        raise ValueError(
            f"conditioning={name!r}, here on {n_rows:,} rows, takes only kernels of the form "
            "ConstantKernel * (RBF or Matern) + WhiteKernel, because inducing points and "
            f"neighbours are placed by its length scales. It cannot use {parts.kernel}. Drop the "
            "other terms, or set conditioning='exact', with fewer rows if need be."
        )
    m = min(settings.n_inducing or 0, n_rows)
    if engine == "exact":
        advice = "Use conditioning='local' or 'inducing', or fewer rows."
        require_memory(MATRICES_TO_FIT * n_rows**2, f"An exact fit of {n_rows:,} rows", advice)
    else:
        require_memory(256 * m**2, f"n_inducing={m:,}", "Use fewer inducing points.")
    if engine == "local":
        require_memory(2048 * count**2, f"n_neighbors={count:,}", "Use fewer neighbours.")
    return name, "auto" if engine == "local" and settings.conditioning == "auto" else engine


def with_gradients(settings: Settings, n_rows: int, gradients: np.ndarray) -> Budget:
    """``"exact"`` takes every known derivative, and ``"auto"`` as many as it can afford."""
    budget, counts = current(), (~np.isnan(gradients)).sum((0, 1))
    if settings.conditioning == "exact":
        budget = replace(budget, observations=math.inf)
    else:
        n_rows = min(n_rows, budget.scored_rows)
    count = int(min(counts.max(), budget.derivatives_beside(n_rows, budget.observations)))
    require_memory(
        (MATRICES_TO_FIT + len(counts) - 1) * (n_rows + count) ** 2,
        f"An exact fit of {n_rows:,} rows and {count:,} derivatives in gradients",
        "Put NaN for some of the gradients"
        + (", or use conditioning='auto'." if settings.conditioning == "exact" else "."),
    )
    return budget


def _prefitted(
    settings: Settings, parts: KernelParts, units: Units, runs: Runs, seed: int
) -> KernelParts:
    """The kernel after it has been fitted whole. The engine holds its other parts."""
    X, y, known_noise = runs.arrays(subset(generator(seed, "prefit"), len(runs), PREFIT_ROWS))
    unit, kernel = 1 / units.kernel_variance, parts.kernel
    if parts.white is None and settings.noise_level != "auto":
        known_noise = known_noise + settings.noise_level / units.y_scale**2
    elif parts.white is None:
        kernel = kernel + WhiteKernel(1e-2 * unit, (1e-9 * unit, 10 * unit))
    own = X * units.x_scale + units.x_shift, y * math.sqrt(unit), known_noise * unit
    optimizer = settings.optimizer if callable(settings.optimizer) else None
    fitted = most_likely(kernel, own, optimizer, settings.n_restarts_optimizer, seed)
    return KernelParts(fitted if kernel is parts.kernel else fitted.k1)


def _hold_white(white: WhiteKernel, noise_level: float, units: Units, *, given: bool) -> None:
    """Let ``kernel_`` show held noise. A kernel that was given must agree, as ``kernel_`` does."""
    level = noise_level / units.y_unit / units.y_unit
    if given and not math.isclose(white.noise_level, level, rel_tol=1e-6):
        raise ValueError(
            f"The noise is set twice, by noise_level={noise_level} and by the kernel's {white}. "
            "Keep one of them."
        )
    if white.n_dims:
        low, high = white.hyperparameter_noise_level.bounds[0]
        white.noise_level_bounds = (min(low, level), max(high, level))


def _search(
    settings: Settings, units: Units, runs: Runs, seed: int
) -> tuple[KernelParts, SearchSpace]:
    """The kernel that will receive the fitted values, and where the engine looks for them."""
    given, hold = settings.given_kernel(), settings.optimizer is None
    parts = given or KernelParts(
        default_kernel(settings.first_nu, units, noisy=settings.noise_level != 0)
    )
    if parts.white is not None and settings.noise_level != "auto":
        _hold_white(parts.white, settings.noise_level, units, given=given is not None)
    if not hold and any(kernel.n_dims for kernel in parts.others):
        parts = _prefitted(settings, parts, units, runs, seed)
    start, bounds = parts.read(units, hold=hold)
    if given is None:  # to the bit, where the trip through the user's units would round them
        for name, ends in DEFAULT_BOUNDS.items():
            bounds[name] = (np.full_like(start[name], ends[0]), np.full_like(start[name], ends[1]))
    if settings.noise_level != "auto":
        variance = settings.noise_level / units.y_scale / units.y_scale
        bounds["log_noise"] = (math.log(variance) if variance else NO_NOISE,) * 2
    elif parts.white is None:
        start["log_noise"] = np.array(math.log(1e-2))
        bounds["log_noise"] = (NO_NOISE, NO_NOISE) if hold else DEFAULT_BOUNDS["log_noise"]
    optimizer = (
        parts.adapted(settings.optimizer, units, bounds) if callable(settings.optimizer) else None
    )
    return parts, SearchSpace(
        bounds,
        start if given else {},
        optimizer=optimizer,
        n_restarts=settings.n_restarts_optimizer,
        fixed_terms=parts.other_kernels(units),
        noise_optional=parts.white is None and settings.noise_level == "auto" and not hold,
        free_nu=given is None and settings.nu == "auto",
        free_structure=given is None and settings.structure == "auto",
        origin=-units.y_shift / units.y_scale,
    )


def problem(
    settings: Settings, conditioning: str, runs: Runs, units: Units, seed: int
) -> tuple[KernelParts, Problem]:
    parts, search = _search(settings, units, runs, seed)
    arch = settings.architecture(conditioning, len(units.x_scale))
    posed = Problem(runs, len(runs), arch, search, settings.effort, seed, settings.device)
    if conditioning == "exact" and search.noise_optional and _noise_would_mislead(posed):
        posed = posed.with_noise_bounds(NO_NOISE, NO_NOISE)
    return parts, posed


def _noise_would_mislead(posed: Problem) -> bool:
    """Whether noise could only stand in for variance that the kernel is not allowed."""
    search = posed.search
    if np.all(search.bounds["log_variance"][1] > -1e-9):  # y's own is 0 here
        return False
    bounds = search.bounds | {"log_variance": DEFAULT_BOUNDS["log_variance"]}
    free = replace(search, bounds=bounds, optimizer=None, n_restarts=0)
    return not shows_noise(replace(posed, search=free))
