"""What the search found, in words and in the user's units."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from skdgp._engine.kernels.categorical import Coregionalization, PerLevel
from skdgp._engine.kernels.output_warping import Logit, OutputWarping
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import ANOVA, ARD, Projected, Term, Trend
from skdgp._engine.posteriors.base import Description, Members, NoiseDescription
from skdgp._engine.training import progress
from skdgp._estimator.knowledge import Knowledge
from skdgp._estimator.scaling import IDLE, Units

SMOOTHNESS = {0.5: "rough", 1.5: "slightly rough", 2.5: "fairly smooth", math.inf: "smooth"}
CONDITIONINGS = {"local": "from the nearest runs", "inducing": "through inducing points"}
TRAITS = {"scale": "scales", "closeness": "correlations", "place": "correlations", "noise": "noise"}
MOST_NAMES = 8
NEAR_ZERO = 0.5  # of the nearest run's distance from 0: a pole within it makes a plain logarithm


@dataclass(frozen=True, repr=False)
class Structure:
    """The members of a fitted model, the heaviest first. It prints as a table.

    Attributes
    ----------
    members : tuple of str
        Each member in words, which are for reading and may change between releases.
    weights : tuple of float
        Their shares in every prediction, which sum to 1.
    remarks : tuple of str
        On levels that have a model of their own beside the members, on a stochastic simulator's
        noise, and on periods, missing inputs and bounds.
    """

    members: tuple[str, ...]
    weights: tuple[float, ...]
    remarks: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[tuple[str, float]]:
        return zip(self.members, self.weights, strict=True)

    def __repr__(self) -> str:
        lines = [f"{weight:4.0%}  {member}" for member, weight in self]
        return "\n".join([*lines, *(f"      {remark}" for remark in self.remarks)])


def _listed(names: Sequence[str]) -> str:
    if len(names := list(dict.fromkeys(names))) > MOST_NAMES:
        names = [*names[: MOST_NAMES - 1], f"{len(names) - MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"one {noun}"


def words_of(
    names: Sequence[str] | None, levels: dict[int, Any], ends: Any, knowledge: Knowledge
) -> tuple[Sequence[str] | None, dict[int, Any], Any]:
    """What ``Wording`` needs. Both coordinates of a periodic input have its name."""
    if (circles := knowledge.circles) is None:
        return names, levels, ends
    sources = circles.sources.tolist()
    return [f"x{j}" if names is None else names[j] for j in sources], levels, ends[:, sources]


class Wording:
    def __init__(
        self,
        units: Units,
        names: Sequence[str] | None,
        levels: Mapping[int, Sequence[Any]],
        ends: np.ndarray | None,
    ) -> None:
        """``ends`` are each input's least and greatest value. One that is constant is left out."""
        self.units, self.levels = units, levels
        self.varies = units.x_scale < IDLE * np.maximum(np.abs(units.x_shift), 1.0)
        if ends is not None:
            self.varies &= ends[0] < ends[1]
        self.names = [f"x{j}" for j in range(len(units.x_scale))] if names is None else list(names)

    def structure(self, members: Members, *more: str) -> Structure:
        """Members that read alike are shown as one."""
        weights: dict[str, float] = {}
        for weight, member in members:
            words = self.member(member)
            weights[words] = weights.get(words, 0.0) + weight
        order = sorted(weights, key=lambda words: -weights[words])
        remarks = tuple(self._stage(*stage) for stage in members[0][1].stages)
        if noise := members[0][1].noise:
            remarks += (f"noise: {self._noise(noise)}",)
        return Structure(tuple(order), tuple(weights[words] for words in order), remarks + more)

    def remarks(self, knowledge: Knowledge) -> Iterator[str]:
        circles, gaps, bounds = knowledge.circles, knowledge.gaps, knowledge.bounds
        for j, period in circles.periods.items() if circles else ():
            yield f"{self.names[j]} is periodic, with a period of {period:.6g}"
        for column, table in gaps.lacking.items() if gaps else ():
            for j in np.flatnonzero(table.any(0)).tolist():
                levels = list(map(str, compress(self.levels[column], table[:, j])))
                yield f"{self.names[j]} does not apply to {self.names[column]}={_listed(levels)}"
        if bounds:
            yield f"y is kept within [{bounds.low[0]:.6g}, {bounds.high[0]:.6g}]"

    def tell(self, verb: str, member: Description, remark: str) -> None:
        progress.say(f"{verb} {self.member(member)}: {remark}")

    def member(self, member: Description, units: tuple[float, float] | None = None) -> str:
        """``units`` are the shift and scale from the member's y to the user's."""
        shift, scale = units or (self.units.y_shift, self.units.y_scale)
        if member.constant is not None:
            return f"constant {self._value(shift + scale * member.constant)}"
        if member.sides:
            below, above = (
                self.member(own[0][1], (shift + scale * unit.shift, scale * unit.scale))
                for unit, own in member.sides
            )
            if member.noise is None or member.noise.shape != "two modes":
                return f"a gate between ({below}) and ({above})"
            noises = (own[0][1].noise for _, own in member.sides)
            notes = [f"; noise: {self._noise(own)}" if own else "" for own in noises]
            return f"by chance, either ({below}{notes[0]}) or ({above}{notes[1]})"
        assert member.nu is not None
        layers = f" under {_counted(member.n_hidden, 'hidden layer')}" if member.n_hidden else ""
        numeric = np.delete(self.varies, list(self.levels)).any() or not self.varies.any()
        parts = [self._output(member.transform, shift, scale)]
        parts += [SMOOTHNESS[member.nu] + layers] if numeric or layers else []
        layered = member.n_hidden or member.conditioning != "exact"
        if member.kernel is None or layered:
            names = self._inputs(member.kernel, range(len(self.names)))
            parts.append(names and f"in {names}")
        else:
            parts += [self._terms(member.kernel), self._levels(member.kernel)]
        if member.bounds:
            ends = (self._value(shift + scale * end) for end in member.bounds if math.isfinite(end))
            parts.append(f"clipped at {' and '.join(ends)}")
        if count := member.n_derivatives:
            parts.append(f"given {count:,} derivative{'s' * (count > 1)} from the gradients")
        return ", ".join(filter(None, [*parts, CONDITIONINGS.get(member.conditioning)]))

    def _noise(self, noise: NoiseDescription) -> str:
        names = ["the mean"] * noise.follows_mean + [self.names[j] for j in noise.inputs]
        return noise.shape + (f", with a size that follows {_listed(names)}" if names else "")

    def _stage(self, column: int, level: int, below: int, weight: float) -> str:
        name, levels = self.names[column], self.levels[column]
        share = f" ({weight:.0%})" if weight < 0.995 else ""
        relation = "stands alone" if below == level else f"builds on {levels[below]}"
        return f"{name}={levels[level]} {relation}{share}"

    def _value(self, y: float) -> str:
        return f"{y if abs(y) > 1e-12 * self.units.y_scale else 0:.6g}"

    def _output(self, transform: OutputWarping | None, shift: float, scale: float) -> str | None:
        if transform is None:
            return None
        pole = shift + scale * transform.pole
        if isinstance(transform, Logit):
            digits = 3 - math.floor(math.log10(width := scale * transform.width))
            low, high = (round(end, digits) + 0.0 for end in (pole, pole + width))
            return f"logit y between {low:.12g} and {high:.12g}"
        if abs(pole) < 1e-9 * max(scale, abs(shift)):
            distance = "y" if transform.sign > 0 else "(-y)"
        elif transform.sign > 0:
            distance = f"(y {'-' if pole > 0 else '+'} {abs(pole):.4g})"
        else:
            distance = f"({pole:.4g} - y)"
        return {0.0: "log {}", 0.5: "sqrt {}", 2.0: "{} squared"}[transform.power].format(distance)

    def _input(self, kernel: Kernel | None, j: int) -> str:
        on_circle = self.names.count(self.names[j]) > 1
        if kernel is None or j not in kernel.warped or on_circle:
            return self.names[j]
        scaled = np.array(
            [kernel.warped[j][0], kernel.warping.poles()[list(kernel.warped).index(j)]]
        )
        low, pole = self.units.x_shift[j] + self.units.x_scale[j] * scaled
        return f"log({self.names[j]})" if abs(pole) < NEAR_ZERO * low else f"bent({self.names[j]})"

    def _inputs(self, kernel: Kernel | None, inputs: Sequence[int]) -> str:
        return _listed([self._input(kernel, j) for j in sorted(inputs) if self.varies[j]])

    def _term(self, kernel: Kernel, term: Term) -> str:
        names = self._inputs(kernel, term.inputs)
        if isinstance(term, PerLevel):
            column = self.names[term.column]
            if term.level is None:
                return f"a discrepancy for each {column}"
            return f"a discrepancy for {column}={self.levels[term.column][term.level]}"
        if isinstance(term, Trend):
            return f"a {('linear', 'quadratic')[term.degree - 1]} trend in {names}"
        if isinstance(term, Projected):
            return f"along {_counted(term.rank, 'direction')} in {names}"
        several = isinstance(term, ANOVA) and self.varies[list(term.inputs)].sum() > 1
        return f"with interactions of {names}" if several else f"in {names}"

    def _column(self, levels: Coregionalization) -> str:
        own = sorted({TRAITS[trait] for trait in levels.traits})
        return self.names[levels.column] + (f" (own {_listed(own)})" if own else "")

    def _levels(self, kernel: Kernel) -> str | None:
        names = [self._column(own) for own in kernel.levels if self.varies[own.column]]
        return f"by {_listed(names)}" if names else None

    def _terms(self, kernel: Kernel) -> str:
        terms = [term for term in kernel.terms if self.varies[list(term.inputs)].any()]
        mains = [term for term in terms if isinstance(term, ARD) and len(term.inputs) == 1]
        alone = sorted({term.inputs[0] for term in mains})
        additive = len(alone) > 1
        shown = [term for term in terms if not (additive and term in mains)]
        parts = [self._term(kernel, term) for term in shown]
        if additive:
            parts.insert(0, f"additive in {self._inputs(kernel, alone)}")
        scales = {part: " at several scales" * (parts.count(part) > 1) for part in parts}
        return ", plus ".join(part + several for part, several in scales.items())


def of_targets(
    targets: Sequence[Any], names: Sequence[str] | None, levels: dict[int, Any], ends: Any
) -> Structure | list[Structure]:
    """A list if they are several."""
    found = []
    for target in targets:
        wording = Wording(target.units, *words_of(names, levels, ends, target.knowledge))
        remarks = wording.remarks(target.knowledge)
        found.append(wording.structure(target.posterior.members(), *remarks))
    return found[0] if len(found) == 1 else found
