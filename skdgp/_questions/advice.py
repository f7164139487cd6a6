"""Warnings about an answer that should not be taken at its word."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import chdtri, ndtri
from sklearn.exceptions import ConvergenceWarning

from skdgp._engine.backend.notices import warn
from skdgp._estimator.categories import some
from skdgp._estimator.description import describe
from skdgp._estimator.held_out import models_failures
from skdgp._estimator.reach import Reach
from skdgp._predictive import steps_of, unwrap
from skdgp._questions.likelihood import Likelihood, largest_z
from skdgp._questions.nested import Sampled
from skdgp._questions.priors import Prior
from skdgp._questions.space import Space

CHANCE = 1e-3  # of a misfit as large, if all errors are as stated
# The emulator's errors have heavier tails than a normal's, which many values would test too keenly.
USUAL_MISFIT = 3.0  # per value, which is let pass
SLACK = 1.3  # on the largest |z|
NOISY = 0.1  # of a run's variance; it doubles the chance of a normal value beyond 3.5 stds
OFF = (
    "in a gap between them or off a surface on which they lie, as when inputs are tied to one "
    "another. The emulator can only guess there."
)


@dataclass(frozen=True)
class ReachPolicy:
    """Pairs of a value of ``extrapolation``, and the share of the rows that may exceed it."""

    # The tails of a prior may well pass the runs, and the data will often rule them out.
    prior: tuple[float, float] = (1.25, 0.05)
    answer: tuple[float, float] = (1.0, 0.25)
    # Within the inputs' ranges. The corners of an ordinary design's box reach about 1.3.
    jointly: tuple[float, float] = (1.5, 0.5)


REACH = ReachPolicy()


def _outside(space: Space, numbers: ndarray) -> ndarray:
    """Of the range of all runs, failed ones too, which is that of the default prior."""
    assert space.ends is not None
    numbers = space.table.knowledge.typical(numbers, space.ends)
    return (numbers < space.ends[0]) | (numbers > space.ends[1])


def _failure(regressor: Any, X: Any) -> ndarray:
    """Each row's chance of it, as a mean over the targets."""
    if not (describe(regressor).low_rank or models_failures(regressor)):
        return np.zeros(1)
    chances = regressor.predict_failure(X)
    return chances.reshape(len(chances), -1).mean(1)


class _Beyond(NamedTuple):
    """Where some rows lie beyond the runs."""

    space: Space  # the user's inputs if their ranges are known, and else the regressor's
    shares: dict[int, float]  # of the rows, for the inputs that too many leave, the worst first
    jointly: float  # the share that is far from the runs, if no input alone explains it

    @classmethod
    def of(cls, model: Any, space: Space, numbers: ndarray, limit: tuple[float, float]) -> _Beyond:
        regressor, X = unwrap(model, space.table.rows(numbers))
        if (reach := Reach.of(describe(regressor))) is None:
            return cls(space, {}, 0.0)
        inner, piped = Space.of(regressor, None), bool(steps_of(model)[0])
        seen = inner.table.numbers(X) if piped else numbers
        far = (reach.along_inputs(seen) > limit[0]) & _outside(inner, seen)
        if piped and space.ends is not None:  # blame those of the user's inputs that leave theirs
            far = far.any(1, keepdims=True) & _outside(space, numbers)
        elif piped:
            space = inner
        shares = {j: float(own) for j, own in enumerate(far.mean(0)) if own > limit[1]}
        # Whoever sets an input to a few values means to interpolate between them.
        if (off := reach.jointly(reach.on_grid(seen)) > REACH.jointly[0]).any():
            off &= _failure(regressor, X) < 0.5  # of which ``of_failures`` speaks
        jointly = float(off.mean())
        jointly = jointly if jointly > REACH.jointly[1] and not shares else 0.0
        return cls(space, dict(sorted(shares.items(), key=lambda pair: -pair[1])), jointly)

    def words(self, how: str) -> str:
        (j, share), table = next(iter(self.shares.items())), self.space.table
        assert self.space.ends is not None
        ends, clock = self.space.ends[:, j], table.clocks.get(j)
        texts = (clock.text(end, ends[1] - ends[0]) if clock else f"{end:.4g}" for end in ends)
        return (
            f"outside the runs for {some([table.names[i] for i in self.shares])}: {share:.0%} of "
            f"it lies {how} [{', '.join(texts)}], the range of {table.names[j]!r}. The emulator "
            "can only guess there."
        )


