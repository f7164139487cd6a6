"""The search: which members to fit, in what order, and when to stop.

``_Search.members`` is the whole order. The thresholds are in ``policy``, and the sizes in
``training/budget``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from skdgp._engine import policy
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.posteriors.base import Description, Fit, Posterior
from skdgp._engine.posteriors.experts import MixtureOfExperts
from skdgp._engine.posteriors.mixture import Ensemble
from skdgp._engine.runs import Dataset
from skdgp._engine.selection import stationary_members, warm_start
from skdgp._engine.selection.censoring import find_bounds, fit_censored
from skdgp._engine.selection.choices import Candidate
from skdgp._engine.selection.cross_validation import CrossValidation, Member
from skdgp._engine.selection.experts import (
    Split,
    blur,
    find_jump,
    find_plateau,
    fit_gate,
)
from skdgp._engine.selection.layered_members import Entry, deep_member, local_member, plain_entries
from skdgp._engine.selection.model_error import with_model_error
from skdgp._engine.selection.stationary_members import Stationary
from skdgp._engine.serialization import State
from skdgp._engine.solvers.leave_out import Groups
from skdgp._engine.training import jobs, progress
from skdgp._engine.training.problem import Problem

GEARY_ERROR = 1 / 3  # the std of Geary's ratio for n normal values, times √n

# Told what was tried or kept: a verb, the model, and a remark.
Tell = Callable[[str, Description, str], None]


def _heavy_tailed(z: np.ndarray) -> bool:
    """Geary's (1935) test: the root mean square over the mean size, against a normal's."""
    size = np.abs(z).mean()
    excess = math.sqrt(np.mean(z * z)) / size - math.sqrt(math.pi / 2) if size else 0.0
    return bool(excess > policy.LAYERS.uneven * GEARY_ERROR / math.sqrt(len(z)))


class _Search:
    def __init__(
        self,
        problem: Problem,
        conditioning: str,
        groups: Groups,
        tell: Tell,
        earlier: Posterior | None,
        depth: int = 0,
        layers: bool = True,
    ) -> None:
        """``depth`` counts the gates around this search. ``layers`` is whether to try any."""
        self.problem, self.conditioning, self.tell, self.depth = problem, conditioning, tell, depth
        self.cv, self.layers = CrossValidation(problem, groups), layers
        self.earlier = (
            earlier
            if isinstance(earlier, Ensemble) and warm_start.suits(problem, earlier)
            else None
        )
        parts = self.earlier.parts if self.earlier else ()
        self.earlier_gate = next((own for own in parts if isinstance(own, MixtureOfExperts)), None)
        n_searched = (
            self.earlier.memory["n_searched"]
            if self.earlier and self.earlier_gate
            else problem.n_rows
        )
        self.memory: State = {"n_searched": n_searched}  # for a warm start
        self.fits: list[Fit] = []  # of the gate and the layers, kept or not
        self.entries: list[Entry] = []  # pilots of the layers that have run early

    def members(self) -> list[Member]:
        # 1. A warm start tunes the earlier kernels again. Otherwise there is the plain one.
        found = self._earlier_kernels()
        start = (
            (found.sample, found.plain)
            if found
            else stationary_members.plain_fit(self.problem, self.cv)
        )
        # 2. Models of a plateau come first, since they may leave nothing to do.
        gate, decisive = self._plateau(*start) if start else ([], False)
        if decisive:
            return gate
        # 3. Stationary kernels are quick, so many are tried.
        found = self._kernels(found, start)
        if self._layers_are_demanded():
            return self._layered(found, deep=True)
        # Gradients must do no harm, so the values alone get their turn too.
        members = [] if self.conditioning == "local" else list(found.members)
        searches = [found]
        if (alone := self._without_gradients()) is not None:
            members.append(alone.best)
            found, *_ = searches = sorted([found, alone], key=lambda own: own.best.score)
        # 4. A gate at a jump, if the kernels leave any error to speak of.
        for own in searches:
            if not gate:
                gate, decisive = self._jump(own)
                decisive = decisive and (own is found or gate[0].score < found.best.score)
        if decisive:
            return gate
        # 5. Hidden layers, where the kernels' errors are uneven, and neighbours, for many runs.
        members += gate
        layered = self._layered(found, deep=self._layers_may_help(found))
        return members + [m for m in layered if not members or self._earns_its_layers(m, found)]

    def run(self) -> Fit:
        """The members, stacked."""
        fit = self.cv.stacked(self.members(), self.memory, partial(with_model_error, self.cv))
        for weight, member in fit.posterior.members():
            self.tell("kept", member, f"weight {weight:.2f}")
        # Training that was cut short, or that led nowhere, is still for the user to see.
        shown = (
            fit if len(fit.history) > 1 else max([fit, *self.fits], key=lambda f: len(f.history))
        )
        return fit._replace(history=shown.history, converged=all(f.converged for f in self.fits))

    def _tried(self, member: Member | None) -> list[Member]:
        if member is None:
            return []
        self.fits.append(member.fit)
        self.tell(
            "tried", member.fit.posterior.members()[0][1], f"left-out CRPS {member.score:.3g}"
        )
        return [member]

    def _report(self, candidate: Candidate, gain: float) -> None:
        own = Description(
            nu=candidate.kernel.nu, kernel=candidate.kernel, transform=candidate.transform
        )
        self.tell("tried", own, f"evidence {gain:+.1f}")

    def _earlier_kernels(self) -> Stationary | None:
        """Unless the runs surprise them."""
        if self.earlier is None or "forms" not in (memory := self.earlier.memory):
            return None
        with progress.stage("earlier kernels", 0.2):
            found = stationary_members.refitted(
                self.problem, self.cv, self.conditioning, memory["forms"]
            )
        surprised = found and found.best.score > policy.WARM_START.surprise * memory["score"]
        return None if surprised and self.problem.search.is_open else found

    def _kernels(
        self, found: Stationary | None, start: tuple[Dataset, Kernel] | None
    ) -> Stationary:
        problem = self.problem
        if found is None or self.earlier is None:
            with progress.stage("kernels", 0.35 if problem.arch.n_hidden and self.layers else 0.9):
                effort = 0.5**self.depth * problem.budget.search_effort
                outdone = self._layers_lead if self._may_race_early else None
                found = stationary_members.searched(
                    problem, self.cv, self.conditioning, start, self._report, effort, outdone
                )
            self.earlier, memory = None, {"n_searched": problem.n_rows, "score": found.best.score}
        else:
            memory = self.earlier.memory
        self.memory = memory | {"forms": found.state()}
        self.problem = self.cv.problem = found.problem
        return found

    def _without_gradients(self) -> Stationary | None:
        effort = 0.5**self.depth * self.problem.budget.search_effort
        with progress.stage("", 0.0):
            return stationary_members.without_gradients(
                self.problem, self.cv, self.conditioning, effort
            )

    @property
    def _may_gate(self) -> bool:
        free = self.problem.search.free_structure and self.problem.arch.allows_gate
        return free and self.depth < policy.GATE.most_nested

    def _indented(self, verb: str, model: Description, remark: str) -> None:
        self.tell(f"  {verb}", model, remark)

    def _expert(
        self, problem: Problem, groups: Groups, earlier: Posterior | None, *, layers: bool
    ) -> Fit:
        exact = self.conditioning == "auto" and problem.n_rows <= problem.budget.deep_rows
        few = problem.n_rows <= problem.effort.neighbor_count
        conditioning = "exact" if exact or few else self.conditioning
        return _Search(
            problem, conditioning, groups, self._indented, earlier, self.depth + 1, layers
        ).run()

    def _gate(self, split: Split) -> list[Member]:
        expert = partial(self._expert, layers=split.is_plateau)  # so one side at most pays for them
        with progress.stage("gate", 0.9 if split.is_plateau else 0.45):
            fit = fit_gate(self.problem, self.cv.groups, split, expert, self.earlier_gate)
        return self._tried(fit and self.cv.scored(fit))

    def _beats(self, gate: Member, rival: Member | None) -> bool:
        """An output of two values needs nothing but a gate."""
        clear = rival is not None and gate.score < policy.GATE.decisive * rival.score
        return clear or len(np.unique(self.cv.y)) == 2

    def _censored(self, sample: Dataset) -> list[Member]:
        def select(problem: Problem, groups: Groups) -> Fit:
            ungated = policy.GATE.most_nested
            effort = problem.budget.search_effort * 2 ** (ungated - self.depth)
            problem = replace(problem, budget=replace(problem.budget, search_effort=effort))
            return _Search(problem, "exact", groups, self._indented, None, ungated, False).run()

        barred = self.conditioning == "local" or self.problem.search.is_mean_response
        if barred or (bounds := find_bounds(sample)) is None:
            return []
        with progress.stage("censoring", 0.5):
            fit = fit_censored(self.cv, bounds, select)
        return self._tried(fit and self.cv.scored(fit))

    def _plateau(self, sample: Dataset, plain: Kernel) -> tuple[list[Member], bool]:
        """A censored GP and a gate, if there are any, and whether they stand alone."""
        if not self._may_gate:
            return [], False
        baseline = cache(partial(stationary_members.baseline, self.problem, self.cv, sample, plain))
        members = self._censored(sample)
        if any(own.score < policy.CENSORING.decisive * baseline().score for own in members):
            return members, True
        split = find_plateau(self.problem, sample, plain)
        gate = [] if split is None else self._gate(split)
        return members + gate, bool(gate) and self._beats(gate[0], baseline())

    def _jump(self, found: Stationary) -> tuple[list[Member], bool]:
        """The gate at a jump, and whether it stands alone. A warm start seeks one if it had one."""
        wanted = (
            self.earlier_gate is not None
            if self.earlier
            else found.best.score > policy.LAYERS.precise
        )
        if not (wanted and self._may_gate):
            return [], False
        goal = found.evidence - policy.LAYERS.leeway * found.sample.size
        z = found.plain_member.z
        even = len(z) >= policy.GATE.telling_runs and not _heavy_tailed(z)
        if (split := find_jump(self.problem, found.sample, found.plain, goal, even=even)) is None:
            return [], False
        sharp = blur(self.problem, found.sample, split) < policy.GATE.sharp
        lead = split.evidence - found.evidence
        hopeful = sharp or (lead > 0 and not self.depth)
        if not (hopeful and (gate := self._gate(split))):
            return [], False
        rival = found.plain_member if lead > 0 else found.best
        return gate, self._beats(gate[0], rival if sharp else None)

    @property
    def _may_layer(self) -> bool:
        terms = self.problem.search.fixed_terms
        return self.problem.arch.n_hidden > 0 and not (terms is not None and terms.stand_alone)

    def _layers_are_demanded(self) -> bool:
        """By an α that is fixed, or a prior that rules out 0."""
        arch = self.problem.arch
        useful = bool(np.ptp(self.cv.y)) or arch.alpha_mode == "fixed"
        return self._may_layer and useful and arch.stationary_handicap > policy.LAYERS.least_gain

    def _layers_may_help(self, found: Stationary) -> bool:
        if not (self._may_layer and self.layers and np.ptp(self.cv.y)):
            return False
        rule, best, plain = policy.LAYERS, found.best, found.plain_member
        uneven = best.score > max(rule.precise, rule.explained * plain.score) and _heavy_tailed(
            plain.z
        )
        if self.earlier is not None:
            # An earlier gate that was not decisive may have been on a slope, which layers suit.
            gated = self._may_gate and self.earlier_gate is not None
            return any(own.n_hidden for _, own in self.earlier.members()) or (gated and uneven)
        only_hope = not self.problem.search.free_structure and best.score > rule.precise
        return uneven or only_hope or not self.problem.arch.is_usual

    @property
    def _may_race_early(self) -> bool:
        exact = self.conditioning == "exact" and self.earlier is None
        return exact and self._may_layer and self.layers

    def _layers_lead(self, found: Stationary) -> bool:
        """Whether their pilots beat the kernels by more than refining those is likely to gain."""
        if not self._layers_may_help(found):
            return False
        self.entries = plain_entries(self.problem, found.plain)
        lead = max(own.score for own in self.entries) - max(m.fit.elbo for m in found.members)
        return lead > policy.LAYERS.leeway * self.problem.n_rows

    def _layered(self, found: Stationary, *, deep: bool) -> list[Member]:
        problem, n, rule = self.problem, self.problem.n_rows, policy.LAYERS
        most, auto = problem.budget.deep_rows, self.conditioning == "auto"
        work: list[jobs.Job[Member | None]] = []
        if deep and (self.conditioning == "exact" or (auto and n < 2 * most)):
            limit = most if auto else n
            # Beside a local member, exact layers on some of the runs must promise more.
            goal = max(m.fit.elbo for m in found.members) / n
            goal += rule.leeway if limit < n else -2 * rule.leeway
            goal = goal if problem.arch.is_usual else -math.inf
            fit = partial(
                deep_member, problem, self.cv, found, limit, self.earlier, goal, self.entries
            )
            work.append(jobs.Job("hidden layers", fit))
        settled = not deep and found.best.score < rule.precise and n <= len(self.cv.rows)
        if self.conditioning == "local" or (auto and not settled):
            work.append(
                jobs.Job("", partial(local_member, problem, self.cv, found, self.earlier), 2.0)
            )
        members = jobs.run(work, problem.n_jobs if n > most else 1)
        return [member for own in members for member in self._tried(own)]

    def _earns_its_layers(self, member: Member, found: Stationary) -> bool:
        """Exact hidden layers must make the runs likelier, as a kernel must."""
        if member.fit.posterior.summary().conditioning != "exact":
            return True
        goal = found.plain_member.fit.elbo + policy.LAYERS.least_gain
        return member.fit.elbo + self.problem.arch.stationary_handicap > goal


def select(problem: Problem, conditioning: str, earlier: Posterior | None, tell: Tell) -> Fit:
    """Members of one conditioning, or under ``"auto"`` of both, with their weights."""
    if isinstance(earlier, Ensemble) and (fit := warm_start.extended(problem, earlier)):
        return fit
    groups = Groups.of(problem.runs.X, problem.rng("twins"), problem.levels, problem.circles)
    return warm_start.remembered(
        problem, _Search(problem, conditioning, groups, tell, earlier).run()
    )
