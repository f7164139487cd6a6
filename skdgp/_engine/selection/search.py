"""The search: which members to fit, in what order, and when to stop.

Stationary forms come first, since they are quick, and then a gate if they leave any error to speak
of. Hidden layers are dear, so they are tried only where those forms are uneven in their success.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from skdgp._engine.posterior import Description, Fit
from skdgp._engine.selection.choices import Candidate
from skdgp._engine.selection.ensemble import Ensemble
from skdgp._engine.selection.gate import Gate
from skdgp._engine.selection.gating import blur, find_split, fit_gate
from skdgp._engine.selection.judge import Judge, Member
from skdgp._engine.selection.layered_members import DEEP_ROWS, deep_member, local_member
from skdgp._engine.selection.stationary_members import Stationary, refitted, searched
from skdgp._engine.training.problem import Problem
from skdgp._engine.twins import Twins

MOST_GATES = 3  # within one another
UNEVEN = 2.0  # standard errors, by which the errors' tails are heavier than a normal's
EXPLAINED = 0.1  # a form with this share of the plain one's score has found what was uneven
PRECISE = 1e-3  # a score that leaves nothing for layers to gain
LEEWAY = 0.25  # nats a run, by which a rough fit of a gate or layers may trail the best form
SHARP = 0.05  # the most blur of a true jump
DECISIVE = 0.7  # share of the plain form's score, below which a gate may stand alone
REQUIRED = 3.0  # nats against α = 0, from which the user has asked for hidden layers
REGROWTH = 1.25  # of the runs, from which a warm start searches again
SURPRISE = 2.0  # or of the score

# Told what was tried or kept: a verb, the model, and a remark.
Tell = Callable[[str, Description, str], None]


def _heavy_tailed(z: np.ndarray) -> bool:
    """Geary's test: the root mean square over the mean size, against a normal's."""
    size = np.abs(z).mean()
    excess = math.sqrt(np.mean(z * z)) / size - math.sqrt(math.pi / 2) if size else 0.0
    return bool(excess > UNEVEN * 0.27 / math.sqrt(len(z)))


class _Search:
    def __init__(
        self,
        problem: Problem,
        conditioning: str,
        twins: Twins,
        tell: Tell,
        depth: int = 0,
        layers: bool = True,
    ) -> None:
        self.problem, self.conditioning, self.tell, self.depth = problem, conditioning, tell, depth
        self.judge, self.layers = Judge(problem, twins), layers
        self.fits: list[Fit] = []  # of the gate and the layers, kept or not

    def _tried(self, member: Member | None) -> list[Member]:
        if member is None:
            return []
        self.fits.append(member.fit)
        self.tell(
            "tried", member.fit.posterior.members()[0][1], f"left-out CRPS {member.score:.3g}"
        )
        return [member]

    def _report(self, candidate: Candidate, gain: float) -> None:
        form = Description(nu=candidate.form.nu, form=candidate.form, transform=candidate.transform)
        self.tell("tried", form, f"evidence {gain:+.1f}")

    def _side(self, problem: Problem, twins: Twins, *, layers: bool) -> Fit:
        def tell(verb: str, model: Description, remark: str) -> None:
            self.tell(f"  {verb}", model, remark)

        exact = self.conditioning == "auto" and problem.n_rows <= DEEP_ROWS
        few = problem.n_rows <= problem.effort.neighbor_count
        conditioning = "exact" if exact or few else self.conditioning
        return _Search(problem, conditioning, twins, tell, self.depth + 1, layers).run(None)

    def _gate(self, found: Stationary, jumps: bool) -> tuple[list[Member], bool]:
        """The gate if there is one, and whether it is decisive.

        A continuous member has placed a true jump with the help of every run, so that leaving one
        out flatters it far more than its count of parameters allows for. It must then not compete.
        """
        split = find_split(self.problem, found.sample, found.plain, jumps=jumps)
        if split is None:
            return [], False
        sharp = blur(self.problem, found.sample, split) < SHARP
        lead = (split.evidence - found.evidence) / len(split.second)
        if not (lead > -LEEWAY if sharp else lead > 0 and not self.depth):
            return [], False
        sides = partial(self._side, layers=split.is_plateau)  # so one side at most pays for them
        if (fit := fit_gate(self.problem, self.judge.twins, split, sides)) is None:
            return [], False
        gate = self.judge.whole(fit)
        clear = (
            sharp and gate.score < DECISIVE * (found.plain_member if lead > 0 else found.best).score
        )
        return self._tried(gate), clear or len(np.unique(self.judge.y)) == 2

    def _layered(self, found: Stationary, deep: bool, earlier: Ensemble | None) -> list[Member]:
        problem, n, members = self.problem, self.problem.n_rows, []
        if deep and (
            self.conditioning == "exact" or (self.conditioning == "auto" and n < 2 * DEEP_ROWS)
        ):
            limit = n if self.conditioning == "exact" else DEEP_ROWS
            # Beside a local member, exact layers on some of the runs must promise more.
            goal = max(m.fit.elbo for m in found.members) / n + (
                LEEWAY if limit < n else -2 * LEEWAY
            )
            goal = goal if problem.arch.is_usual else -math.inf
            members += self._tried(deep_member(problem, self.judge, found, limit, earlier, goal))
        settled = not deep and found.best.score < PRECISE and n <= len(self.judge.rows)
        if self.conditioning == "local" or (self.conditioning == "auto" and not settled):
            members += self._tried(local_member(problem, self.judge, found, earlier))
        return members

    def _members(self, found: Stationary, earlier: Ensemble | None) -> list[Member]:
        arch, search = self.problem.arch, self.problem.search
        terms, best, plain = search.fixed_terms, found.best, found.plain_member
        possible = arch.n_hidden > 0 and not (terms is not None and terms.stand_alone)
        varies = bool(np.ptp(self.judge.y))
        if (
            possible
            and arch.stationary_handicap > REQUIRED
            and (varies or arch.alpha_mode == "fixed")
        ):
            return self._layered(found, True, earlier)
        uneven = best.score > max(PRECISE, EXPLAINED * plain.score) and _heavy_tailed(plain.z)
        # Whoever has changed the hidden layers wants them tried, and no gate in their place.
        gated = search.free_structure and arch.is_usual
        deep = uneven or not arch.is_usual or (not gated and best.score > PRECISE)
        if earlier is not None:
            gated = gated and any(isinstance(part, Gate) for part in earlier.parts)
            deep = any(own.n_hidden for _, own in earlier.members())
        members = [] if self.conditioning == "local" else list(found.members)
        if possible and gated and self.depth < MOST_GATES:
            gate, decisive = self._gate(found, best.score > PRECISE or earlier is not None)
            if decisive:
                return gate
            members += gate
        layered = self._layered(found, possible and varies and deep and self.layers, earlier)
        return members + [m for m in layered if not members or self._earns_layers(m, plain)]

    def _earns_layers(self, member: Member, plain: Member) -> bool:
        """Exact hidden layers must make the runs likelier, as a form must."""
        if member.fit.posterior.summary().conditioning != "exact":
            return True
        return member.fit.elbo + self.problem.arch.stationary_handicap > plain.fit.elbo + REQUIRED

    def run(self, earlier: Ensemble | None) -> Fit:
        n, found = self.problem.n_rows, None
        if earlier is not None:
            memory, free = earlier.memory, self.problem.search.is_open
            if not free or memory["n_searched"] / REGROWTH <= n <= REGROWTH * memory["n_searched"]:
                found = refitted(self.problem, self.judge, self.conditioning, memory["forms"])
            if found is None or (free and found.best.score > SURPRISE * memory["score"]):
                found = earlier = None
        found = found or searched(
            self.problem, self.judge, self.conditioning, self._report, 0.5**self.depth
        )
        self.problem = self.judge.problem = found.problem
        members = self._members(found, earlier)
        memory = {"n_searched": n, "score": found.best.score} if earlier is None else earlier.memory
        fit = self.judge.combined(members, memory | {"forms": found.state()})
        for weight, member in fit.posterior.members():
            self.tell("kept", member, f"weight {weight:.2f}")
        # Training that was cut short, or that led nowhere, is still for the user to see.
        shown = (
            fit if len(fit.history) > 1 else max([fit, *self.fits], key=lambda f: len(f.history))
        )
        return fit._replace(history=shown.history, levelled=all(f.levelled for f in self.fits))


def select(problem: Problem, conditioning: str, earlier: Ensemble | None, tell: Tell) -> Fit:
    """Members of one conditioning, or under ``"auto"`` of both, with their weights."""
    twins = Twins.of(problem.runs.X, problem.rng("twins"))
    return _Search(problem, conditioning, twins, tell).run(earlier)
