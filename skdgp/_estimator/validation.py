"""Checks of the estimator's parameters and data."""

from __future__ import annotations

import math
import os
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.gaussian_process.kernels import CompoundKernel, Kernel
from sklearn.utils import check_array, check_consistent_length, check_random_state
from sklearn.utils._param_validation import Interval, Options, StrOptions
from sklearn.utils.validation import validate_data

from skdgp._engine.numerics.notices import warn
from skdgp._estimator.kernels import NUS, KernelParts
from skdgp._estimator.scaling import blocks

COUNT = Interval(Integral, 1, None, closed="left")
NON_NEGATIVE = Interval(Real, 0, None, closed="left")
POSITIVE = Interval(Real, 0, None, closed="neither")
SMOOTHNESS = Options(Real, set(NUS))

CONSTRAINTS: dict[str, list[Any]] = {
    "kernel": [None, Kernel],
    "n_layers": [COUNT],
    "alpha_mode": [StrOptions({"estimate", "optimize", "fixed"})],
    "alpha_value": [NON_NEGATIVE],
    "alpha_prior": ["array-like"],
    "alpha_sharing": [StrOptions({"global", "layer", "input", "layer_input"})],
    "hidden_width": [COUNT, None],
    "layer_type": [StrOptions({"covariance", "warping"})],
    "heteroscedastic": ["boolean", StrOptions({"auto"})],
    "nu": [SMOOTHNESS],
    "conditioning": [StrOptions({"auto", "exact", "inducing", "local"})],
    "n_inducing": [COUNT, None],
    "n_neighbors": [COUNT, None],
    "noise_level": [NON_NEGATIVE, StrOptions({"auto"})],
    "max_iter": [COUNT, None],
    "tol": [NON_NEGATIVE, None],
    "batch_size": [COUNT, None],
    "learning_rate": [POSITIVE, None],
    "warm_start": ["boolean"],
    "checkpoint": [str, os.PathLike, None],
    "distributed": ["boolean"],
    "verbose": ["verbose"],
    "device": [str, torch.device],
    "random_state": ["random_state"],
    "alpha": [NON_NEGATIVE, "array-like"],
    "optimizer": [StrOptions({"fmin_l_bfgs_b"}), callable, None],
    "n_restarts_optimizer": [Interval(Integral, 0, None, closed="left")],
    "normalize_y": ["boolean"],
    "copy_X_train": ["boolean"],
    "n_targets": [COUNT, None],
}

SUSPICIOUS_ALPHA = 0.1  # as a noise variance it is large; as the paper's α it is ordinary


def device_problem(device: Any) -> str | None:
    """Why the device cannot be used, if it cannot."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except Exception as error:  # each backend fails in its own way
        return str(error).partition("\n")[0]
    return None


def check_kernel(model: Any) -> None:
    if model.kernel is None:
        return
    if isinstance(model.kernel, CompoundKernel):
        raise ValueError(
            "kernel is a CompoundKernel, but every target starts from the same kernel. Pass one "
            "of kernel.kernels."
        )
    parts = KernelParts(model.kernel)
    parts.check_values()
    if parts.white is not None and model.noise_level != "auto":
        raise ValueError(
            f"The noise is set twice, by noise_level={model.noise_level} and by the kernel's "
            f"{parts.white}. Keep one of them."
        )


def check_combinations(model: Any) -> None:
    """What the table of constraints cannot say."""
    check_kernel(model)
    try:
        mean, std = (float(value) for value in model.alpha_prior)
    except (TypeError, ValueError):
        mean = std = math.nan
    if not (0 <= mean < math.inf and 0 < std < math.inf):
        raise ValueError(
            "alpha_prior must be (mean, std), finite, with mean >= 0 and std > 0. "
            f"Got {model.alpha_prior!r}."
        )
    if model.n_layers == 1:
        plain = {"alpha_sharing": "global", "layer_type": "covariance", "hidden_width": 1}
        for name, value in plain.items():
            if getattr(model, name) not in (value, None):
                raise ValueError(
                    f"{name}={getattr(model, name)!r} describes hidden layers, and n_layers=1 has "
                    "none. Use n_layers=2 or more."
                )
    if model.layer_type == "warping" and "input" in model.alpha_sharing:
        raise ValueError(
            f"alpha_sharing={model.alpha_sharing!r} varies each input's length scale, but "
            "layer_type='warping' moves the inputs instead. Use 'global' or 'layer'."
        )
    if model.distributed and model.conditioning in ("exact", "local"):
        raise ValueError(
            f"conditioning={model.conditioning!r} needs all runs in one process. With "
            "distributed=True use 'inducing'."
        )
    if problem := device_problem(model.device):
        raise ValueError(f"device={model.device!r} cannot be used: {problem}")
    mixed_up = np.ndim(model.alpha) == 0 and model.alpha >= SUSPICIOUS_ALPHA
    if mixed_up and model.alpha_mode == "fixed" and model.alpha_value == 1.0:
        warn(
            f"alpha={model.alpha} is a noise variance, as in GaussianProcessRegressor. To hold the "
            "deep GP's own α under alpha_mode='fixed', set alpha_value."
        )


def _with_gaps_as_nan(array: Any) -> Any:
    """scikit-learn's checks drop a mask, and overlook None in a list."""
    if np.ma.is_masked(array):
        return array.astype(np.float64).filled(np.nan)
    if isinstance(array, list | tuple) and np.asarray(array).dtype == object:
        return np.asarray(array)  # whose objects they do turn into numbers
    return array


