"""One call of ``fit`` or ``partial_fit``, from raw data to fitted attributes."""

from __future__ import annotations

import hashlib
import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import joblib
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import CompoundKernel

from . import _planning
from ._engine.checkpoint import Checkpoint
from ._engine.posterior import Fit
from ._engine.problem import NO_NOISE, Problem, Runs, as_array
from ._engine.streaming import continue_stream, stream_after_fit
from ._engine.team import Team
from ._kernels import KernelParts
from ._scaling import ScaledRows, Units, blocks, column_moments, input_units, target_units
from ._target import Target, stacked
from ._validation import (
    check_combinations,
    check_inputs,
    check_known_noise,
    check_targets,
    seed_from,
)

# Parameters that do not change what is fitted, or that are part of the data.
INCIDENTAL = {"checkpoint", "verbose", "copy_X_train", "device", "alpha"}


class Data(NamedTuple):
    X: np.ndarray
    y: np.ndarray  # as given, with one axis or two
    known_noise: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        return self.y.reshape(len(self.y), -1)

    def runs(self, target: int, units: Units) -> Runs:
        y = ScaledRows(self.columns[:, target], units.y_shift, units.y_scale)
        noise = ScaledRows(self.known_noise, 0.0, 1 / units.kernel_variance)
        return Runs(units.inputs(self.X), y, noise)


def _checked(model: Any, X: Any, y: Any, *, reset: bool) -> Data:
    check_combinations(model)
    X = check_inputs(model, X, reset=reset)
    y = check_targets(model, X, y)
    if parts := _planning.given_kernel(model):
        parts.check_inputs(X.shape[1])
    return Data(X, y, check_known_noise(model.alpha, len(X)))


def _is_mapped(array: Any) -> bool:
    return isinstance(array, np.memmap) or (
        isinstance(array, np.ndarray) and _is_mapped(array.base)
    )


def _kept(model: Any, data: Data) -> tuple[np.ndarray, ...]:
    """The runs as the estimator keeps them. An array on disk is never copied."""
    X, y = (a.copy() if model.copy_X_train and not _is_mapped(a) else a for a in data[:2])
    return X, y, np.array(model.alpha, dtype=np.float64)


def _with_repeats_averaged(data: Data) -> Data:
    """No function passes through two values at one input; the nearest goes through their mean."""
    _, group, counts = np.unique(data.X, axis=0, return_inverse=True, return_counts=True)
    group = group.ravel()
    means = np.column_stack([np.bincount(group, y) / counts for y in data.columns.T])[group]
    differing = int((~np.isclose(means, data.columns, rtol=1e-12, atol=0)).any(1).sum())
    if not differing:
        return data
    warnings.warn(
        f"noise_level=0, but {differing} rows repeat an input with a different y. The model passes "
        "through their mean. Use noise_level='auto' to learn the scatter.",
        UserWarning,
        stacklevel=2,
    )
    return data._replace(y=means.reshape(data.y.shape))


def _units(model: Any, data: Data, team: Team, *, complete: bool = True) -> list[Units]:
    parts = _planning.given_kernel(model)
    shift, scale = input_units(
        column_moments(data.X, team),
        ignore_constant=parts is None and complete,
        isotropic=parts is not None and parts.is_isotropic,
        reversible=parts is not None and not parts.is_plain,
    )
    return [
        Units(shift, scale, *target_units(float(mean), float(std), normalize=model.normalize_y))
        for mean, std in zip(*column_moments(data.columns, team), strict=True)
    ]


def _settings_identity(model: Any) -> dict[str, str]:
    def describe(value: Any) -> Any:
        if hasattr(value, "theta"):  # a kernel's repr rounds
            return repr(value), repr(value.get_params()), value.theta
        return getattr(value, "__qualname__", value)

    params = model.get_params(deep=False)
    return {name: joblib.hash(describe(params[name])) for name in params.keys() - INCIDENTAL}


def _digest(data: Data) -> str:
    digest = hashlib.sha256(repr(data.X.shape).encode())
    for array in data:
        for block in blocks(array):
            digest.update(block.tobytes())
    return digest.hexdigest()


