"""The estimator's arguments, checked once and then frozen."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import CompoundKernel, Kernel

from skdgp._engine.backend.notices import warn
from skdgp._engine.layers.network import Architecture
from skdgp._engine.training.problem import Effort
from skdgp._estimator.kernels import KernelParts, members, unfitted_kernel
from skdgp._estimator.seeds import RandomState

SUSPICIOUS_ALPHA = 0.1  # as a noise variance it is large; as the paper's α it is ordinary


@dataclass(frozen=True)
class Settings:
    """The arguments of ``DeepGPRegressor``, under the same names. Only valid ones can be built."""

    kernel: Kernel | None
    n_layers: int
    alpha_mode: Literal["estimate", "optimize", "fixed"]
    alpha_value: float
    alpha_prior: tuple[float, float]
    alpha_sharing: Literal["global", "layer", "input", "layer_input"]
    hidden_width: int | None
    layer_type: Literal["covariance", "warping"]
    heteroscedastic: bool | Literal["auto"]
    nu: float | Literal["auto"]
    structure: Literal["auto", "plain"]
    conditioning: Literal["auto", "exact", "inducing", "local"]
    n_inducing: int | None
    n_neighbors: int | None
    noise_level: float | Literal["auto"]
    categorical_features: Any
    periodic_features: Mapping[Any, Any] | None
    missing_inputs: Literal["raise", "model"]
    target_bounds: Any
    failed_runs: Literal["raise", "model"]
    outliers: Literal["auto", "keep"]
    max_iter: int | None
    tol: float | None
    batch_size: int | None
    learning_rate: float | None
    warm_start: bool
    checkpoint: str | os.PathLike[str] | None
    distributed: bool
    n_jobs: int | None
    verbose: int
    device: str | torch.device
    random_state: RandomState
    alpha: ArrayLike
    optimizer: str | Callable[..., Any] | None
    n_restarts_optimizer: int
    normalize_y: bool
    copy_X_train: bool
    n_targets: int | None

    @classmethod
    def of(cls, arguments: object) -> Settings:
        """From an object's attributes, each of which meets its own constraint."""
        values = {field.name: getattr(arguments, field.name) for field in fields(cls)}
        values["alpha_prior"] = _checked_prior(values["alpha_prior"])
        return cls(**values)

    def __post_init__(self) -> None:
        """What the table of constraints cannot say."""
        if self.kernel is not None:
            _check_kernel(self.kernel)
        if self.n_layers == 1:
            plain = {"alpha_sharing": "global", "layer_type": "covariance", "hidden_width": 1}
            for name, value in plain.items():
                if getattr(self, name) not in (value, None):
                    raise ValueError(
                        f"{name}={getattr(self, name)!r} describes hidden layers, and n_layers=1 "
                        "has none. Use n_layers=2 or more."
                    )
        if self.layer_type == "warping" and "input" in self.alpha_sharing:
            raise ValueError(
                f"alpha_sharing={self.alpha_sharing!r} varies each input's length scale, but "
                "layer_type='warping' moves the inputs instead. Use 'global' or 'layer'."
            )
        if self.distributed and self.conditioning in ("exact", "local"):
            raise ValueError(
                f"conditioning={self.conditioning!r} needs all runs in one process. With "
                "distributed=True use 'inducing'."
            )

        if self.distributed and self.failed_runs == "model":
            raise ValueError(
                "failed_runs='model' needs all runs in one process. With distributed=True drop the "
                "failed runs, and fit a second model to a sample of all runs for predict_failure."
            )
        if self.distributed and self.missing_inputs == "model":
            raise ValueError(
                "missing_inputs='model' needs all runs in one process. With distributed=True drop "
                "the runs that have gaps, or fill those first, as SimpleImputer does."
            )
        if self.periodic_features and (self.kernel is not None or self.optimizer is None):
            raise ValueError(
                "periodic_features chooses a kernel, so it cannot be used with kernel= or "
                "optimizer=None. Drop that argument, or replace the column by its sine and cosine."
            )

    def check_for_training(self) -> None:
        """What does not matter to predictions from the prior."""
        if problem := device_problem(self.device):
            raise ValueError(f"device={self.device!r} cannot be used: {problem}")
        mixed_up = np.ndim(self.alpha) == 0 and np.asarray(self.alpha) >= SUSPICIOUS_ALPHA
        if mixed_up and self.alpha_mode == "fixed" and self.alpha_value == 1.0:
            warn(
                f"alpha={self.alpha!s} is a noise variance, as in GaussianProcessRegressor. To "
                "hold the deep GP's own α under alpha_mode='fixed', set alpha_value."
            )

    @property
    def effort(self) -> Effort:
        return Effort(**{field.name: getattr(self, field.name) for field in fields(Effort)})

    def for_targets(self, count: int) -> list[Settings]:
        """Those of each target, which takes its own kernel out of a ``CompoundKernel``."""
        if not isinstance(self.kernel, CompoundKernel):
            return [self] * count
        if len(self.kernel.kernels) != count:
            raise ValueError(
                f"kernel is a CompoundKernel for {len(self.kernel.kernels)} targets, not for "
                f"{count}. Pass one of kernel.kernels, and every target starts from that."
            )
        return [replace(self, kernel=kernel) for kernel in self.kernel.kernels]

    @property
    def first_nu(self) -> float:
        """ν where it is not searched for, and else where the search begins."""
        return 2.5 if self.nu == "auto" else float(self.nu)

    def given_kernel(self) -> KernelParts | None:
        """A copy of the kernel that the user chose, or None if the engine is free to search.

        Of several targets' kernels, which share one form, it is the first.
        """
        if self.kernel is not None:
            return KernelParts(members(self.kernel)[0])
        return KernelParts(unfitted_kernel(self.first_nu)) if self.optimizer is None else None

    @property
    def screens(self) -> bool:
        """Whether outliers are looked for."""
        return self.outliers == "auto" and self.given_kernel() is None

    def architecture(self, conditioning: str, n_inputs: int) -> Architecture:
        parts, automatic = self.given_kernel(), self.heteroscedastic == "auto"
        heteroscedastic = conditioning != "inducing" if automatic else self.heteroscedastic
        return Architecture(
            n_layers=int(self.n_layers),
            nu=self.first_nu if parts is None else parts.nu,
            layer_type=self.layer_type,
            width=int(self.hidden_width or (n_inputs if self.layer_type == "warping" else 1)),
            alpha_mode=self.alpha_mode,
            alpha_value=float(self.alpha_value),
            alpha_prior=self.alpha_prior,
            alpha_sharing=self.alpha_sharing,
            heteroscedastic=bool(heteroscedastic and self.n_layers > 1),
        )


def device_problem(device: str | torch.device) -> str | None:
    """Why the device cannot be used, if it cannot."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except Exception as error:  # each backend fails in its own way
        return str(error).partition("\n")[0]
    return None


def _checked_prior(alpha_prior: Any) -> tuple[float, float]:
    try:
        mean, std = (float(value) for value in alpha_prior)
    except (TypeError, ValueError):
        mean = std = math.nan
    if not (0 <= mean < math.inf and 0 < std < math.inf):
        raise ValueError(
            "alpha_prior must be (mean, std), finite, with mean >= 0 and std > 0. "
            f"Got {alpha_prior!r}."
        )
    return mean, std


def _check_kernel(kernel: Kernel) -> None:
    forms = set()
    for parts in map(KernelParts, members(kernel)):
        parts.check_values()
        size = np.size(getattr(parts.matern, "length_scale", 1))
        forms.add((parts.is_plain, parts.nu, size, parts.kernel.n_dims))
    if len(forms) != 1 or any(isinstance(k, CompoundKernel) for k in members(kernel)):
        raise ValueError(
            "A CompoundKernel must hold one kernel for each target, all of the same form, as "
            f"kernel_ does. Pass one of kernel.kernels. Got {members(kernel)}."
        )
