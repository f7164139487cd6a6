"""Stochastic simulators: what is done around the search for the mean response.

``_Stochastic.fit`` is the whole order. Runs that show no noise, or plain normal noise without
replicates, get the search's own result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from skdgp._engine import policy
from skdgp._engine.fitting.noise import (
    LeftOut,
    NoiseFit,
    fit_noise,
    skew_and_kurtosis,
    tuned,
    working_runs,
)
from skdgp._engine.kernels.gram import NEGLIGIBLE_NOISE
from skdgp._engine.posteriors.base import Fit, Posterior
from skdgp._engine.posteriors.distributions import Distribution, Moments, Rescaled
from skdgp._engine.posteriors.modes import TwoModes
from skdgp._engine.posteriors.noise_shapes import Counts
from skdgp._engine.posteriors.noisy import Noisy, Replicates, split_left_out, updated
from skdgp._engine.posteriors.transformed import Transformed
from skdgp._engine.runs import Dataset, Runs, View
from skdgp._engine.selection import chance
from skdgp._engine.selection.categories import all_codes, stratified_subset
from skdgp._engine.selection.experts import fit_expert
from skdgp._engine.selection.pilot import pilot, spread_rows
from skdgp._engine.selection.warm_start import ensemble_of, unwarped
from skdgp._engine.solvers.cholesky import log_normal
from skdgp._engine.training import progress
from skdgp._engine.training.problem import NO_NOISE, Problem

PILOTS = 2  # the second has the weights from the first
JUDGED_ROWS = 1500  # to whose left-out errors the noise is fitted
SHAPE_ROWS = 400  # that choose its shape and its terms, while it only weights the runs
DIFFERENCE = 0.02  # stds, over which a distribution function gives a density

# Fits the mean response, from an earlier fit if that is a search's own result.
Search = Callable[[Problem, Posterior | None], Fit]


def is_open(problem: Problem) -> bool:
    """Whether the user has left the structure and all of the noise to the fit."""
    search, arch = problem.search, problem.arch
    if not search.free_structure or search.holds("log_noise"):
        return False
    if problem.n_rows < policy.CHANCE.fewest_runs or (arch.n_hidden and not arch.heteroscedastic):
        return False
    return bool(problem.runs.known_noise[:].max() <= NEGLIGIBLE_NOISE)


def _log_densities(own: Distribution, y: ndarray, step: float) -> ndarray:
    """None counts as less than a normal's at six stds, since a shifted bound may cut a run off."""
    std = np.sqrt(own.variance)
    half = np.maximum(DIFFERENCE * std, step / 2)
    densities = (own.tail(y - half, 1) - own.tail(y + half, 1)) / (2 * half)
    return np.log(np.maximum(densities, 1e-8 / std))


def _quickly(problem: Problem) -> Problem:
    """Without hidden layers, unless the user has asked for some."""
    flat = problem.with_architecture(n_layers=1, heteroscedastic=False)
    return flat if problem.arch.is_usual else problem


def _wrapped(found: Fit, noise: NoiseFit, runs: LeftOut, behind: Replicates | None) -> Fit:
    posterior = Noisy(found.posterior, noise.shape, noise.function, behind)
    return found._replace(posterior=posterior, noise=float(noise.noise(runs).mean()))