def _agree(model: Any, data: Data, team: Team) -> None:
    def outline() -> dict[str, Any]:
        settings = _settings_identity(model) | {"checkpoint": model.checkpoint is None}
        del settings["random_state"]  # the first rank's is used
        return settings | {"inputs": data.X.shape[1], "targets": data.columns.shape[1]}

    first, *rest = team.each(outline)
    if different := sorted(
        {name for other in rest for name in first if other[name] != first[name]}
    ):
        raise ValueError(f"All ranks must fit the same model, but they differ in: {different}.")


def _finished(problem: Problem, parts: KernelParts, units: Units, fit: Fit) -> Target:
    network = fit.posterior.network
    values = {
        "log_variance": as_array(network.params["log_variance"]),
        "log_scale": as_array(network.input_log_scale()),
        "log_noise": np.array(math.log(fit.noise)),
    }
    parts.write(values, units)
    extra_noise = 0.0 if parts.white is not None else fit.noise / units.kernel_variance
    return Target(fit.posterior, units, parts.kernel, extra_noise, problem.n_rows)


def _attributes(model: Any, targets: list[Target], fits: list[Fit]) -> dict[str, Any]:
    def alpha(values: Any) -> Any:
        axes = [
            axis for axis, name in enumerate(("layer", "input")) if name not in model.alpha_sharing
        ]
        squeezed = as_array(values).squeeze(tuple(axes))
        return squeezed if squeezed.ndim else float(squeezed)

    networks = [target.posterior.network for target in targets]
    # From the density of the engine's y to that of y as scikit-learn normalises it.
    jacobians = [0.5 * t.n_rows * math.log(t.units.kernel_variance) for t in targets]
    histories = [fit.history + jacobian for fit, jacobian in zip(fits, jacobians, strict=True)]
    elbo = sum(fit.elbo for fit in fits) + sum(jacobians)
    noises, scales = [], []
    for target, fit, network in zip(targets, fits, networks, strict=True):
        silent = fit.noise <= 2 * math.exp(NO_NOISE)
        noises.append(0.0 if silent else fit.noise * target.units.y_scale * target.units.y_scale)
        scales.append(np.exp(as_array(network.input_log_scale())) * target.units.x_scale)
    one = len(targets) == 1
    return {
        "_targets": targets,
        "kernel_": targets[0].kernel if one else CompoundKernel([t.kernel for t in targets]),
        "alpha_mean_": stacked([alpha(network.alpha_mean) for network in networks]),
        "alpha_std_": stacked([alpha(network.alpha_std) for network in networks]),
        "length_scale_": stacked(scales),
        "noise_level_": stacked(noises),
        "elbo_": elbo,
        "log_marginal_likelihood_value_": elbo,
        "elbo_history_": histories[0] if one else histories,
        "n_iter_": max(len(history) for history in histories),
    }


def _problem(
    model: Any, conditioning: str, runs: Runs, units: Units, seed: int
) -> tuple[KernelParts, Problem]:
    parts, search = _planning.search(model, units, runs, seed)
    arch = _planning.architecture(model, conditioning, len(units.x_scale))
    return parts, Problem(
        runs, len(runs), arch, search, _planning.settings(model), seed, model.device
    )


def _reusable(model: Any, conditioning: str, n_inputs: int) -> str:
    """A digest of all that must stay the same for one fit to continue from another."""
    arch, settings = (
        _planning.architecture(model, conditioning, n_inputs),
        _settings_identity(model),
    )
    shaping = [settings[name] for name in ("kernel", "n_inducing", "normalize_y", "optimizer")]
    return joblib.hash([repr(arch), shaping, model.noise_level == "auto", conditioning, n_inputs])


