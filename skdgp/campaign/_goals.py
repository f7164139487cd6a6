"""What a campaign is for. Each goal names the outputs that it needs, and judges runs by them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._estimator.categories import is_frame, some
from skdgp._questions.measurement import measurement
from skdgp.campaign._runs import Outputs, Runs, kind_of
from skdgp.campaign._space import is_finite


class Goal:
    """An accurate emulator, which is the goal if there is no other."""

    # The factor by which the runs grow between fits. Where only variances steer the choice, runs
    # that the model has not seen can be allowed for without their outputs.
    _wave = 1.1

    def _outputs(self, runs: Runs) -> list[str | None]:
        return [*runs.names_given] or [None]

    def _check(self, outputs: Outputs) -> None:
        """Refuse a run's outputs if they are not what this goal needs."""

    def _losses(self, runs: Runs) -> ndarray | None:
        """Of each run, if some are better than others. Infinite for one that does not count."""
        return None

    def _described(self) -> dict[str, Any]:
        return {"kind": "accuracy"}


def _check_name(name: Any, what: str) -> None:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be the name of an output, got {name!r}.")


def _check_numbers(goal: Goal, names: list[str | None], outputs: Outputs) -> None:
    kind = type(goal).__name__
    if isinstance(outputs, dict):
        if None in names and len(outputs) > 1:
            raise ValueError(f"The run has the outputs {some(list(outputs))}. Name one in {kind}.")
        if lacking := [name for name in names if name is not None and name not in outputs]:
            raise ValueError(
                f"{kind} needs the output {lacking[0]!r}, but the run has {some(list(outputs))}."
            )
    elif outputs is not None and (outputs.ndim or len(names) > 1):
        needed = f"a dict with {some(names)}" if len(names) > 1 else "a number or a dict of numbers"
        raise ValueError(f"{kind} needs {needed}, but the run's output is {kind_of(outputs)}.")


@dataclass(frozen=True)
class Optimum(Goal):
    output: str | None = None
    _: KW_ONLY
    subject_to: Mapping[str, tuple[float | None, float | None]] | None = None

    _sign = 1.0
    _wave = 1.01  # every run counts, until there are hundreds

    def __post_init__(self) -> None:
        if not isinstance(self.subject_to, Mapping | None):
            raise TypeError("subject_to must be a dict from an output's name to (low, high).")
        if self.output is not None or self.subject_to:
            _check_name(self.output, "With subject_to, output" if self.subject_to else "output")
        for name, ends in (self.subject_to or {}).items():
            _check_name(name, "Each key of subject_to")
            pair = list(ends) if isinstance(ends, tuple | list | ndarray) else []
            valid = len(pair) == 2 and all(
                e in (None, np.inf, -np.inf) or is_finite(e) for e in pair
            )
            if not (valid and np.less(*_ends(pair))):
                raise ValueError(
                    f"The limits of {name!r} must be (low, high) with low < high, and None for no "
                    f"limit. Got {ends!r}."
                )

    @property
    def _limits(self) -> dict[str, tuple[float, float]]:
        return {name: _ends(ends) for name, ends in (self.subject_to or {}).items()}

    def _outputs(self, runs: Runs | None = None) -> list[str | None]:
        return list(dict.fromkeys([self.output, *self._limits]))

    def _check(self, outputs: Outputs) -> None:
        _check_numbers(self, self._outputs(), outputs)

    def _losses(self, runs: Runs, columns: Mapping[str | None, ndarray] | None = None) -> ndarray:
        """A run that was told from outside the space informs the model, but is no answer."""
        columns = columns or {name: runs.column(name) for name in self._outputs()}
        return np.where(runs.space.contains(runs.rows), self._losses_of(columns), np.inf)

    def _losses_of(self, columns: Mapping[str | None, ndarray]) -> ndarray:
        allowed = ~np.isnan(columns[self.output])
        for name, (low, high) in self._limits.items():
            allowed &= (low <= columns[name]) & (columns[name] <= high)
        return np.where(allowed, self._sign * columns[self.output], np.inf)

    def _described(self) -> dict[str, Any]:
        kind = "minimize" if self._sign > 0 else "maximize"
        return {"kind": kind, "output": self.output, "subject_to": self._limits}


def _ends(pair: Any) -> tuple[float, float]:
    low, high = pair
    return -np.inf if low is None else float(low), np.inf if high is None else float(high)


class Minimize(Optimum):
    """The least value of an output, sought by expected improvement.

    Parameters
    ----------
    output : str, default=None
        Its name, if the simulator returns a dict with several.
    subject_to : dict, default=None
        From other outputs' names to the ``(low, high)`` that they must lie within, with None for
        no limit.
    """