def check_inputs(model: Any, X: Any, *, reset: bool = False) -> np.ndarray:
    """X as an array of any numeric type, not copied if it is one already."""
    try:
        return validate_data(model, _with_gaps_as_nan(X), dtype="numeric", reset=reset)
    except (TypeError, ValueError) as error:
        if getattr(model.kernel, "requires_vector_input", True):
            raise
        raise ValueError(
            f"The kernel {model.kernel} takes any objects, but the layers of a deep GP need X to "
            "be a table of numbers. Encode the objects, or use GaussianProcessRegressor. The check "
            f"of X said: {error}"
        ) from error


def check_targets(model: Any, X: np.ndarray, y: Any) -> np.ndarray:
    """y as a finite array of one or two axes."""
    if y is None:
        raise ValueError(
            f"This {type(model).__name__} estimator requires y to be passed, but the target y is "
            "None."
        )
    y = _with_gaps_as_nan(y)
    y = check_array(y, dtype="numeric", ensure_2d=False, ensure_all_finite=False, input_name="y")
    check_consistent_length(X, y)
    columns = y.reshape(len(y), -1)
    failed = sum(int((~np.isfinite(block)).any(1).sum()) for block in blocks(columns))
    if failed:
        raise ValueError(
            f"Input y contains NaN or infinity in {failed} of {len(y)} rows. If those are failed "
            "runs, drop them (keep = np.isfinite(y); fit(X[keep], y[keep])), or give them a value "
            "such as 0 if failure is an outcome to emulate."
        )
    if model.n_targets not in (None, columns.shape[1]):
        raise ValueError(
            "The number of targets seen in `y` is different from the parameter `n_targets`. "
            f"Got {columns.shape[1]} != {model.n_targets}."
        )
    return y


def check_known_noise(alpha: Any, n_rows: int) -> np.ndarray:
    """``alpha`` for each row. A single number takes no memory."""
    values = np.asarray(alpha, dtype=np.float64)
    if values.ndim > 1:
        raise ValueError(f"alpha must be a scalar or have one axis. Got shape {values.shape}.")
    if values.size not in (1, n_rows):
        raise ValueError(
            "alpha must be a scalar or an array with same number of entries as y. "
            f"({values.size} != {n_rows}) Cross-validation splits X and y but not a constructor "
            "argument, so use one number there, or set alpha[train] for each fold yourself."
        )
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("alpha holds noise variances, which must be finite and not negative.")
    return np.broadcast_to(values, n_rows)


def own_random_state(random_state: Any) -> np.random.RandomState:
    """None takes fresh entropy, and leaves NumPy's global state alone."""
    return np.random.RandomState() if random_state is None else check_random_state(random_state)


def seed_from(random_state: Any) -> int:
    """A seed for the engine."""
    return int(own_random_state(random_state).randint(2**31 - 1))
