"""What is done before and after ``fitting``, which sees only complete inputs with no period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import CompoundKernel, Kernel

from skdgp._engine.kernels.missing import incomplete
from skdgp._engine.kernels.periodic import Circles
from skdgp._engine.training.team import Team
from skdgp._estimator import advice, fitting, gradients
from skdgp._estimator.bounds import TargetBounds
from skdgp._estimator.categories import column_names, some
from skdgp._estimator.data import Data, Unknown, kept_runs
from skdgp._estimator.fitting import Earlier
from skdgp._estimator.kernels import KernelParts
from skdgp._estimator.knowledge import NO_KNOWLEDGE, Knowledge, checked_periods, takes_gaps
from skdgp._estimator.scaling import column_ends
from skdgp._estimator.settings import Settings
from skdgp._estimator.structure import words_of
from skdgp._estimator.target import Target

CHANGED = (
    "partial_fit cannot continue: {} has changed since the model was last fitted. Call fit, or "
    "start again from a clone."
)


def _names(state: Mapping[str, Any]) -> list[Any] | None:
    return list(state["feature_names_in_"]) if "feature_names_in_" in state else None


def _prepared(
    settings: Settings, data: Data, state: Mapping[str, Any]
) -> tuple[Knowledge, Data, np.ndarray]:
    """With the bounds, the runs as ``fitting`` takes them, and X with its gaps filled."""
    names, count = state.get("_output_names"), data.columns.shape[1]
    labels = [state.get("_series_name") or 0] if names is None and count == 1 else names
    bounds = TargetBounds.of(settings.target_bounds, (count,), labels)
    knowledge: Knowledge = replace(state["_knowledge"], bounds=bounds)
    if bounds is not None:
        label = None if count == 1 else int if names is None else names.__getitem__
        data = data._replace(y=bounds.checked(data.columns, label).reshape(data.y.shape))
    circles, gaps, filled, unknown = knowledge.circles, knowledge.gaps, data.X, None
    if gaps is not None and (filled := knowledge.filled(data.X)) is not data.X:
        settled = gaps.settled(np.asarray(data.X[:], np.float64))

        def completions(rows: np.ndarray) -> np.ndarray:
            each = gaps.completions(settled[rows]).reshape(-1, settled.shape[1])
            return (circles(each) if circles else each).reshape(len(rows), len(gaps.donors), -1)

        unknown = Unknown(mask, completions) if (mask := incomplete(settled)).any() else None
        if data.gradients is not None:  # a derivative needs its whole place
            lost = np.isnan(data.X[:]) | mask[:, None]
            data = data._replace(gradients=np.where(lost[..., None], np.nan, data.gradients))
    if (X := knowledge.encoded(filled)) is not data.X:
        data = data._replace(X=X, ends=column_ends(X, Team()))
    return knowledge, data._replace(unknown=unknown, bounds=bounds, circles=circles), filled


def _plain(earlier: Earlier | None) -> Earlier | None:
    """As ``fitting`` left it. The noise of the runs with gaps is gone, so they go too."""
    if earlier is None:
        return None
    knowledge, runs = earlier.targets[0].knowledge, earlier.runs
    if runs is not None and knowledge.changes_inputs:
        X, y, *rest = runs
        if knowledge.gaps and (lost := incomplete(knowledge.gaps.settled(X[:]))).any():
            y = np.where(lost, np.nan, y.T).T
        runs = (knowledge.encoded(X), y, *rest) if np.isfinite(y).any() else None
    return earlier._replace(targets=NO_KNOWLEDGE.given_to(earlier.targets), runs=runs)


def _kernel(target: Target, circles: Circles) -> Kernel:
    """With one length scale for each input."""
    parts = KernelParts(target.kernel)
    assert parts.matern is not None
    scales = circles.length_scales(np.asarray(parts.matern.length_scale))
    ends = circles.length_scales(np.transpose(parts.matern.length_scale_bounds)).T
    own = (scales, ends) if len(scales) > 1 else (float(scales[0]), tuple(ends[0]))
    parts.matern.length_scale, parts.matern.length_scale_bounds = own
    return parts.kernel


def _finished(
    settings: Settings, found: dict[str, Any], knowledge: Knowledge, filled: Any, ends: np.ndarray
) -> dict[str, Any]:
    """The attributes, for the user's own inputs."""
    targets = knowledge.given_to(found["_targets"])
    found = found | {"_targets": targets, "_knowledge": knowledge, "_ends": ends}
    if (circles := knowledge.circles) is None:
        return found
    axis = -1 if len(targets) == 1 else -2
    changes: dict[str, Any] = {"length_scale_": circles.length_scales}
    if "input" in settings.alpha_sharing:
        changes |= dict.fromkeys(["alpha_mean_", "alpha_std_"], circles.averaged)
    for name, change in changes.items():
        found[name] = change(found[name].swapaxes(axis, -1)).swapaxes(axis, -1)
    kernels = [_kernel(target, circles) for target in targets]
    found["kernel_"] = kernels[0] if len(kernels) == 1 else CompoundKernel(kernels)
    outline = found.get("_outline")  # which spans all ranks and chunks
    runs = filled[:] if outline is None else circles.undone(outline, ends)
    return found | {"_ends": circles.ends(runs, ends)}


