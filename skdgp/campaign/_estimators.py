"""The user's estimator or the default one, set up for a campaign's runs."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import clone

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._engine.backend.notices import warn
from skdgp._estimator.categories import some
from skdgp._predictive import final_step, require_option
from skdgp.campaign._runs import Runs
from skdgp.campaign._space import Space


def check_emulator(estimator: Any) -> None:
    if not (estimator is None or isinstance(estimator, FieldRegressor)):
        for option in ("return_std", "return_cov"):
            require_option(final_step(estimator), option)


def configured(
    estimator: Any, space: Space, seed: int, *, field: bool = False, **settings: Any
) -> Any:
    """A clone that knows the levels, with a seed and with those of the settings that it has.

    The default keeps outliers, since the best run of a campaign often looks like one. It has no
    ``alpha``, which would blur the last digits of an optimum.
    """
    model = DeepGPRegressor(outliers="keep", alpha=0) if estimator is None else clone(estimator)
    if field and not isinstance(model, FieldRegressor):
        model = FieldRegressor(model)
    if isinstance(model, FieldRegressor):
        model.set_params(estimator=configured(model.estimator, space, seed))
        settings = {}
    given = (last := final_step(model)).get_params(deep=False)
    if given.get("random_state") is None:
        settings["random_state"] = seed
    if last is model and space.levels and isinstance(given.get("categorical_features"), str):
        settings["categorical_features"] = list(space.levels)
    last.set_params(**{name: value for name, value in settings.items() if name in given})
    return model


def whole_model(estimator: Any, runs: Runs, seed: int) -> Any:
    """A fresh fit to every output, in the user's units, with the failed runs if it takes them."""
    if empty := sorted({*runs.names} - {*runs.names_given}):
        warn(f"The model leaves out the outputs {some(empty)}, for which no run has a value.")
        runs = Runs(runs.space, [own.without(empty) for own in runs.records])
    settings = {"failed_runs": "model"} if np.isnan(runs.Y).any() else {}
    model = configured(estimator, runs.space, seed, field=runs.is_field, **settings)
    if not (isinstance(model, FieldRegressor) or hasattr(final_step(model), "failed_runs")):
        whole = np.flatnonzero(runs.succeeded(*(runs.names or [None])))
        runs = Runs(runs.space, [runs.records[i] for i in whole])
    return model.fit(runs.space.table(runs.rows), runs.y)
