"""The models that a campaign chooses by, asked through their public methods alone."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._predictive import predict_joint, predict_mean_std, unwrap
from skdgp._questions.variance_reduction import Joint
from skdgp.campaign._estimators import configured
from skdgp.campaign._policy import RUNS, SEARCH
from skdgp.campaign._quantiles import KNOTS, Quantiles
from skdgp.campaign._runs import Runs
from skdgp.campaign._space import Space


@contextmanager
def quietly() -> Iterator[None]:
    """Early fits have few runs and are asked far from them, which is no news to the user."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _unit_of(y: ndarray) -> float:
    """1, unless all of y is tiny or most of it is huge."""
    most, usual = float(np.nanmax(abs(y))), float(np.nanmedian(abs(y)))
    return most if 0 < most < 1 / RUNS.extreme else usual if usual > RUNS.extreme else 1.0


@dataclass
class Emulator:
    """A model of each output that the goal needs, and one of where runs fail."""

    space: Space
    estimator: Any
    models: dict[str | None, Any]
    units: dict[str | None, float]  # in which the models take their outputs
    failures: Any  # None until a run has failed
    logged: list[int]  # the columns that the models take as logarithms
    n_runs: int  # that they have seen
    safest: float = 1.0  # the greatest chance of success at any of those

    @classmethod
    def fitted(
        cls,
        estimator: Any,
        runs: Runs,
        outputs: Sequence[str | None],
        seed: int,
        earlier: Emulator | None,
    ) -> Emulator:
        """Warm from the ``earlier`` one. A user's estimator gets the inputs in their own units."""
        space, rows = runs.space, runs.rows
        logged = [j for j, own in enumerate(space.inputs) if own.is_logarithmic]
        logged = [j for j in logged if estimator is None and rows[:, j].min() > 0]
        found = cls(space, estimator, {}, {}, None, logged, len(runs))
        earlier = earlier if earlier and earlier.logged == logged else None
        for name in outputs:
            model = earlier.models.get(name) if earlier else None
            if model is None:
                model = configured(estimator, space, seed, field=runs.is_field, warm_start=True)
            known = runs.succeeded(name)
            y = runs.column(name)[known]
            found.units[name] = _unit_of(y) if estimator is None else 1.0
            found.models[name] = model.fit(found.table(rows[known]), y / found.units[name])
        if not (succeeded := runs.succeeded(*outputs)).all():
            model = configured(None, space, seed, failed_runs="model")
            found.failures = model.fit(found.table(rows), np.where(succeeded, 0.0, np.nan))
            found.safest = float(found.success(rows).max())
        return found

    def table(self, rows: ndarray) -> Any:
        if self.logged:
            rows = rows.copy()
            rows[:, self.logged] = np.log(rows[:, self.logged])
        return self.space.table(rows) if self.space.levels or self.estimator is not None else rows

    def success(self, rows: ndarray) -> ndarray:
        """The chance that a run gives its outputs, over the best chance among the runs."""
        if self.failures is None:
            return np.ones(len(rows))
        return np.maximum(1 - self.failures.predict_failure(self.table(rows)), 1e-12) / self.safest

    def moments(
        self, name: str | None, rows: ndarray, *, noise: bool = False
    ) -> tuple[ndarray, ndarray]:
        mean, std = predict_mean_std(self.models[name], self.table(rows), noise)
        return mean * self.units[name], std * self.units[name]

    def variance(self, model: Any, rows: ndarray) -> ndarray:
        """Of the mean response, under one of the ``parts``."""
        return predict_mean_std(model, self.table(rows), False)[1].ravel() ** 2

    def quantiles(self, name: str | None, rows: ndarray) -> Quantiles:
        """Of the mean response. They are a normal's if the model has no intervals of its own."""
        model, X = unwrap(self.models[name], self.table(rows))
        if not isinstance(model, DeepGPRegressor):
            mean, std = map(np.ravel, self.moments(name, rows))
            return Quantiles(mean + KNOTS[:, None] * std)
        coverages = 2 * ndtr(KNOTS[KNOTS > 0]) - 1
        ends = [model.predict_interval(X, float(own), include_noise=False) for own in coverages]
        return Quantiles(np.sort(np.concatenate(ends), axis=0) * self.units[name])

    def parts(self, name: str | None, rows: ndarray) -> Iterator[tuple[Any, float]]:
        """An output's models of one number each, with their shares of its uncertainty.

        Those of a field are its most uncertain components.
        """
        if not isinstance(model := self.models[name], FieldRegressor):
            yield model, 1.0
            return
        some = rows[:: len(rows) // SEARCH.shortlist + 1]
        pairs = zip(model.estimators_, model.components_, strict=True)
        sizes = [self.variance(own, some).mean() * np.sum(basis**2) for own, basis in pairs]
        shares, covered = np.array(sizes) / (sum(sizes) or 1), 0.0
        for k in np.argsort(-shares):
            if covered < SEARCH.covered:
                yield model.estimators_[k], float(shares[k])
            covered += shares[k]

    def joint(self, models: Sequence[Any], rows: ndarray, unseen: ndarray) -> tuple[Joint, ndarray]:
        """Of the rows and then the ``unseen`` runs, given those. Also the variances before."""
        X = self.table(np.vstack([rows, unseen]))
        found = [predict_joint(*unwrap(model, X))[1:] for model in models]
        C, noise = (np.concatenate([own.T for own in each]) for each in zip(*found, strict=True))
        joint = Joint(C, noise, np.ones(len(rows) + len(unseen)))
        before = joint.variance
        for i in range(len(unseen)):
            joint.condition_on(len(rows) + i)
        return joint, before

    def narrowing(self, name: str | None, rows: ndarray, unseen: ndarray) -> ndarray:
        """The std once the unseen runs are known, over the std now."""
        if not (len(unseen) and (models := [own for own, _ in self.parts(name, rows)])):
            return np.ones(len(rows))
        found = []
        for block in np.array_split(rows, -(-len(rows) // SEARCH.shortlist)):
            joint, before = self.joint(models, block, unseen)
            found.append((joint.variance / np.maximum(before, 1e-300))[0, : len(block)])
        return np.sqrt(np.concatenate(found).clip(1e-12, 1))


@dataclass(frozen=True)
class Situation:
    """All that a choice depends on."""

    emulator: Emulator
    runs: Runs
    unseen: ndarray  # rows that are pending, or were run since the fit
    is_allowed: Callable[[ndarray], ndarray]  # which rows may be run
    rng: np.random.Generator

    def quantiles(self, name: str | None, rows: ndarray) -> Quantiles:
        """As if the unseen runs had given what is expected: Ginsbourger's kriging believer."""
        factors = self.emulator.narrowing(name, rows, self.unseen)
        return self.emulator.quantiles(name, rows).narrowed(factors)