class Maximize(Optimum):
    """The greatest value of an output, sought by expected improvement.

    Parameters
    ----------
    output : str, default=None
        Its name, if the simulator returns a dict with several.
    subject_to : dict, default=None
        As in :class:`Minimize`.
    """

    _sign = -1.0


@dataclass(frozen=True)
class Threshold(Goal):
    """The boundary at which an output crosses a level, as for a probability of failure.

    Runs go where the model may put most of the space's probability on the wrong side.

    Parameters
    ----------
    level : float
        The threshold, in the output's units.
    output : str, default=None
        Its name, if the simulator returns a dict with several.
    """

    level: float
    output: str | None = None

    _wave = Optimum._wave

    def __post_init__(self) -> None:
        if not is_finite(self.level):
            raise ValueError(f"level must be a finite number, got {self.level!r}.")
        if self.output is not None:
            _check_name(self.output, "output")

    def _outputs(self, runs: Runs) -> list[str | None]:
        return [self.output]

    def _check(self, outputs: Outputs) -> None:
        _check_numbers(self, [self.output], outputs)

    def _losses(self, runs: Runs) -> ndarray:
        return np.nan_to_num(abs(runs.column(self.output) - self.level), nan=np.inf)

    def _described(self) -> dict[str, Any]:
        return {"kind": "threshold", "output": self.output, "level": float(self.level)}


@dataclass(frozen=True, eq=False)
class Match(Goal):
    """Waves of history matching: runs go among the inputs that may explain a measurement.

    Each wave fits the emulator to all runs, and rules out the inputs whose
    :func:`~skdgp.inverse.implausibility` exceeds 3, or 4 with over thirty measured values. Its runs
    then make the emulator accurate over the rest.

    Parameters
    ----------
    observed : float, dict or array-like
        The measurement, in the form that the simulator returns. NaN was not measured, and a dict
        may leave outputs out.
    noise_std : float, dict or array-like
        The std of each value's error. Add any discrepancy of the simulator to it in quadrature.
    """

    observed: Any
    noise_std: Any

    _wave = 1.25

    def __post_init__(self) -> None:
        given = self.observed
        is_field = is_frame(given) and len(given) > 1
        names = [name for name, _ in given.items()] if hasattr(given, "items") else []
        names = names if all(isinstance(name, str) for name in names) and not is_field else []
        shape = (len(names),) if names else np.shape(given)
        found = measurement((given, self.noise_std, 0), shape, np.array(names) if names else None)
        if len(found.values) > 1:
            raise ValueError("observed must hold one number for each named output.")
        values, stds = (own.reshape(shape if np.prod(shape) > 1 else ()) for own in found[:2])
        each = zip(names, values.ravel(), stds.ravel(), strict=False)
        measured = {name: (value, std) for name, value, std in each if not np.isnan(value)}
        object.__setattr__(self, "_by_name", measured or {None: (values, stds)})

    @property
    def _measured(self) -> dict[str | None, tuple[ndarray, ndarray]]:
        return vars(self)["_by_name"]

    @property
    def _cutoff(self) -> float:
        count = sum(np.count_nonzero(~np.isnan(values)) for values, _ in self._measured.values())
        return 4.0 if count > 30 else 3.0

    def _outputs(self, runs: Runs) -> list[str | None]:
        return list(self._measured)

    def _check(self, outputs: Outputs) -> None:
        values = next(iter(self._measured.values()))[0]
        if not np.ndim(values):
            _check_numbers(self, list(self._measured), outputs)
        elif outputs is not None and kind_of(outputs) != kind_of(values):
            raise ValueError(
                f"observed is {kind_of(values)}, but the run's output is {kind_of(outputs)}."
            )

    def _losses(self, runs: Runs) -> ndarray:
        """The most stds by which a run misses a measured value.

        A run with more gaps among those than most runs have does not count.
        """
        if not (succeeded := runs.succeeded(*self._measured)).any():
            return np.full(len(runs), np.inf)
        each = (abs(runs.column(name) - y) / std for name, (y, std) in self._measured.items())
        z = np.hstack([own.reshape(len(runs), -1) for own in each])
        counts = (~np.isnan(z)).sum(1)
        enough = counts >= max(np.median(counts[succeeded]), 1)
        return np.where(succeeded & enough, np.fmax.reduce(z, axis=1), np.inf)

    def _described(self) -> dict[str, Any]:
        each = self._measured.items()
        return {"kind": "match", "observed": {k or "": (y, std + 0 * y) for k, (y, std) in each}}
