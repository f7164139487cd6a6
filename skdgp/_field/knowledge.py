"""Bounds, periods and missing inputs in a field, which takes the last two from its estimator."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from sklearn.base import clone

from skdgp._engine.backend.notices import warn
from skdgp._engine.kernels.missing import are_enough, incomplete
from skdgp._estimator.categories import Categories
from skdgp._estimator.knowledge import Knowledge, takes_gaps
from skdgp._field.components import Rows
from skdgp._field.model import Field
from skdgp._predictive import final_step


def check_estimator(estimator: Any) -> None:
    """Refuse what it declares that could not hold for the whole field."""
    last = final_step(estimator)
    if last is not estimator and (getattr(last, "periodic_features", None) or takes_gaps(last)):
        raise ValueError(
            "A field cannot take periodic_features or missing_inputs from inside a "
            f"{type(estimator).__name__}. Make the DeepGPRegressor itself the estimator, and put "
            "the FieldRegressor inside the pipeline or the search."
        )
    if getattr(last, "target_bounds", None) is not None:
        raise ValueError(
            "The estimator has target_bounds, but it models the coefficients of a basis, and not "
            "the outputs. Give target_bounds to FieldRegressor itself."
        )


def complete_rows(X: ndarray, levels: dict[int, tuple[Any, ...]]) -> Rows:
    """From numbers alone, as the components of a field with gaps take them."""
    return Rows(Categories(levels).decoded(X), X, levels)


def settled_rows(own: Knowledge, rows: Rows) -> Rows:
    """For the low-rank model itself, which would take a filled gap for a known value."""
    if own.gaps is None:
        return rows
    X = own.gaps.settled(np.asarray(rows.coded, np.float64))
    if (unknown := np.isnan(X).any(0)).any():
        raise ValueError(
            "A field's likelihood cannot integrate over an unknown input, and column "
            f"{unknown.argmax()} has a gap. Give its value, or leave it out of known, so that "
            "infer_inputs infers it."
        )
    return complete_rows(X, rows.levels)


def for_complete_rows(estimator: Any, knowledge: Knowledge, levels: dict[int, Any]) -> Any:
    """The field integrates over the gaps itself, since all components share a row's inputs."""
    periods = dict(knowledge.circles.periods) if knowledge.circles else None
    own = {"periodic_features": periods, "categorical_features": list(levels) or None}
    return clone(estimator).set_params(missing_inputs="raise", **own)


def usable_runs(knowledge: Knowledge, X: ndarray, failed: ndarray, coded: Iterable[int]) -> ndarray:
    """A mask: the complete runs if they are enough, and else all."""
    assert knowledge.gaps is not None
    complete = ~incomplete(knowledge.gaps.settled(X))
    if complete.all() or are_enough(complete[~failed], X.shape[1]):
        lost = [~np.isin(X[:, j], X[complete & ~failed, j]) for j in coded]
        return np.any([complete, *lost], 0)  # a level with no complete run keeps its others
    warn(
        f"Only {complete.sum()} of {len(X)} runs have all their inputs. The others enter with "
        "typical values in their gaps, and the scatter that this causes is learnt as noise."
    )
    return np.ones(len(X), dtype=bool)


def moments(field: Field, own: Knowledge, rows: Rows, with_std: bool, noise: bool) -> list[ndarray]:
    """The mean and perhaps the std, before any bounds."""

    def at(rows: Rows) -> list[ndarray]:
        return list(field.mean_and_std(rows, noise)) if with_std else [field.mean(rows)]

    if own.gaps is None:
        return at(rows)
    return own.gaps.averaged(lambda X: at(complete_rows(X, rows.levels)), rows.coded)


def samples(
    field: Field, own: Knowledge, rows: Rows, count: int, rng: Generator, noise: bool
) -> ndarray:
    if own.gaps is None:
        found = field.samples(rows, count, rng, noise)
    else:
        tables = own.gaps.drawn(rows.coded, count, rng)
        draws = [field.samples(complete_rows(X, rows.levels), k, rng, noise) for X, k in tables]
        found = np.dstack(draws)
    if own.bounds is None:
        return found
    return own.bounds.draws(found, *moments(field, own, rows, False, noise))


def failure(field: Field, own: Knowledge, rows: Rows) -> ndarray:
    if own.gaps is None:
        return field.failure(rows)
    found = own.gaps.averaged(lambda X: [field.failure(complete_rows(X, rows.levels))], rows.coded)
    return found[0]
