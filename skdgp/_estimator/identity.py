"""Telling whether two fits are the same: between ranks, after a restart, or in a warm start."""

from __future__ import annotations

import hashlib
from dataclasses import asdict, astuple
from numbers import Real
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skdgp._engine.training.callers import callers
from skdgp._engine.training.checkpoint import Copy, fingerprint
from skdgp._estimator.data import Data
from skdgp._estimator.scaling import blocks
from skdgp._estimator.settings import Settings
from skdgp._estimator.target import Target

Identity = dict[str, str]

# Parameters that do not change what is fitted, or that are part of the data.
INCIDENTAL = {"checkpoint", "n_jobs", "verbose", "copy_X_train", "device", "alpha"}
# Beside the architecture, those that give the fitted arrays their shapes and their meaning.
SHAPING = ("kernel", "n_inducing", "normalize_y", "optimizer", "structure")
# These fit many copies of an estimator. The first turns a copy's error into a score of NaN.
COPIERS = ("sklearn.model_selection", "sklearn.ensemble", "sklearn.multioutput", "skdgp._field")


def _described(value: Any) -> str:
    """Text that depends on the value alone: not on its type, the process, or library versions."""
    if isinstance(value, Kernel):  # its own repr rounds
        return type(value).__name__ + _described(sorted(value.get_params(deep=False).items()))
    if isinstance(value, np.ndarray | np.generic):
        return _described(value.tolist())
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_described, value))})"
    if isinstance(value, Real):
        return repr(float(value))
    if callable(value) or isinstance(value, np.random.RandomState):
        return getattr(value, "__qualname__", type(value).__name__)
    return str(value)


def of_settings(settings: Settings) -> Identity:
    params = vars(settings)
    return {name: _described(value) for name, value in params.items() if name not in INCIDENTAL}


def of_data(data: Data) -> str:
    digest = hashlib.sha256(repr(data.X.shape).encode())
    for array in (own for own in (*data[:4], data.gradients) if own is not None):
        for block in blocks(array):
            digest.update(block.tobytes())
    return digest.hexdigest()


def among_copies(settings: Settings, seed: int) -> Copy | None:
    """None for a fit on its own. For a fold or a candidate, what its identity leaves out."""
    if not any(module.startswith(COPIERS) for module, _ in callers()):
        return None
    drawn = isinstance(settings.random_state, np.random.RandomState)
    return Copy(seed if drawn else None, callable(settings.optimizer))


def of_start(warm: list[Target]) -> str:
    """A warm start keeps the earlier fit's units, and saved progress is in those."""
    return fingerprint(_described([astuple(target.units) for target in warm]))


def lineage(settings: Settings, conditioning: str, data: Data) -> Identity:
    """All that must stay the same for one fit to continue from another."""
    facts = asdict(settings.architecture(conditioning, data.X.shape[1]))
    facts |= {name: getattr(settings, name) for name in SHAPING}
    facts |= {"conditioning": conditioning, "noise_level": settings.noise_level == "auto"}
    facts |= {"periodic_features": data.circles and list(data.circles.periods.items())}
    facts |= {"nu='auto'": settings.nu == "auto"}
    inputs = (data.X.shape[1], *data.levels.items()) if data.levels else data.X.shape[1]
    facts |= {"inputs": inputs, "targets": data.columns.shape[1]}
    return {name: _described(value) for name, value in facts.items()}


def differences(earlier: Identity, later: Identity) -> list[str]:
    """What an older release did not record is no difference."""
    return sorted(name for name in earlier if earlier[name] != later.get(name))