def fit(model: Any, X: Any, y: Any, team: Team) -> dict[str, Any]:
    """The attributes of the fitted estimator."""
    checked: list[Data] = []
    team.each(lambda: checked.append(_checked(model, X, y, reset=True)))
    (data,) = checked
    if team.size > 1:
        _agree(model, data, team)
    n_rows = sum(team.each(lambda: len(data.X)))
    conditioning, engine = _planning.choose_conditioning(model, n_rows)
    checkpoint, identity = None, {}
    if model.checkpoint is not None:
        identity = _settings_identity(model) | {"data": " ".join(team.each(lambda: _digest(data)))}
    seed = team.lead(lambda: seed_from(model.random_state))
    if model.checkpoint is not None:
        checkpoint = Checkpoint(model.checkpoint, identity, seed, team)
        seed = checkpoint.seed
    kept, all_units = _kept(model, data), _units(model, data, team)
    if model.noise_level == 0 and conditioning != "inducing":
        data = _with_repeats_averaged(data)
    lineage = _reusable(model, conditioning, data.X.shape[1])
    continues = model.warm_start and getattr(model, "_lineage", None) == lineage
    earlier = model._targets if continues and len(model._targets) == len(all_units) else []

    targets, fits = [], []
    for j, units in enumerate(all_units):
        previous = None
        if earlier and type(earlier[j].posterior) is engine and earlier[j].units.resembles(units):
            previous, units = earlier[j].posterior, earlier[j].units
        parts, problem = _problem(model, conditioning, data.runs(j, units), units, seed)
        problem = replace(problem, n_rows=n_rows, team=team, checkpoint=checkpoint, target=j)
        fits.append(engine.fit(problem, previous))
        targets.append(_finished(problem, parts, units, fits[-1]))
    if model.max_iter is not None and model.tol is not None and not all(f.levelled for f in fits):
        warnings.warn(
            f"max_iter={model.max_iter} ended training before the ELBO levelled off. Raise it, or "
            "leave it at None.",
            ConvergenceWarning,
            stacklevel=2,
        )
    rest = {"conditioning_": conditioning, "_runs": kept, "_lineage": lineage, "_seed": seed}
    return _attributes(model, targets, fits) | rest


def partial_fit(model: Any, X: Any, y: Any, n_total: int | None) -> dict[str, Any]:
    """The attributes of the estimator after one more chunk."""
    if model.distributed or model.checkpoint is not None:
        raise ValueError(
            "partial_fit works in one process and writes no checkpoints. Leave distributed and "
            "checkpoint unset, and pickle the model between chunks to keep its progress."
        )
    earlier = getattr(model, "_targets", [])
    data = _checked(model, X, y, reset=not earlier)
    _planning.choose_conditioning(model, n_total or len(data.X))
    lineage = _reusable(model, "inducing", data.X.shape[1])
    if earlier and (model._lineage != lineage or len(earlier) != data.columns.shape[1]):
        raise ValueError(
            "partial_fit cannot continue: the model's settings or the number of targets have "
            "changed since it was last fitted. Call fit, or start again from a clone."
        )
    if n_total is not None and n_total < len(data.X):
        raise ValueError(f"n_total={n_total} is less than this chunk's {len(data.X)} rows.")
    seed = model._seed if earlier else seed_from(model.random_state)
    all_units = [target.units for target in earlier] or _units(model, data, Team(), complete=False)

    targets, fits = [], []
    for j, units in enumerate(all_units):
        previous, stream = (
            (earlier[j].posterior, earlier[j].stream) if earlier else (None, {"seen": 0})
        )
        if stream is None:
            runs = None
            if model._runs is not None:
                old_X, old_y, alpha = model._runs
                runs = Data(old_X, old_y, check_known_noise(alpha, len(old_X))).runs(j, units)
            stream = stream_after_fit(runs, earlier[j].n_rows, seed)
        parts, problem = _problem(model, "inducing", data.runs(j, units), units, seed)
        result, stream = continue_stream(problem, previous, stream, n_total)
        target = _finished(problem, parts, units, result)
        targets.append(replace(target, stream=stream, n_rows=n_total or stream["seen"]))
        fits.append(result)
    rest = {"conditioning_": "inducing", "_runs": None, "_lineage": lineage, "_seed": seed}
    return _attributes(model, targets, fits) | rest
