"""The order of work in one call of ``fit`` or ``partial_fit``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from skdgp._engine.inducing.streaming import Stream, continue_stream, stream_after_fit
from skdgp._engine.numerics.notices import warn
from skdgp._engine.training.checkpoint import Checkpoint
from skdgp._engine.training.team import Team
from skdgp._estimator import identity as _identity
from skdgp._estimator import planning as _planning
from skdgp._estimator.attributes import fitted_attributes, fitted_target
from skdgp._estimator.data import (
    Data,
    checked_data,
    kept_runs,
    measured_units,
    with_repeats_averaged,
)
from skdgp._estimator.target import Target
from skdgp._estimator.validation import check_known_noise, seed_from


def _checked_together(model: Any, X: Any, y: Any, team: Team) -> Data:
    """This rank's data. A fault on any rank is raised on all, so that none waits for ever."""
    own: list[Data] = []
    team.each(lambda: own.append(checked_data(model, X, y, reset=True)))
    if team.size > 1:
        _identity.require_agreement(model, own[0], team)
    return own[0]


def _seed_and_checkpoint(model: Any, data: Data, team: Team) -> tuple[int, Checkpoint | None]:
    seed = team.lead(lambda: seed_from(model.random_state))
    if model.checkpoint is None:
        return seed, None
    digests = " ".join(team.each(lambda: _identity.of_data(data)))
    identity = _identity.of_settings(model) | {"data": digests}
    checkpoint = Checkpoint(model.checkpoint, identity, seed, team)
    return checkpoint.seed, checkpoint


def fit(model: Any, X: Any, y: Any, team: Team) -> dict[str, Any]:
    """The attributes of the fitted estimator."""
    data = _checked_together(model, X, y, team)
    n_rows = sum(team.each(lambda: len(data.X)))
    conditioning, engine = _planning.choose_conditioning(model, n_rows)
    all_units = measured_units(model, data, team)
    seed, checkpoint = _seed_and_checkpoint(model, data, team)
    kept, lineage = kept_runs(model, data), _identity.lineage(model, conditioning, data)
    if model.noise_level == 0 and conditioning != "inducing":
        data = with_repeats_averaged(data)
    earlier = getattr(model, "_targets", []) if model.warm_start else []
    if earlier and _identity.differences(model._lineage, lineage):
        earlier = []

    targets, fits = [], []
    for j, units in enumerate(all_units):
        previous = None
        if earlier and type(earlier[j].posterior) is engine and earlier[j].units.resembles(units):
            previous, units = earlier[j].posterior, earlier[j].units
        parts, problem = _planning.problem(model, conditioning, data.runs(j, units), units, seed)
        problem = replace(problem, n_rows=n_rows, team=team, checkpoint=checkpoint, target=j)
        fits.append(engine.fit(problem, previous))
        targets.append(fitted_target(problem, parts, units, fits[-1]))
    if model.max_iter is not None and model.tol is not None and not all(f.levelled for f in fits):
        warn(
            f"max_iter={model.max_iter} ended training before the ELBO levelled off. Raise it, or "
            "leave it at None.",
            ConvergenceWarning,
        )
    rest = {"conditioning_": conditioning, "_runs": kept, "_lineage": lineage, "_seed": seed}
    return fitted_attributes(model, targets, fits) | rest


def _stream_so_far(model: Any, j: int) -> Stream:
    """Where target j's stream stands. The runs of a ``fit`` count as its beginning."""
    target: Target = model._targets[j]
    if target.stream is not None:
        return target.stream
    runs = None
    if model._runs is not None:
        X, y, alpha = model._runs
        runs = Data(X, y, check_known_noise(alpha, len(X))).runs(j, target.units)
    return stream_after_fit(runs, target.n_rows, model._seed)


def partial_fit(model: Any, X: Any, y: Any, n_total: int | None) -> dict[str, Any]:
    """The attributes of the estimator after one more chunk."""
    if model.distributed or model.checkpoint is not None:
        raise ValueError(
            "partial_fit works in one process and writes no checkpoints. Leave distributed and "
            "checkpoint unset, and pickle the model between chunks to keep its progress."
        )
    earlier = getattr(model, "_targets", [])
    data = checked_data(model, X, y, reset=not earlier)
    _planning.choose_conditioning(model, n_total or len(data.X))
    lineage = _identity.lineage(model, "inducing", data)
    if earlier and (changed := _identity.differences(model._lineage, lineage)):
        raise ValueError(
            "partial_fit cannot continue: the model's settings or the number of targets have "
            f"changed since it was last fitted (different: {', '.join(changed)}). Call fit, or "
            "start again from a clone."
        )
    if n_total is not None and n_total < len(data.X):
        raise ValueError(f"n_total={n_total} is less than this chunk's {len(data.X)} rows.")
    seed = model._seed if earlier else seed_from(model.random_state)
    all_units = [t.units for t in earlier] or measured_units(model, data, Team(), complete=False)

    targets, fits = [], []
    for j, units in enumerate(all_units):
        previous = earlier[j].posterior if earlier else None
        stream = _stream_so_far(model, j) if earlier else {"seen": 0}
        parts, problem = _planning.problem(model, "inducing", data.runs(j, units), units, seed)
        result, stream = continue_stream(problem, previous, stream, n_total)
        target = fitted_target(problem, parts, units, result)
        targets.append(replace(target, stream=stream, n_rows=n_total or stream["seen"]))
        fits.append(result)
    rest = {"conditioning_": "inducing", "_runs": None, "_lineage": lineage, "_seed": seed}
    return fitted_attributes(model, targets, fits) | rest
