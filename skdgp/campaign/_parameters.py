"""One of Optuna's parameters as an input of a campaign."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np
from numpy import ndarray

from skdgp.campaign._space import Space


@dataclass(frozen=True)
class _LogWhole:
    """The logarithms of whole numbers, each as likely as its share of a log-uniform range."""

    low: int
    high: int

    @property
    def _ends(self) -> ndarray:
        return np.log([self.low - 0.5, self.high + 0.5])

    def ppf(self, u: ndarray) -> ndarray:
        whole = np.exp(np.interp(u, [0, 1], self._ends)).round().clip(self.low, self.high)
        return np.asarray(np.log(whole))

    def cdf(self, x: ndarray) -> ndarray:
        return np.asarray(np.interp(x, self._ends, [0, 1]))


class Parameter:
    """Its number is the position of a choice or a step, or else its value or the logarithm."""

    def __init__(self, name: str, distribution: Any) -> None:
        self.name, self._own = name, distribution
        own, self._choices = distribution, list[int]()
        self.prior: Any
        if hasattr(own, "choices"):  # Optuna takes equal ones, such as 1 and True, for the first
            self.prior = self._choices = sorted({own.to_internal_repr(c) for c in own.choices})
        elif own.log and own.step:
            self.prior = _LogWhole(own.low, own.high)
        elif own.step:
            self.prior = range(round(self._number(own.high)) + 1)
        else:
            self.prior = self._number(own.low), self._number(own.high)
        self._space = Space({name: self.prior})

    def _number(self, value: Any) -> float:
        own = self._own
        x = own.to_internal_repr(value)
        if self._choices:
            return float(self._choices.index(x))
        if own.log:
            return float(np.log(x))
        return float(round((x - own.low) / own.step, 6) if own.step else x)

    def number_in(self, values: dict[str, Any], trial: int) -> float:
        """A trial that did not use the parameter would have ended alike with any value of it."""
        with suppress(KeyError, ValueError):
            if math.isfinite(found := self._number(values[self.name])):
                return found
        return self.drawn(trial, 0)

    def drawn(self, trial: int, seed: int) -> float:
        rng = np.random.default_rng([seed, trial, crc32(self.name.encode())])
        return float(self._space.numbers(rng.random((1, 1)))[0, 0])

    def value(self, number: float) -> Any:
        own = self._own
        if self._choices:
            return own.choices[self._choices[int(number)]]
        if own.log:
            x = round(math.exp(number)) if own.step else math.exp(number)
        else:
            x = own.low + round(number) * own.step if own.step else float(number)
        return min(max(x, own.low), own.high)
