"""What each argument may be, on its own."""

from __future__ import annotations

import os
from numbers import Integral, Real
from typing import Any

import torch
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils._param_validation import Interval, Options, StrOptions

from skdgp._estimator.kernels import NUS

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