class _Stochastic:
    def __init__(self, problem: Problem, search: Search, *, modes: bool = True) -> None:
        """``modes`` is whether to look for two."""
        self.problem, self.search, self.may_split = problem, search, modes
        self.y, self.continuous = problem.runs.y[:], True
        self.first, self.settings = chance.settings_of(problem.runs.X)
        self.step = chance.lattice_step(self.y)
        self.counts: Sequence[Counts] = chance.count_shapes(self.y, problem.search.origin)
        self.rows = stratified_subset(problem, "noise", JUDGED_ROWS)

    def fit(self, earlier: Posterior | None) -> Fit:
        # 1. Ties by chance are a mode or a count. The search would take them for a plateau.
        ties = chance.tied(self.y, policy.GATE.least_tied)
        counted = ties is not None and chance.is_ordinary_count(self.y, ties)
        if ties is not None and not counted and self._is_mode(ties):
            return self._two_modes(~ties, earlier)
        # 2. Replicates and such counts show their noise to a pilot, and the search is told of it.
        weighted = isinstance(earlier, Noisy) and earlier.is_weighted
        if self._is_replicated() or (weighted and not counted and self._pilot_noise()):
            return self._from_pilot(earlier)
        if ties is not None and counted and self._counts_scatter(ties):
            # Without a count's variance, the scatter may have been only the pilot's misfit.
            model = (found := self._from_pilot(earlier)).posterior
            if not isinstance(model, Noisy) or isinstance(model.shape, Counts):
                return found
        # 3. Otherwise only the search can tell noise from a response that is hard to fit.
        own = earlier.inner if isinstance(earlier, Noisy) and not weighted else earlier
        found = self.search(self.problem, own)
        if found.noise <= policy.CHANCE.least_noise:
            return found
        # 4. A warm start that keeps the structure also keeps the kind of model of the noise.
        searched = ensemble_of(found.posterior)
        if searched is None or searched.memory["n_searched"] == self.problem.n_rows:
            return self._reviewed(found, may_refit=True)
        return self._reviewed(found, may_refit=False) if isinstance(earlier, Noisy) else found

    def _pilot_noise(self, mask: ndarray | None = None) -> float:
        """That of these runs, or 0 if it does not account for most of their errors."""
        rows = np.arange(len(self.rows)) if mask is None else np.flatnonzero(mask[self.rows])
        _, latent, noise = pilot(self.problem.dataset(self.rows), self.problem.levels, rows)
        return noise * chance.is_noisy(noise, latent[rows])

    def _tie_by_chance(self, ties: ndarray, *, noisy: bool) -> bool:
        table = self.problem.dataset(self.rows)
        return chance.is_by_chance(self.problem, table, ties[self.rows], noisy=noisy)

    def _is_extreme(self, ties: ndarray) -> bool:
        """Ties amid the other values may come from rounding."""
        return not self.y.min() < self.y[ties][0] < self.y.max()

    def _is_mode(self, ties: ndarray) -> bool:
        enough = np.sum(~ties[self.rows]) >= policy.GATE.fewest_runs
        if not (self.may_split and enough and self._is_extreme(ties)):
            return False
        return self._tie_by_chance(ties, noisy=self._pilot_noise(~ties) > 0)

    def _counts_scatter(self, ties: ndarray) -> bool:
        """Among counts that are mostly 0 or 1, only their places can tell."""
        if not self.counts:
            return False
        if self._pilot_noise() > policy.CHANCE.count_noise * self.step**2:
            return True
        return self._is_extreme(ties) and self._tie_by_chance(ties, noisy=False)

    def _is_replicated(self) -> bool:
        """With scatter, and in every level, since each may have noise of its own."""
        n, k = len(self.y), len(self.first)
        if not policy.STRUCTURE.fewest_runs <= k <= (1 - policy.CHANCE.replicated) * n:
            return False
        differing = np.abs(self.y - self.y[self.first][self.settings]) > NEGLIGIBLE_NOISE**0.5
        codes = all_codes(self.problem).T if self.problem.levels else ()
        return bool(differing.any()) and all(np.isin(c, c[differing]).all() for c in codes)

    def _left_out(self, prior: Moments, runs: Replicates) -> LeftOut:
        """All runs, from the left-out moments of their settings. Replicates share one mean."""
        own, (count, others) = runs.settings, runs.others(np.arange(len(self.y)))
        precision = (runs.counts - 1) * runs.precisions
        mean, variance = (a[own] for a in updated(prior, runs.means, precision))
        X, prior = self.problem.runs.X[:], (prior[0][own], prior[1][own])
        return LeftOut(
            X, self.y, prior, count, others, np.ones(len(own)), mean, variance, self.step
        )

    def _noise(self, runs: LeftOut, held: NoiseFit | None = None) -> NoiseFit:
        """With the shape and the terms of any that is ``held``."""
        if held is not None:
            return tuned(runs, held)
        return fit_noise(runs, self.counts, continuous=self.continuous)

    def _weighted(self, runs: LeftOut, noise: NoiseFit, settings: ndarray) -> Replicates:
        y, variances = working_runs(runs, noise)
        return Replicates(settings, y, np.bincount(settings) / np.bincount(settings, variances))

    def _from_pilot(
        self, earlier: Posterior | None, rival: Fit | None = None, goal: float = -math.inf
    ) -> Fit:
        """The search on runs that are weighted by the noise that a pilot shows.

        A ``rival`` stands if that noise is plain, or if its left-out log score is below ``goal``.
        """
        problem, replicated = self.problem, self._is_replicated()
        first, settings = (
            (self.first, self.settings) if replicated else [np.arange(len(self.y))] * 2
        )
        runs, X = Replicates(settings, self.y, np.zeros(len(first))), problem.runs.X[first]
        if replicated:
            scatter = np.sum((self.y - runs.means[settings]) ** 2) / (len(self.y) - len(first))
            runs = runs._replace(precisions=runs.precisions + 1 / scatter)
        noise = None
        for _ in range(PILOTS):
            known = 1 / (runs.counts * runs.precisions) if runs.precisions.any() else 0 * runs.means
            mean, latent, rest = pilot(Dataset(X, runs.means, known), problem.levels)
            left_out = self._left_out((mean, latent + rest * replicated), runs)
            some, is_first = left_out.rows(self.rows), noise is None
            if is_first and not rival and len(self.rows) > SHAPE_ROWS:
                noise = self._noise(left_out.rows(spread_rows(self.rows, SHAPE_ROWS)))
            noise = self._noise(some, noise)
            if rival and (noise.is_plain or noise.evidence < goal):
                return rival
            if is_first and not rival and (second := self._modes(some, noise)) is not None:
                return self._two_modes(second, earlier)
            runs = self._weighted(left_out, noise, settings)
        if not rival:
            earlier = earlier.inner if isinstance(earlier, Noisy) and earlier.is_weighted else None
        return self._collapsed(first, runs, earlier)

    def _collapsed(self, first: ndarray, runs: Replicates, earlier: Posterior | None) -> Fit:
        """The search on the settings' means, whose noise is known, as in hetGP. Then the noise.

        Whatever replicates share belongs to the mean response, so beside them noise may be learnt.
        """
        X, counts, n = View(self.problem.runs.X, first), runs.counts, len(self.y)
        gradients = (given := self.problem.runs.gradients) and given.pooled(runs.settings, first)
        means = Runs(X, runs.means, 1 / (counts * runs.precisions), gradients)
        problem = self.problem.within("mean", means)
        if len(first) == n:
            problem = _quickly(problem).with_noise_bounds(NO_NOISE, NO_NOISE)
        search = replace(problem.search, is_mean_response=True)
        found = self.search(replace(problem, search=search), earlier)
        own, prior = np.unique(runs.settings[self.rows]), np.ones((2, len(first)))
        prior[:, own] = found.posterior.leave_out(X[own], own)
        left_out = self._left_out((prior[0], prior[1]), runs).rows(self.rows)
        noise = self._noise(left_out)
        # The evidence is that of the means, of normal runs about them, and as in expectation
        # propagation of each true run over its normal stand-in, both left out.
        squares = np.bincount(runs.settings, (runs.y - runs.means[runs.settings]) ** 2)
        within = (counts - 1) * np.log(math.tau / runs.precisions) + np.log(counts)
        variances = 1 / runs.precisions[runs.settings[self.rows]]
        mean, latent = left_out.latent(variances)
        errors, variances = runs.y[self.rows] - mean, variances + latent
        normal = left_out.weights @ log_normal(errors**2 / variances, np.log(variances))
        gain = (noise.evidence - normal) * n / len(self.rows)
        found = found.shifted(float(gain - 0.5 * np.sum(within + squares * runs.precisions)))
        return _wrapped(found, noise, left_out, runs)

    def _reviewed(self, found: Fit, *, may_refit: bool) -> Fit:
        """The search's result, or that with the noise that its left-out errors show, or a refit."""
        problem, rows, members = self.problem, self.rows, found.posterior.members()
        if any(own.bounds for _, own in members):  # its noise is clipped too, which no shape is
            return found
        X, y = problem.runs.X[rows], self.y[rows]
        predicted, gated = found.posterior.predict(X), any(own.sides for _, own in members)
        least = predicted.without_noise().variance
        if not (gated or chance.is_noisy(predicted.variance - least, least)):
            return found
        prior, base = split_left_out(total := found.posterior.leave_out(X, rows), predicted)
        noisy = chance.is_noisy(base, prior[1])
        if not (gated or noisy):
            return found
        runs = LeftOut(X, y, prior, 0 * y, 0 * y, base, *prior, self.step)
        noise = self._noise(runs)
        if (second := self._modes(runs, noise, gated=gated)) is not None:
            return self._two_modes(second, None)
        if not noisy or (noise.is_plain and np.ptp(predicted.variance - least) < 1e-6 * base.max()):
            return found
        searched = _log_densities(Rescaled(predicted, *total), y, self.step).sum()
        better = not noise.is_plain and noise.evidence > searched
        kept = _wrapped(found, noise, runs, None) if better else found
        quick = all(own.conditioning == "exact" and not own.stages for _, own in members)
        if not (may_refit and quick and problem.n_rows <= problem.budget.search_rows):
            return kept
        # Hidden layers and gates remember a wild run when it is left out, so evidence must judge.
        remembers = gated or any(own.n_hidden for _, own in members)
        goal = -math.inf if remembers else searched - policy.LAYERS.leeway * len(y)
        with progress.stage("noise"):
            again = self._from_pilot(unwarped(found.posterior), kept, goal)
        return again if again.elbo > found.elbo else kept

    def _modes(self, runs: LeftOut, rival: NoiseFit, *, gated: bool = False) -> ndarray | None:
        skew, kurtosis = skew_and_kurtosis(errors := runs.y - runs.mean)
        if not (self.may_split and (gated or kurtosis - skew**2 < policy.CHANCE.two_peaks)):
            return None
        goal = runs.log_densities(rival.shape, rival.function(runs.X, runs.mean)).sum()
        return chance.find_modes(self.problem, errors, self.rows, goal)

    def _mode(self, problem: Problem, earlier: Posterior | None) -> Fit:
        if problem.n_rows < policy.CHANCE.fewest_runs:
            return self.search(problem, None)
        return _Stochastic(problem, self.search, modes=False).fit(earlier)

    def _chance(self, problem: Problem, earlier: Posterior | None) -> Fit:
        """The modes as counts out of 1. They say too little to choose a structure by."""
        problem = replace(problem, search=replace(problem.search, free_structure=False))
        own = _Stochastic(problem, self.search, modes=False)
        own.counts, own.continuous = [replace(own.counts[0], trials=1)], False
        return own._from_pilot(earlier)

    def _two_modes(self, second: ndarray, earlier: Posterior | None) -> Fit:
        problem, fits = _quickly(self.problem), []
        before = [*earlier.parts, earlier.chance] if isinstance(earlier, TwoModes) else [None] * 3
        labels = replace(problem.runs, y=second.astype(float), gradients=None)
        labelled = replace(problem, runs=labels, search=replace(problem.search, origin=0.0))
        work = [
            partial(fit_expert, problem, "mode 1", np.flatnonzero(~second), self._mode),
            partial(fit_expert, problem, "mode 2", np.flatnonzero(second), self._mode),
            partial(fit_expert, labelled, "chance", np.arange(len(second)), self._chance),
        ]
        for i, (job, warm) in enumerate(zip(work, before, strict=True)):
            with progress.stage(job.args[1], 1 / (3 - i)):
                fits.append(job(warm if isinstance(warm, Transformed) else None))
        *modes, gate = (f.posterior for f in fits if isinstance(f.posterior, Transformed))
        own = (posterior := TwoModes(gate, modes)).predict(problem.runs.X[self.rows])
        noise = float(np.mean(own.variance - own.without_noise().variance))
        elbo, converged = sum(fit.elbo for fit in fits), all(fit.converged for fit in fits)
        return Fit(posterior, np.array([elbo]), elbo, noise, converged)


def fit_stochastic(problem: Problem, search: Search, earlier: Posterior | None) -> Fit:
    if is_open(problem):
        return _Stochastic(problem, search).fit(earlier)
    return search(problem, earlier)
