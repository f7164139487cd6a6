"""The greedy search over kernel structures, by their evidence, as in Duvenaud et al. (2013)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy import ndarray
from scipy.special import gammaln

from skdgp._engine import policy
from skdgp._engine.fitting.likelihood import likeliest
from skdgp._engine.fitting.newton import Newton
from skdgp._engine.kernels.categorical import PerLevel
from skdgp._engine.kernels.input_warping import STRENGTH, evening_strengths
from skdgp._engine.kernels.output_warping import OutputWarping
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import ANOVA, ARD
from skdgp._engine.runs import Dataset
from skdgp._engine.selection.asymptotes import gap_cost
from skdgp._engine.selection.choices import Candidate, Choice, Proposal
from skdgp._engine.solvers.cholesky import NumericalError
from skdgp._engine.training import progress

STEPS = 20
MOST_ROUNDS = 3

# Told of each kernel that is tried: the kernel, and by how many nats it beat the best.
Report = Callable[[Candidate, float], None]


def transformed(table: Dataset, transform: OutputWarping | None) -> tuple[Dataset, float]:
    """The runs with y transformed, and the log Jacobian."""
    if transform is None:
        return table, 0.0
    own = table._replace(y=transform(table.y), known_noise=transform.noise(*table[1:3]))
    jacobian = transform.log_jacobian(table.y)
    if table.gradients is not None:
        slopes = transform.slope(table.y)
        own = own._replace(gradients=table.gradients.times(slopes))
        jacobian += table.gradients.log_jacobian(slopes)
    return own, jacobian


def choice_cost(kernel: Kernel, transform: OutputWarping | None, d: int) -> float:
    """The negative log prior of the choices. Any number of inputs is as likely as any other."""
    rule, k, d = policy.STRUCTURE, len(kernel.inputs), d - len(kernel.levels)
    shared = [term for term in kernel.terms if not isinstance(term, PerLevel)]
    subsets = gammaln(d + 1) - gammaln(k + 1) - gammaln(d - k + 1)
    kinds = {(type(term), len(term.inputs) > 1) for term in shared}
    unusual = sum(not isinstance(term, ARD) for term in shared)
    count = max(len(kinds) - 1, unusual) + bool(kernel.warped) + (transform is not None)
    details = sum(len(levels.traits) for levels in kernel.levels)
    details += sum(isinstance(term, PerLevel) and bool(term.inputs) for term in kernel.terms)
    return (
        float(subsets)
        + gap_cost(transform)
        + rule.level_cost * details
        + rule.choice_cost * count
        + rule.nu_cost * (kernel.nu != 2.5)
    )


def design_credit(kernel: Kernel, X: ndarray) -> float:
    """Nats for warpings that the design speaks for, as when its runs are even in log x.

    The prior of such an input's κ has a second peak, at the κ that spreads its runs evenly.
    """
    rule = policy.STRUCTURE
    strong = {j: own[2] for j, own in kernel.warped.items() if abs(own[2]) > rule.log_scaled / 2}
    if not strong:
        return 0.0
    strengths, even = np.array(list(strong.values())), evening_strengths(X[:, list(strong)])
    usual, designed = (
        np.log1p((own / STRENGTH.width) ** 2) for own in (strengths, strengths - even)
    )
    return float((usual - designed).clip(min=0) @ (abs(even) >= rule.log_scaled))


def step_work(kernel: Kernel, n: int) -> float:
    """About the seconds of one Newton step. It is a count, so that results repeat."""
    kernels = sum(len(term.inputs) if isinstance(term, ANOVA) else 1 for term in kernel.terms)
    return 1e-9 * (0.03 * n**3 + (15 * kernels + len(kernel.theta)) * n**2 + 1e5 * (kernels + 3))


def _structure(candidate: Candidate) -> tuple[object, ...]:
    """All but its parameters' values."""
    kernel = candidate.kernel
    terms = [(type(term), term.inputs) for term in kernel.terms]
    return kernel.nu, terms, set(kernel.warped), len(kernel.theta), candidate.transform


class StructureSearch:
    """On one table of runs, until ``budget`` in the units of ``step_work`` is spent."""

    def __init__(
        self, table: Dataset, noise_bounds: tuple[float, float], budget: float = math.inf
    ) -> None:
        self.table, self.noise_bounds = table, noise_bounds
        self.budget = self.whole_budget = budget

    def fitted(self, proposal: Proposal, steps: int = STEPS, goal: float = -math.inf) -> Candidate:
        table, jacobian = transformed(self.table, proposal.transform)
        start, *others = proposal.starts
        start = likeliest(proposal.starts, table, self.noise_bounds) if others else start
        cost = choice_cost(start, proposal.transform, table.X.shape[1])
        cost -= design_credit(start, table.X)
        offset = jacobian - cost
        optimum = Newton(table, self.noise_bounds, rough=True).fit(start, steps, goal - offset)
        self.budget -= (optimum.n_steps + len(others) / 3) * step_work(start, table.size)
        if self.whole_budget < math.inf:
            progress.reached(1 - self.budget / self.whole_budget)
        return Candidate(optimum, proposal.transform, table, optimum.evidence + offset, cost)

    def again(self, earlier: Candidate, steps: int) -> Candidate:
        """A kernel that was fitted to other runs."""
        return self.fitted(Proposal([earlier.kernel], earlier.transform), steps)

    def improved(
        self, best: Candidate, choices: Sequence[Choice], report: Report, steps: int = STEPS
    ) -> list[Candidate]:
        """Every candidate that was the best at some point, and close rivals. The best is last."""
        path, idle, rule, n = [best], 0, policy.STRUCTURE, best.table.size
        barred: dict[Choice, float] = {}  # until the evidence has reached this
        for choice in [*choices] * MOST_ROUNDS:
            if idle == len(choices) or self.budget <= 0:
                break
            idle, rivals = idle + 1, []
            if best.evidence < barred.get(choice, -math.inf):
                continue
            needed = best.evidence + max(choice.least_gain(), rule.negligible_gain * n)
            goal = best.evidence - rule.clear_loss / 2 if choice.keeps_rivals else needed
            for proposal in choice.proposals(best):
                if steps * step_work(proposal.starts[0], n) > 4 * self.budget:
                    continue
                try:
                    rival = self.fitted(proposal, steps, goal)
                except NumericalError:
                    continue
                if choice.admits(rival):
                    rivals.append(rival)
                    report(rival, rival.evidence - best.evidence)
            winner = max(rivals, key=lambda rival: rival.evidence, default=best)
            if winner.evidence < best.evidence - rule.clear_loss:
                barred[choice] = best.evidence + rule.fresh_gain * n
            if winner.evidence > needed:
                best, idle = winner, 0
                path.append(best)
            if choice.keeps_rivals:
                seen = [*map(_structure, path)]
                path[-1:-1] = [rival for rival in rivals if _structure(rival) not in seen]
        return path
