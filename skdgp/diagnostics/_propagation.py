"""What the outputs may be, when the inputs are uncertain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from skdgp._engine.backend.notices import each_once, warn
from skdgp._engine.backend.threads import safe_after_fork
from skdgp._estimator.seeds import seed_from
from skdgp._predictive import output_names

_Array = NDArray[np.float64]
_Estimate = tuple[Any, Any, Any]

_MOST_SHOWN = 6  # outputs in the table


def _between(x: _Array, curve: _Array, scores: _Array, side: Any) -> _Array:
    """The normal score at which a rising curve passes each x, on this side of any plateau."""
    after = curve.searchsorted(x, side)
    i = after.clip(1, len(curve) - 1)
    with np.errstate(invalid="ignore", divide="ignore"):  # a band's ends may be infinite
        share = np.nan_to_num((x - curve[i - 1]) / (curve[i] - curve[i - 1]), nan=1.0).clip(0, 1)
    found = scores[i - 1] + share * (scores[i] - scores[i - 1])
    return np.where(after == 0, -np.inf, np.where(after == len(curve), np.inf, found))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PropagationResult:
    """What :func:`propagate` found. Print it for a table.

    Each method returns ``(estimate, low, high)``. They are numbers for one output, and else have
    the outputs' shape. The 95% interval holds the emulator's error and the sampling's.

    Attributes
    ----------
    output_names : ndarray of shape (n_outputs,) or None
        The outputs, if they have names.
    """

    output_names: NDArray[Any] | None = None
    _moments: _Array  # (2, 3, *shape)
    _scores: _Array  # (levels,), evenly spaced
    _curves: _Array  # (3, levels, *shape), the quantiles at those normal scores
    _n_draws: int | None = None  # in the prior's table

    @staticmethod
    def _returned(found: _Array) -> _Estimate:
        estimate, low, high = (own.copy() if own.ndim else float(own) for own in found)
        return estimate, low, high

    def mean(self) -> _Estimate:
        """The outputs' mean.

        Returns
        -------
        estimate, low, high : float or ndarray of the outputs' shape
        """
        return self._returned(self._moments[0])

    def std(self) -> _Estimate:
        """The outputs' standard deviation.

        Returns
        -------
        estimate, low, high : float or ndarray of the outputs' shape
        """
        return self._returned(self._moments[1])

    def _quantiles(self, q: _Array) -> _Array:
        places = np.interp(ndtri(q), self._scores, np.arange(len(self._scores)))
        before, after = (self._curves[:, f(places).astype(int)] for f in (np.floor, np.ceil))
        share = np.reshape(places % 1, (*q.shape, *[1] * (self._curves.ndim - 2)))
        with np.errstate(invalid="ignore"):
            found = before + share * (after - before)
        return np.where(np.isinf(before), before, np.where(np.isinf(after), after, found))

    def quantile(self, q: ArrayLike) -> _Estimate:
        """The value below which an output lies with the probability q.

        Parameters
        ----------
        q : float or array-like
            From 1e-8 to 1 − 1e-8. An array's axes come first in the result.

        Returns
        -------
        estimate, low, high : float or ndarray
            An end is infinite if the sample does not reach so far into the tail.
        """
        from skdgp._questions.measurement import numbers

        levels, least = numbers(q, "q"), ndtr(self._scores[0])
        if not (np.abs(levels - 0.5) <= 0.5 - 0.999 * least).all():
            raise ValueError(
                f"q must be a probability from {least:.0e} to 1 - {least:.0e}, got {q!r}."
            )
        self._advise(np.minimum(levels, 1 - levels))
        return self._returned(self._quantiles(levels))

    def _limit(self, given: Any, what: str, otherwise: float) -> _Array:
        from skdgp._questions.measurement import by_output

        values, places = by_output(otherwise if given is None else given, what, self.output_names)
        if np.isnan(values if places is None else values[..., places]).any():
            raise ValueError(f"{what} must not hold NaN. Use None or infinity for no limit.")
        values = np.where(np.isnan(values), otherwise, values)
        return values[..., 0] if places and self._curves.ndim == 2 else values

    def _scores_at(self, limits: _Array, side: str) -> _Array:
        """(3, *limits' shape), where each of the three curves passes them."""
        shape = self._curves.shape[2:]
        curves = self._curves.reshape(3, len(self._scores), -1)
        columns = np.broadcast_to(np.arange(curves.shape[2]).reshape(shape), limits.shape).ravel()
        groups = columns.argsort(kind="stable").reshape(curves.shape[2], -1)
        found = np.full((3, limits.size), np.nan)
        for j in np.flatnonzero(~np.isnan(curves[0, 0])):
            x, own = limits.ravel()[groups[j]], curves[..., j]
            scores = np.array([_between(x, curve, self._scores, side) for curve in own])
            # Nothing is known beyond the grid's ends.
            scores[1], scores[2] = (
                scores[1].clip(min=self._scores[0]),
                scores[2].clip(max=self._scores[-1]),
            )
            found[:, groups[j]] = np.where(np.isinf(x), x, scores)
        return found.reshape(3, *limits.shape)

    def probability(self, *, above: Any = None, below: Any = None) -> _Estimate:
        """The chance that an output is above one limit, below one, or between the two.

        Parameters
        ----------
        above, below : float, array-like or dict, default=None
            They broadcast to the outputs' shape, or are matched by name. An output that equals a
            limit is not beyond it, and one that a dict leaves out has no limit.

        Returns
        -------
        estimate, low, high : float or ndarray
            For each output on its own.
        """
        if above is None and below is None:
            raise ValueError("Give above, below or both.")
        limits = self._limit(above, "above", -np.inf), self._limit(below, "below", np.inf)
        try:
            first, last, _ = np.broadcast_arrays(*limits, self._moments[0, 0])
        except ValueError:
            raise ValueError(
                f"above and below have the shapes {limits[0].shape} and {limits[1].shape}, which "
                f"do not broadcast to that of the outputs, {self._moments.shape[2:]}."
            ) from None
        if above is not None and below is not None and (first >= last).any():
            raise ValueError(
                "With both limits the chance is of a value between them, so above must be less "
                "than below. For a value outside them, add the chances of the two tails."
            )
        start, end = self._scores_at(first, "right"), self._scores_at(last, "left")[[0, 2, 1]]
        found = np.where(start > 0, ndtr(-start) - ndtr(-end), ndtr(end) - ndtr(start)).clip(min=0)
        self._advise(found[0])
        return self._returned(found)

    def _advise(self, chances: _Array) -> None:
        if self._n_draws and (chances * self._n_draws < 1).any():
            warn(
                f"The prior's {self._n_draws:,} draws cannot show a chance below one in so many. "
                "Go by the interval, or give more draws or a distribution."
            )

    def __repr__(self) -> str:
        headings = "mean", "std", "5%", "50%", "95%"
        quantiles = self._quantiles(np.array([0.05, 0.5, 0.95])).swapaxes(0, 1)
        table, shape = (
            np.vstack([self._moments, quantiles]).reshape(5, 3, -1),
            self._moments.shape[2:],
        )
        count, rows = table.shape[2], [["", "", "estimate", "95% interval"]]
        shown = np.unique(np.linspace(0, count - 1, _MOST_SHOWN).round().astype(int))
        for j in shown:
            name = ", ".join(map(str, np.unravel_index(j, shape))) if shape else ""
            name = name if self.output_names is None else str(self.output_names[j])
            mean, std = table[:2, 0, j]
            digits = int(np.clip(np.log10(abs(mean) / std + 1) + 4, 4, 12)) if std > 0 else 6
            for i, heading in enumerate(headings):
                estimate, low, high = (f"{v:.{4 if i == 1 else digits}g}" for v in table[i, :, j])
                rows.append([name * (not i), heading, estimate, f"[{low}, {high}]"])
        a, b, c, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [f"{w:{a}}  {x:{b}}  {y:>{c}}  {z}"[0 if a else 2 :] for w, x, y, z in rows]
        return "\n".join(
            lines + [f"These are {len(shown)} of the {count:,} outputs."] * (len(shown) < count)
        )


def propagate(model: Any, prior: Any = None, *, random_state: Any = None) -> PropagationResult:
    """Find the distribution of the outputs, when the inputs follow the prior.

    Importance sampling reaches chances of 1e-6 in both tails. The intervals hold its error, and how
    far the answers for noise-free functions from ``sample_y`` stray from those for the mean.

    Parameters
    ----------
    model : fitted DeepGPRegressor or FieldRegressor
        Or a pipeline or search that ends in one.
    prior : dict, table of draws or multivariate distribution, default=None
        How the inputs vary, in any of :ref:`these forms <questions-priors>`. By default they are
        independent, and uniform over the range of the runs or over their levels.
    random_state : int, RandomState or None, default=None
        The same number gives the same result.

    Returns
    -------
    PropagationResult
        With the methods ``mean``, ``std``, ``quantile`` and ``probability``, which cost little.

    Warns
    -----
    UserWarning
        If the prior lies beyond the runs, if many runs would fail under it, or if single runs
        scatter much about the mean response, which is what this describes.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.diagnostics import propagate
    >>> X = np.random.default_rng(0).uniform(-5, 5, (30, 2))
    >>> model = DeepGPRegressor(random_state=0).fit(X, X @ [0.6, 0.8])
    >>> result = propagate(model, {0: norm(), 1: norm()}, random_state=0)
    >>> estimate, low, high = result.probability(above=4)
    >>> print(f"{estimate:.0e}")
    3e-05
    """
    from skdgp._questions import priors, propagation

    beliefs, rng = priors.Prior.of(model, prior), np.random.default_rng(seed_from(random_state))
    with each_once(), safe_after_fork():
        found = propagation.propagated(model, beliefs, rng)
    return PropagationResult(output_names=output_names(model), **found)
