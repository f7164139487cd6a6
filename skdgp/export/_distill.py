"""``distill``: from any fitted model to a ``DistilledRegressor``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdgp._engine.backend.modes import fitting_mode
from skdgp._engine.backend.notices import each_once, warn
from skdgp._engine.backend.randomness import generator
from skdgp._engine.support import outline
from skdgp._engine.training import progress
from skdgp._estimator.constraints import CONSTRAINTS, check_arguments
from skdgp._estimator.description import describe
from skdgp._estimator.seeds import seed_from
from skdgp._predictive import steps_of
from skdgp.export._distillation.pupil import Pupil, taught
from skdgp.export._distillation.survey import Survey
from skdgp.export._distillation.teacher import Teacher
from skdgp.export._distilled import DistilledRegressor


def _regressor(pupil: Pupil, around_runs: bool) -> DistilledRegressor:
    teacher, found = pupil.survey.teacher, DistilledRegressor()
    table, centres, own = teacher.table, teacher.centres, describe(teacher.regressor)
    steps = steps_of(teacher.model)[0]
    first, ends = [*steps, teacher.regressor][0], np.array([centres.min(0), centres.max(0)])
    if around_runs and not steps and own.supporting and (kept := own.supporting()) is not None:
        centres, ends = kept, ends if own.ends is None else own.ends.copy()  # without failed runs
    if hasattr(first, "feature_names_in_"):
        found.feature_names_in_ = first.feature_names_in_.copy()
    found.__dict__.update(
        fidelity_=pupil.against(pupil.survey.spread),
        n_features_in_=len(table.names),
        output_names_=own.output_names,
        failed_runs="model" if teacher.models_failures else "raise",
        _network=pupil.network,
        _correlation=pupil.correlation(),
        _shape=np.shape(teacher.model.predict(table.rows(teacher.centres[:1])))[1:],
        _levels=dict(table.levels),
        _time_units={j: clock.unit for j, clock in table.clocks.items()},
        _time_zones={j: clock.zone for j, clock in table.clocks.items() if clock.zone},
        _input_labels=list(describe(first).input_labels) or None,
        _heavy_tails=own.heavy_tails,
        _series_name=own.series_name,
        _outline=outline(centres, list(table.levels)),
        _ends=ends,
        _knowledge=replace(table.knowledge, bounds=own.knowledge.bounds),
    )
    return found


def distill(
    model: Any, X: ArrayLike | None = None, *, verbose: int = 0, random_state: Any = None
) -> DistilledRegressor:
    """Train a small network on a fitted model's predictions, to predict far more rows a second.

    Parameters
    ----------
    model : fitted DeepGPRegressor or FieldRegressor
        The teacher. It may be any regressor whose ``predict`` takes ``return_std``, or a search or
        pipeline that ends in one. The network then stands in for the whole pipeline.
    X : array-like of shape (n_rows, n_features), default=None
        Rows like those at which you will predict. It is trained around them. None takes the
        teacher's runs, which needs a pipeline's steps to have ``inverse_transform``.
    verbose : int, default=0
        1 shows the progress, the time left, and the error after each round.
    random_state : int, RandomState or None, default=None
        The same number gives the same network. None draws one from NumPy's global generator.

    Returns
    -------
    DistilledRegressor
        Its ``fidelity_`` is its error against the teacher, which its std includes.

    Warns
    -----
    ConvergenceWarning
        If that error ends above 1% of y's std and three quarters of the teacher's own std, added
        in quadrature.

    Notes
    -----
    Each round asks the teacher about four times as many rows, and trains for longer. It stops once
    the error is about a fifth of the teacher's std or 0.2% of y's, once a round gains little, or
    after a set amount of work. The network grows wide only if it comes near to that warning.

    Examples
    --------
    >>> import numpy as np
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.export import distill
    >>> X = np.linspace(0, 3, 20)[:, None]
    >>> teacher = DeepGPRegressor(n_layers=1).fit(X, np.sin(X[:, 0]))
    >>> quick = distill(teacher, random_state=0)
    >>> quick.predict([[1.0], [2.0]]).round(2), quick.fidelity_ < 0.01
    (array([0.84, 0.91]), True)
    """
    options = {"verbose": verbose, "random_state": random_state}
    check_arguments("distill", {name: CONSTRAINTS[name] for name in options}, options)
    with each_once(), fitting_mode(), progress.shown(bool(verbose)):
        rng = generator(seed_from(random_state), "distillation")
        teacher = Teacher.of(model, X, rng)
        with progress.stage("asking the model", 0.01):
            survey = Survey(teacher, rng)
        pupil = taught(survey, rng)
        found = _regressor(pupil, X is None)
    if not pupil.is_within(survey.short):
        warn(
            "The distilled model falls clearly short of its teacher: it differs from it by "
            f"{pupil.against(survey.spread, survey.is_wide):.1%} of y's std, which is large beside "
            "the teacher's own error. Its std includes that. Pass an X that covers only the "
            "region that you need, or predict with the teacher.",
            ConvergenceWarning,
        )
    return found