def of_reach(model: Any, prior: Prior, numbers: ndarray) -> None:
    """``numbers`` are whole rows of inputs, drawn from the prior."""
    beyond = _Beyond.of(model, prior.space, numbers, REACH.prior)
    if beyond.shares:
        warn(
            f"The prior or a known setting reaches far {beyond.words('well beyond')} Narrow the "
            "prior, or add runs."
        )
    elif beyond.jointly:
        advice = (
            "Add runs there."
            if prior.tied
            else "The prior takes the inputs as independent: give a table of draws or a "
            "multivariate distribution that ties them as the runs do, or add runs."
        )
        warn(f"{beyond.jointly:.0%} of the prior lies far from the runs, {OFF} {advice}")


def of_answer(model: Any, prior: Prior, numbers: ndarray) -> None:
    """``numbers`` are whole rows of inputs, drawn from the posterior."""
    beyond = _Beyond.of(model, prior.space, numbers, REACH.answer)
    if len(beyond.space.table.names) == len(prior.space.table.names):  # the prior told of settings
        unknown = {j: share for j, share in beyond.shares.items() if j in prior.unknown}
        beyond = beyond._replace(shares=unknown)
    if beyond.shares:
        warn(f"The posterior reaches {beyond.words('beyond')} Add runs there, and ask again.")
    elif beyond.jointly:
        warn(
            f"{beyond.jointly:.0%} of the posterior lies far from the runs, {OFF} Add runs there, "
            "or keep only the samples whose skdgp.diagnostics.extrapolation is at most 1."
        )


def of_convergence(sampled: Sampled) -> None:
    if not sampled.converged:
        warn(
            f"The sampler has not converged: after {sampled.n_calls:,} evaluations it has "
            f"{sampled.n_effective:,.0f} effective samples. Narrow the prior, fix some inputs in "
            "known, or check that noise_std is not too small.",
            ConvergenceWarning,
        )


def of_misfit(likelihood: Likelihood, X: Any, misfit: float) -> None:
    """X is some of the posterior, and ``misfit`` the least there."""
    count = likelihood.count
    z = float(largest_z(likelihood.regressor, X, likelihood.given, likelihood.settings).min())
    most_misfit = max(chdtri(count, CHANCE), USUAL_MISFIT * count)
    if misfit > most_misfit or z > -SLACK * ndtri(CHANCE / 2 / count):
        warn(
            f"No input in the prior can explain the data: at best, a value is {z:.3g} stds off and "
            f"χ² is {misfit:.3g} for {count:,} value(s). The samples are only the least bad "
            "inputs. Check observed, its units and noise_std, and whether the prior is too narrow. "
            "Errors that the measurements share belong in noise_cov, and the simulator's own "
            "error in discrepancy, a smooth kernel. A greater noise_std or discrepancy_std would "
            "only hide the bias that those errors cause."
        )


def of_failures(regressor: Any, X: Any, where: str, most: float) -> None:
    if (share := _failure(regressor, X).mean()) > most:
        warn(
            f"About {share:.0%} of runs would fail {where}. The emulator has seen few outputs "
            "where they do, and can only guess there."
        )


def of_noise(share: float) -> None:
    if share > NOISY:
        warn(
            f"Noise makes up {share:.0%} of a single run's variance. This distribution is that of "
            "the mean response, so single runs are more often extreme than it says. For those, "
            "use sample_y at draws from the prior."
        )
