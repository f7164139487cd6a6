"""The one training loop: Adam, natural gradients, stopping, and recovery from bad steps."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skdgp._engine.backend.arrays import as_array, as_tensor
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.layers.network import Params
from skdgp._engine.solvers.cholesky import NumericalError
from skdgp._engine.training import progress
from skdgp._engine.training.checkpoint_file import Arrays
from skdgp._engine.training.problem import Bounds, Problem

# This rank's share of what is maximised, for one step's randomness.
Objective = Callable[[Params, np.random.Generator], Tensor]


class Differentiated(ABC):
    """An objective that has its own gradient, and is worked out in NumPy."""

    @abstractmethod
    def __call__(self, params: Arrays, rng: np.random.Generator) -> tuple[float, Arrays]:
        """The value, and the gradient for each parameter that is not held."""


NATURAL = ("precision", "shift")  # their "gradient" is the natural one, and is followed as it is
ADAM_DECAYS = (0.9, 0.99)
COOLING_SHARE = 0.35  # the last part of training, in which steps shrink towards zero
PATIENCE = 3  # windows without a gain of tol, after which cooling starts
MAX_RETREATS = 8
UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Schedule:
    steps: int  # at most
    rate: float
    tol: float | None = None  # per row
    hold_alpha: int = 0  # steps
    natural_rate: float = 0.1
    rates: dict[str, float | Tensor] = field(default_factory=dict)  # multiples of rate, by name
    bounds: Bounds = field(default_factory=dict)
    score: str = "ELBO"
    collapse: float = 3.0  # a fall that counts as divergence: per row, or times the score if larger

    @property
    def window(self) -> int:
        """Steps between checks."""
        return min(max(self.steps // 20, 10), 200)


@dataclass
class _State:
    values: Tensor  # all parameters, those that Adam trains first
    moments: Tensor  # (2, Adam's)
    end: int
    history: list[float] = field(default_factory=list)
    retreats: int = 0
    best: float = -math.inf  # of the windows' scores
    stalls: int = 0

    def arrays(self) -> Arrays:
        counts = np.array([self.end, self.retreats, self.stalls])
        arrays = {"values": as_array(self.values), "moments": as_array(self.moments)}
        return arrays | {"history": np.array([self.best, *self.history]), "counts": counts}

    def restore(self, arrays: Arrays) -> None:
        self.values.copy_(as_tensor(arrays["values"]))
        self.moments.copy_(as_tensor(arrays["moments"]))
        self.best, *self.history = arrays["history"].tolist()
        self.end, self.retreats, self.stalls = arrays["counts"].tolist()


class Trainer:
    """Maximises an objective. All ranks take the same steps, so they keep the same parameters."""

    def __init__(
        self,
        problem: Problem,
        stage: str,
        params: Params,
        objective: Objective | Differentiated,
        schedule: Schedule,
    ) -> None:
        self.problem, self.stage, self.objective, self.schedule = (
            problem,
            stage,
            objective,
            schedule,
        )
        names = sorted(params, key=lambda name: (name in NATURAL, name))
        values = torch.cat([params[name].detach().flatten() for name in names])
        views = values.split([params[name].numel() for name in names])
        self.leaves = {
            name: view.view(params[name].shape).detach().requires_grad_()
            for name, view in zip(names, views, strict=True)
        }
        self.rates = self._spread(lambda name: schedule.rates.get(name, 1.0)) * schedule.rate
        self.not_alpha = self._spread(lambda name: float(name != "alpha"))
        self.lowest = self._spread(lambda name: schedule.bounds.get(name, UNBOUNDED)[0])
        self.highest = self._spread(lambda name: schedule.bounds.get(name, UNBOUNDED)[1])
        self.state = _State(values, values.new_zeros(2, len(self.rates)), schedule.steps)
        self.first_step = 0  # on the present rows
        self.first_state = self.state.arrays()
        if problem.checkpoint:
            start = {name: as_array(params[name]) for name in names}
            self.key = problem.checkpoint.key(f"{problem.path}/{stage}", start)
            if saved := problem.checkpoint.load(self.key):
                self.state.restore(saved)

    def resume(self, saved: Arrays) -> None:
        """Go on from a saved state, under this schedule and on other rows."""
        self.state.restore(saved)
        self.state.end, self.state.best = self.schedule.steps, -math.inf
        self.first_step, self.state.retreats = len(self.state.history), 0
        self.first_state = self.state.arrays()

    def go_on(self) -> Trainer:
        """Train to the end after a pause, whose state a checkpoint keeps as it was."""
        if checkpoint := self.problem.checkpoint:
            self.key += " continued"
            if saved := checkpoint.load(self.key):
                self.state.restore(saved)
        return self.run()

    def _spread(self, value: Callable[[str], Any]) -> Tensor:
        """One number for each element that Adam trains."""
        adam = [(name, leaf) for name, leaf in self.leaves.items() if name not in NATURAL]
        parts = ((torch.as_tensor(value(name), dtype=leaf.dtype), leaf) for name, leaf in adam)
        return torch.cat([own.to(leaf.device).expand_as(leaf).flatten() for own, leaf in parts])

    @property
    def params(self) -> Params:
        return {name: leaf.detach().clone() for name, leaf in self.leaves.items()}

    @property
    def history(self) -> np.ndarray:
        return np.array(self.state.history)

    @property
    def score(self) -> float:
        """The objective at the end, averaged over the last steps."""
        return float(np.mean(self.state.history[-self.schedule.window :]))

    @property
    def converged(self) -> bool:
        return self.state.stalls >= PATIENCE

    @cached_property
    def _arrays(self) -> Arrays:
        """They share the parameters' memory."""
        return {name: leaf.detach().numpy() for name, leaf in self.leaves.items()}

    def _differentiated(self, rng: np.random.Generator) -> Tensor:
        if not isinstance(self.objective, Differentiated):
            with torch.enable_grad():
                value = self.objective(self.leaves, rng)
                grads = torch.autograd.grad(value, [*self.leaves.values()], materialize_grads=True)
            return torch.cat([*(grad.flatten() for grad in grads), value.detach()[None]])
        packed, start = np.zeros(len(self.state.values) + 1), 0
        with np.errstate(all="ignore"):  # what is not finite leads to a retreat
            packed[-1], gradient = self.objective(self._arrays, rng)
        for name, own in self._arrays.items():
            if name in gradient:
                packed[start : start + own.size] = gradient[name].ravel()
            start += own.size
        return torch.from_numpy(packed)

    def _gradient(self) -> Tensor:
        """The objective's gradient, followed by its value, summed over ranks."""
        team = self.problem.team
        rng = self.problem.rng(self.stage, len(self.state.history), self.state.retreats, team.rank)
        cause = "the objective or its gradient is not finite"
        try:
            packed = self._differentiated(rng)
        except NumericalError as error:  # the other ranks must learn of it too
            cause = str(error)
            packed = self.state.values.new_full((len(self.state.values) + 1,), math.nan)
        packed = team.sum(packed)
        if not math.isfinite(packed.dot(packed)):
            raise NumericalError(cause)
        return packed

    def _step(self) -> None:
        state, n_adam = self.state, len(self.rates)
        packed = self._gradient()
        step = len(state.history)
        cooling = min(1.0, (state.end - step) / (COOLING_SHARE * state.end))
        size = cooling * 0.25**state.retreats
        grad, (first, second), (a, b) = packed[:n_adam], state.moments, ADAM_DECAYS
        first.lerp_(grad, 1 - a)
        second.mul_(b).addcmul_(grad, grad, value=1 - b)
        direction = (second + 1e-16).rsqrt_().mul_(first)
        if step < self.schedule.hold_alpha:
            direction.mul_(self.not_alpha)
        unbias = math.sqrt(1 - b ** (step + 1)) / (1 - a ** (step + 1))
        warming = min(1.0, (step + 1) / 10)  # Adam's first steps are all of full length
        state.values[:n_adam].addcmul_(direction, self.rates, value=size * unbias * warming)
        state.values[:n_adam].clamp_(self.lowest, self.highest)
        state.values[n_adam:].add_(packed[n_adam:-1], alpha=self.schedule.natural_rate * size)
        state.history.append(float(packed[-1]))

    def _review(self) -> None:
        """After a window of steps: has training diverged, or converged?"""
        state, schedule, step = self.state, self.schedule, len(self.state.history)
        recent = state.history[max(self.first_step, step - schedule.window) :]
        score = float(np.median(recent)) / self.problem.n_rows
        before = max(state.best, state.history[self.first_step] / self.problem.n_rows)
        if score < before - schedule.collapse * max(1.0, abs(before)):
            raise NumericalError(f"the {schedule.score} collapsed")
        if schedule.tol is not None and not self.converged and step > schedule.hold_alpha:
            state.stalls = 0 if score > state.best + schedule.tol else state.stalls + 1
            if self.converged:
                state.end = min(state.end, math.ceil(step / (1 - COOLING_SHARE)))
        state.best = max(state.best, score)

    def _retreat(self, good: Arrays, error: NumericalError) -> None:
        retreats = self.state.retreats + 1
        if retreats > MAX_RETREATS:
            raise NumericalError(
                f"Training diverged: {error}, and {MAX_RETREATS} tries with smaller steps did not "
                "help. Lower learning_rate, allow more noise (noise_level or alpha), or look for "
                "extreme values in the data."
            ) from error
        # A state that has failed twice was already spoilt.
        self.state.restore(good if self.state.retreats == good["counts"][1] else self.first_state)
        self.state.retreats = retreats

    def run(self, until: int | None = None) -> Trainer:
        """Train to the end, or pause after ``until`` steps."""
        state, problem, window = self.state, self.problem, self.schedule.window
        stop = self.schedule.steps if until is None else until
        good = state.arrays()
        while (step := len(state.history)) < min(stop, state.end):
            try:
                for _ in range(min(window - step % window, min(stop, state.end) - step)):
                    self._step()
                    if progress.is_shown():
                        self._show()
                self._review()
            except NumericalError as error:
                self._retreat(good, error)
                continue
            good = state.arrays()
            if problem.checkpoint:
                final = len(state.history) >= min(stop, state.end)
                problem.checkpoint.save(self.key, good, final=final)
        return self

    def _show(self) -> None:
        history, end, alpha = self.state.history, self.state.end, self.leaves.get("alpha")
        remark = f"{len(history)}/{end}  {self.schedule.score} {np.mean(history[-10:]):.5g}"
        if alpha is not None:
            remark += f"  alpha {float(alpha.detach().mean()):.2f}"
        progress.reached(len(history) / end, remark)
