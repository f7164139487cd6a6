"""What each argument may be, on its own.

The checks are our own. scikit-learn's private ``_param_validation`` supplies, while it can, the
class of the error and the form in which its tools read the table.
"""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from sklearn.gaussian_process.kernels import Kernel

try:
    from sklearn.utils._param_validation import InvalidParameterError
except ImportError:

    class InvalidParameterError(ValueError, TypeError):  # type: ignore[no-redef]
        """An argument has the wrong type or value."""


class Rule(NamedTuple):
    text: str
    allows: Callable[[Any], bool]
    spec: Any  # as scikit-learn spells it; a tuple is the name of its class, and the arguments


def _instance(kind: type) -> Rule:
    return Rule(f"an instance of {kind.__name__!r}", lambda v: isinstance(v, kind), kind)


def _among(kind: type, *options: Any) -> Rule:
    return Rule(
        f"one of {', '.join(map(repr, options))}",
        lambda v: isinstance(v, kind) and v in options,
        ("Options", {"type": kind, "options": set(options)}),
    )


def _from(kind: type, low: int, *, strict: bool = False) -> Rule:
    def allows(value: Any) -> bool:
        number: Any = value if isinstance(value, kind) else math.nan
        return bool((low < number if strict else low <= number) and number < math.inf)

    noun, closed = "an int" if kind is Integral else "a float", "neither" if strict else "left"
    spec = "Interval", {"type": kind, "left": low, "right": None, "closed": closed}
    return Rule(f"{noun} in the range {'(' if strict else '['}{low}, inf)", allows, spec)


def _is_array(value: Any) -> bool:
    sized = any(hasattr(value, name) for name in ("__len__", "shape", "__array__"))
    return sized and not (np.isscalar(value) or issparse(value))


def _is_seed(value: Any) -> bool:
    if isinstance(value, Integral):
        return 0 <= int(value) < 2**32
    return value is None or isinstance(value, np.random.RandomState)


def _is_device(value: Any) -> bool:
    """Whoever has one has imported torch."""
    return isinstance(value, getattr(sys.modules.get("torch"), "device", ()))


NUS = (0.5, 1.5, 2.5, math.inf)
NONE = Rule("None", lambda v: v is None, None)
BOOLEAN = Rule("a bool", lambda v: isinstance(v, bool | np.bool_), "boolean")
ARRAY = Rule("an array-like", _is_array, "array-like")
SEED = Rule("an int in the range [0, 2**32), a RandomState or None", _is_seed, "random_state")
COUNT, NATURAL = _from(Integral, 1), _from(Integral, 0)
NON_NEGATIVE, POSITIVE = _from(Real, 0), _from(Real, 0, strict=True)
SMOOTHNESS = _among(Real, *NUS)
JOBS = Rule("an int other than 0", lambda v: isinstance(v, Integral) and v != 0, Integral)
REGRESSOR = Rule(
    "an object with fit and predict",
    lambda v: hasattr(v, "fit") and hasattr(v, "predict"),
    ("HasMethods", {"methods": ["fit", "predict"]}),
)
MAPPING = Rule("a dict from columns to periods", lambda v: isinstance(v, Mapping), Mapping)
DEVICE = Rule("a torch.device", _is_device, ("HasMethods", {"methods": ["__enter__"]}))

CONSTRAINTS: dict[str, list[Rule]] = {
    "kernel": [NONE, _instance(Kernel)],
    "n_layers": [COUNT],
    "alpha_mode": [_among(str, "estimate", "optimize", "fixed")],
    "alpha_value": [NON_NEGATIVE],
    "alpha_prior": [ARRAY],
    "alpha_sharing": [_among(str, "global", "layer", "input", "layer_input")],
    "hidden_width": [COUNT, NONE],
    "layer_type": [_among(str, "covariance", "warping")],
    "heteroscedastic": [BOOLEAN, _among(str, "auto")],
    "nu": [SMOOTHNESS, _among(str, "auto")],
    "structure": [_among(str, "auto", "plain")],
    "conditioning": [_among(str, "auto", "exact", "inducing", "local")],
    "n_inducing": [COUNT, NONE],
    "n_neighbors": [COUNT, NONE],
    "noise_level": [NON_NEGATIVE, _among(str, "auto")],
    "categorical_features": [_among(str, "from_dtype"), ARRAY, NONE],
    "periodic_features": [MAPPING, NONE],
    "missing_inputs": [_among(str, "raise", "model")],
    "target_bounds": [ARRAY, NONE],
    "failed_runs": [_among(str, "raise", "model")],
    "outliers": [_among(str, "auto", "keep")],
    "max_iter": [COUNT, NONE],
    "tol": [NON_NEGATIVE, NONE],
    "batch_size": [COUNT, NONE],
    "learning_rate": [POSITIVE, NONE],
    "warm_start": [BOOLEAN],
    "checkpoint": [_instance(str), _instance(os.PathLike), NONE],
    "distributed": [BOOLEAN],
    "n_jobs": [JOBS, NONE],
    "verbose": [NATURAL, BOOLEAN],
    "device": [_instance(str), DEVICE],
    "random_state": [SEED],
    "alpha": [NON_NEGATIVE, ARRAY],
    "optimizer": [_among(str, "fmin_l_bfgs_b"), Rule("a callable", callable, callable), NONE],
    "n_restarts_optimizer": [NATURAL],
    "normalize_y": [BOOLEAN],
    "copy_X_train": [BOOLEAN],
    "n_targets": [COUNT, NONE],
}


FIELD_CONSTRAINTS: dict[str, list[Rule]] = {
    "estimator": [NONE, REGRESSOR],
    "n_components": [COUNT, _among(str, "auto")],
    **{name: CONSTRAINTS[name] for name in ("target_bounds", "n_jobs", "verbose", "random_state")},
}


def check_arguments(owner: str, table: dict[str, list[Rule]], values: Mapping[str, Any]) -> None:
    """Each value must meet one of its rules."""
    for name, rules in table.items():
        if not any(rule.allows(values[name]) for rule in rules):
            raise InvalidParameterError(
                f"The {name!r} parameter of {owner} must be "
                f"{' or '.join(rule.text for rule in rules)}. Got {values[name]!r} instead."
            )


def for_scikit_learn(table: dict[str, list[Rule]]) -> dict[str, list[Any]]:
    """The table as ``_parameter_constraints``, or an empty one if that form has changed."""
    try:
        from sklearn.utils import _param_validation as private

        def built(spec: Any) -> Any:
            return getattr(private, spec[0])(**spec[1]) if isinstance(spec, tuple) else spec

        return {name: [built(rule.spec) for rule in rules] for name, rules in table.items()}
    except (ImportError, AttributeError, TypeError, ValueError):
        return {}


def checked_noise(include_noise: Any, owner: str) -> bool:
    if include_noise is not True:
        check_arguments(owner, {"include_noise": [BOOLEAN]}, {"include_noise": include_noise})
    return bool(include_noise)
