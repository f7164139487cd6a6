"""A model's file, which holds the fitted estimator and nothing else."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import Any

import skops.io
from sklearn.gaussian_process import kernels

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._cli.checks import save
from skdgp._predictive import require_fitted
from skdgp.datasets._runs_file import listed
from skdgp.export import DistilledRegressor

# Classes alone, and of ours only those that a saved model holds: a file may call what is trusted.
ESTIMATORS = (DeepGPRegressor, FieldRegressor, DistilledRegressor)
KERNELS = [
    k for k in vars(kernels).values() if isinstance(k, type) and issubclass(k, kernels.Kernel)
]
TRUSTED = frozenset(f"{own.__module__}.{own.__name__}" for own in (*ESTIMATORS, *KERNELS))


def save_model(model: Any, path: str) -> None:
    contents = skops.io.dumps(model, compression=zipfile.ZIP_DEFLATED)
    save(path, lambda file: file.write(contents))


def load_model(path: str) -> Any:
    contents = Path(path).read_bytes()
    try:
        types = skops.io.get_untrusted_types(data=contents)
    except Exception:  # damage comes out of zipfile, json and skops as many kinds of error
        raise ValueError(
            f"{path} is not a .skops model, or is damaged. The model comes first, and is the file "
            "that skdgp fit --model saves"
        ) from None
    if foreign := sorted({*types} - TRUSTED):
        raise ValueError(
            f"{path} was not opened, because it holds types that are not trusted: {listed(foreign)}"
        )
    try:
        model = skops.io.loads(contents, trusted=types)
    except Exception as error:
        raise ValueError(f"{path} cannot be opened: {error}") from None
    if not isinstance(model, ESTIMATORS):
        raise ValueError(f"{path} holds a {type(model).__name__}, and not a model of skdgp")
    try:
        require_fitted(model)
    except ValueError:
        raise ValueError(f"{path} holds a model that has not been fitted") from None
    return model
