"""The runs with unknown inputs: the noise that those add, and which runs are worth keeping."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skdgp._engine import conditionings, policy
from skdgp._engine.backend.threads import one_thread
from skdgp._engine.kernels.missing import BLOCK_ROWS, are_enough
from skdgp._engine.posteriors.base import Posterior
from skdgp._engine.selection.categories import stratified_subset
from skdgp._engine.selection.incomplete import gap_noise
from skdgp._engine.training import progress
from skdgp._engine.training.team import Team
from skdgp._estimator.data import Data, measured_units
from skdgp._estimator.scaling import Units
from skdgp._estimator.screening import plain_problem
from skdgp._estimator.settings import Settings
from skdgp._estimator.target import Target


def _pilot(data: Data, j: int, units: Units, places: np.ndarray, seed: int) -> Posterior:
    """The search's stationary model of a few of the target's runs, from these places among them."""
    runs = data._replace(gradients=None).runs(j, units)
    problem = plain_problem(runs.only(places), data.levels, seed, "cpu")
    few = problem.runs.only(stratified_subset(problem, "gaps", policy.GAPS.pilot_rows))
    origin = -units.y_shift / units.y_scale
    search = replace(problem.search, free_nu=True, free_structure=True, origin=origin)
    problem = replace(problem.within("gaps", few), search=search).with_architecture(n_layers=1)
    with progress.stage("missing inputs", 0.0):
        return conditionings.fit(problem, "exact", None, lambda *_: None).posterior


def weighed(settings: Settings, data: Data, seed: int, earlier: Sequence[Target] = ()) -> Data:
    """With more known noise for each run that has gaps, or else NaN for its y.

    A stream's model so far is its pilot. Otherwise that is fitted to the complete runs, or to all
    if those are too few.
    """
    if (unknown := data.unknown) is None:
        return data
    columns, added = data.columns.astype(np.float64), np.zeros(data.columns.shape)
    all_units = [t.units for t in earlier] or measured_units(settings, data, Team())
    for j, units in enumerate(all_units):
        used = np.flatnonzero(np.isfinite(columns[:, j]))
        if not len(rows := used[gapped := unknown.mask[used]]):
            continue
        enough = bool(earlier) or are_enough(~gapped, data.X.shape[1])
        optional = np.full(len(rows), enough)
        for column in () if earlier else data.levels:  # a level may have no other runs
            optional &= np.isin(data.X[rows, column], data.X[used[~gapped], column])
        completions = (
            units.inputs(unknown.completions(rows[start : start + BLOCK_ROWS]))[:]
            for start in range(0, len(rows), BLOCK_ROWS)
        )
        with one_thread():
            places = np.flatnonzero(~gapped | (not enough))
            pilot = earlier[j].posterior if earlier else _pilot(data, j, units, places, seed)
            runs = data.runs(j, units).dataset(np.flatnonzero(gapped))
            noise = gap_noise(pilot, runs, completions, optional)
        columns[rows[np.isinf(noise)], j] = np.nan
        added[rows, j] = np.where(np.isinf(noise), 0.0, noise) * units.y_scale * units.y_scale
    if added.any():
        known = 0.0 if data.noise_variance is None else data.noise_variance
        data = data._replace(noise_variance=known + added)
    return data._replace(y=columns.reshape(data.y.shape))