def fit(
    settings: Settings,
    given: tuple[Any, Any],
    data: Data,
    earlier: Earlier | None,
    team: Team,
    state: Mapping[str, Any],
    slopes: Any = None,
) -> dict[str, Any]:
    """The attributes of the fitted estimator, whose ``state`` has what is known of the columns.

    ``slopes`` are the gradients as the user gave them.
    """
    if slopes is not None:
        own = gradients.checked(slopes, data.columns, column_names(given[0]), data.levels)
        data = data._replace(gradients=own)
    knowledge, plain, filled = _prepared(settings, data, state)
    advice.of_scalers(data.X, knowledge.circles, has_gradients=data.gradients is not None)
    ends = data.ends if filled is data.X else column_ends(filled, Team())
    words = words_of(_names(state), state["_levels"], ends, knowledge)
    found = fitting.fit(settings, given, plain, _plain(earlier), team, words)
    if plain.X is not data.X:
        X = data.X if found["conditioning_"] == "inducing" else np.asarray(data.X)
        found["_runs"] = kept_runs(settings, plain._replace(X=X))
    return _finished(settings, found, knowledge, filled, column_ends(ends, team))


def _require_same_inputs(settings: Settings, data: Data, state: Mapping[str, Any]) -> None:
    knowledge, names = state["_knowledge"], _names(state) or list(range(data.X.shape[1]))
    if takes_gaps(settings) != (knowledge.gaps is not None):
        raise ValueError(CHANGED.format("missing_inputs"))
    given, units = settings.periodic_features or {}, state.get("_time_units") or {}
    periods = checked_periods(given, names, list(data.levels), units)
    if periods != (knowledge.circles.periods if knowledge.circles else {}):
        raise ValueError(CHANGED.format("periodic_features"))
    if knowledge.gaps and knowledge.gaps.lacking:
        X = data.X[:]
        if (news := (knowledge.gaps.inapplicable(X) & ~np.isnan(X)).any(0)).any():
            raise ValueError(
                f"Column {some([names[j] for j in np.flatnonzero(news)])} of X has values for a "
                "level that lacked it throughout the first chunk, where it was taken not to apply. "
                "Put such a run in the first chunk, or call fit."
            )


def partial_fit(
    settings: Settings,
    data: Data,
    earlier: Earlier | None,
    n_total: int | None,
    state: Mapping[str, Any],
) -> dict[str, Any]:
    """The attributes of the estimator after one more chunk."""
    state = {"_knowledge": NO_KNOWLEDGE, **state}
    _require_same_inputs(settings, data, state)
    knowledge, plain, filled = _prepared(settings, data, state)
    found = fitting.partial_fit(settings, plain, _plain(earlier), n_total)
    ends: Any = data.ends if filled is data.X else column_ends(filled, Team())
    if earlier is not None:  # an old file has none
        before = state.get("_ends")
        ends = None if before is None else column_ends(np.vstack([before, ends]), Team())
    return _finished(settings, found, knowledge, filled, ends)
