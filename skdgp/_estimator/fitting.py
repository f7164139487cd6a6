"""The order of work in one call of ``fit`` or ``partial_fit``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skdgp._engine import conditionings
from skdgp._engine.backend.modes import fitting_mode
from skdgp._engine.backend.notices import warn
from skdgp._engine.backend.threads import one_thread
from skdgp._engine.fitting.streaming import Stream, stream_after_fit
from skdgp._engine.posteriors.base import Fit, Posterior
from skdgp._engine.runs import Runs
from skdgp._engine.support import outline
from skdgp._engine.training import jobs, progress
from skdgp._engine.training.checkpoint import Checkpoint
from skdgp._engine.training.team import Team, teamwork
from skdgp._estimator import advice, gradients, identity, incomplete, planning, screening
from skdgp._estimator.agreement import require_agreement, require_same_start
from skdgp._estimator.attributes import fitted_attributes, fitted_target
from skdgp._estimator.data import (
    Data,
    data_of,
    kept_runs,
    measured_units,
    with_repeats_averaged,
)
from skdgp._estimator.identity import Identity
from skdgp._estimator.limits import MATRICES_TO_FIT, require_memory
from skdgp._estimator.scaling import Units
from skdgp._estimator.screening import Words
from skdgp._estimator.seeds import seed_from
from skdgp._estimator.settings import Settings
from skdgp._estimator.structure import Wording
from skdgp._estimator.target import Target


class Earlier(NamedTuple):
    """What the last fit left for the next one to continue from."""

    targets: list[Target]
    lineage: Identity
    seed: int
    runs: tuple[np.ndarray, ...] | None  # if they were kept
    screened: bool  # whether outliers were looked for
    attributes: Mapping[str, Any]  # of the estimator


class _Task(NamedTuple):
    """The fit of one target."""

    settings: Settings
    runs: Runs
    units: Units
    seed: int
    previous: Posterior | None
    means: dict[str, Any]  # fields of its ``Problem``
    limits: tuple[float, float]  # of its y
    review: gradients.Review | None = None

    def fit(self, conditioning: str, engine: str, words: Words) -> tuple[Any, Any]:
        """Its ``Target`` and its ``Fit``."""
        parts, problem = planning.problem(
            self.settings, conditioning, self.runs, self.units, self.seed
        )
        problem = replace(problem, search=replace(problem.search, limits=self.limits), **self.means)
        tell = Wording(self.units, *words).tell if self.settings.verbose else lambda *_: None
        if conditioning == "local" and problem.n_rows <= problem.effort.neighbor_count:
            engine = "exact"  # this target has fewer runs than the others
        fitted = partial(conditionings.fit, conditioning=engine, previous=self.previous, tell=tell)
        found = fitted(problem) if self.review is None else self.review.fit(problem, fitted)
        return fitted_target(problem, parts, self.units, found), found


@contextmanager
def prepared(distributed: bool) -> Iterator[Team]:
    """What every call that trains runs inside."""
    with teamwork(distributed) as team, fitting_mode():
        yield team


def _seed_and_checkpoint(
    settings: Settings, data: Data, warm: list[Target], team: Team
) -> tuple[int, Checkpoint | None]:
    seed = team.lead(lambda: seed_from(settings.random_state))
    if settings.checkpoint is None:
        return seed, None
    digests = " ".join(team.each(lambda: identity.of_data(data)))
    facts = identity.of_settings(settings) | {"data": digests}
    copy, origin = identity.among_copies(settings, seed), identity.of_start(warm)
    checkpoint = Checkpoint(settings.checkpoint, facts, seed, team, copy=copy, origin=origin)
    return checkpoint.seed, checkpoint


def fit(
    settings: Settings,
    given: tuple[Any, Any],
    data: Data,
    earlier: Earlier | None,
    team: Team,
    words: Words,
) -> dict[str, Any]:
    """The attributes of the fitted estimator. ``given`` is X and y before they were checked."""
    screening.check_noise(settings, data)
    require_agreement(settings, given, data, team)
    advice.point_to_fields(settings, data)
    advice.of_design(data.X, [*data.levels, *(data.circles.sines if data.circles else ())])
    if settings.failed_runs == "model":
        screening.check_successes(data, words)
    n_rows = sum(team.each(lambda: int(data.counts.max())))
    conditioning, engine = planning.choose_conditioning(settings, n_rows)
    if engine == "exact" and (count := data.columns.shape[1]) > 1:  # each keeps its factor
        request = f"An exact fit of {count:,} targets on {n_rows:,} rows"
        remedy = "Use FieldRegressor, conditioning='local' or fewer targets."
        require_memory((MATRICES_TO_FIT + count - 1) * n_rows**2, request, remedy)
    if data.gradients is not None and not gradients.is_usable(settings, engine):
        data = data._replace(gradients=None)
    if conditioning != "inducing":
        data = data._replace(X=np.asarray(data.X))  # any codes for the levels, all at once
    budget = {}
    if data.gradients is not None:
        budget["budget"] = planning.with_gradients(settings, n_rows, data.gradients)
    lineage, warm = identity.lineage(settings, conditioning, data), []
    if earlier and settings.warm_start and not identity.differences(earlier.lineage, lineage):
        warm = earlier.targets
    require_same_start(warm, team)
    seed, checkpoint = _seed_and_checkpoint(settings, data, warm, team)
    as_given, screened = data, screening.Screened.nothing(data)
    if not (earlier and earlier.screened and screening.as_expected(data, warm, earlier.runs)):
        with one_thread():
            screened = screening.screened(settings, data, seed)
    data = incomplete.weighed(settings, screened.data, seed)
    all_units = measured_units(settings, data, team)
    if settings.noise_level == 0 and conditioning != "inducing":
        data = with_repeats_averaged(data)

    # Large matrices are worth torch's threads. All else runs on one, whatever ``n_jobs`` is.
    threaded = engine == "inducing" or (engine == "exact" and n_rows > planning.EXACT_ROWS)
    n_jobs = 1 if threaded or checkpoint else jobs.usable(settings.n_jobs)
    work = []
    for j, (own, units) in enumerate(
        zip(settings.for_targets(len(all_units)), all_units, strict=True)
    ):
        previous = None
        if warm and warm[j].units.resembles(units):
            previous, units = warm[j].posterior, warm[j].units
        runs = data.runs(j, units)
        means: dict[str, Any] = {
            "team": team,
            "checkpoint": checkpoint,
            "n_jobs": n_jobs,
            "path": str(j),
        }
        means |= {"n_rows": sum(team.each(runs.__len__)), "levels": data.levels}
        means |= {"circles": data.circles.pairs if data.circles else ()} | budget
        task = _Task(own, runs, units, seed, previous, means, data.limits(j, units))
        if data.gradients is not None and not np.isnan(data.gradients[..., j]).all():
            task = task._replace(review=gradients.Review.of(given, j, data.y, units, data.circles))
        label = f"target {j + 1} of {len(all_units)}" if len(all_units) > 1 else ""
        work.append(jobs.Job(label, partial(task.fit, conditioning, engine, words)))
    threads = nullcontext() if threaded else one_thread()
    with threads, progress.shown(bool(settings.verbose) and team.rank == 0):
        with progress.stage("", 0.8 if settings.failed_runs == "model" else 1.0):
            targets, fits = map(list, zip(*jobs.run(work, n_jobs), strict=True))
        targets = [replace(t, omitted=data.omitted(j)) for j, t in enumerate(targets)]
        if settings.failed_runs == "model":
            with progress.stage("failed runs"):
                targets = screening.with_failures(settings, as_given, targets, seed)
    screening.tell_of_outliers(screened, as_given)
    advice.review(settings, targets, data)
    if (
        settings.max_iter is not None
        and settings.tol is not None
        and not all(f.converged for f in fits)
    ):
        warn(
            f"max_iter={settings.max_iter} ended training before the ELBO levelled off. Raise it, "
            "or leave it at None.",
            ConvergenceWarning,
        )
    kept = kept_runs(settings, as_given)  # last, so that a copy does not add to the fit's memory
    rest = {"conditioning_": conditioning, "_runs": kept, "_lineage": lineage, "_seed": seed}
    rest |= {"outliers_": screened.rows, "_screened": settings.screens}
    rest["_outline"] = _outline(data, team) if conditioning == "inducing" else None
    arch = settings.architecture(conditioning, data.X.shape[1])
    return fitted_attributes(settings.alpha_sharing, arch, targets, fits) | rest


def _outline(data: Data, team: Team, *earlier: np.ndarray) -> np.ndarray:
    """What an inducing model keeps of where its runs lie, over all ranks and chunks."""
    coded = list(data.levels)
    with one_thread():
        parts = team.each(lambda: outline(data.supporting(), coded))
        return outline(np.vstack([*earlier, *parts]), coded)


def _stream_so_far(earlier: Earlier, j: int) -> Stream:
    """Where target j's stream stands. The runs of a ``fit`` count as its beginning."""
    target = earlier.targets[j]
    if target.stream is not None:
        return target.stream
    runs = None
    if earlier.runs is not None:
        runs = data_of(earlier.runs, [t.omitted for t in earlier.targets], {}).runs(j, target.units)
    return stream_after_fit(runs, target.n_rows, earlier.seed)


def _fit_so_far(earlier: Earlier, j: int) -> Fit:
    """Target j's last fit, from the attributes. Their ELBO is a sum, so its share is estimated."""
    target, own = earlier.targets[j], earlier.attributes
    histories = own["elbo_history_"] if len(earlier.targets) > 1 else [own["elbo_history_"]]
    history = histories[j] - 0.5 * target.n_rows * np.log(target.units.kernel_variance)
    elbo = history[-1] + (own["elbo_"] - sum(h[-1] for h in histories)) / len(histories)
    noise = np.ravel(own["noise_level_"])[j] / target.units.y_scale / target.units.y_scale
    return Fit(target.posterior, history, float(elbo), max(float(noise), 1e-300))


def partial_fit(
    settings: Settings, data: Data, earlier: Earlier | None, n_total: int | None
) -> dict[str, Any]:
    """The attributes of the estimator after one more chunk."""
    if settings.distributed or settings.checkpoint is not None:
        raise ValueError(
            "partial_fit works in one process and writes no checkpoints. Leave distributed and "
            "checkpoint unset, and pickle the model between chunks to keep its progress."
        )
    if settings.failed_runs == "model":
        raise ValueError(
            "failed_runs='model' needs all runs at once. Call fit, or drop the failed runs from "
            "each chunk."
        )
    planning.choose_conditioning(settings, n_total or len(data.X))
    lineage = identity.lineage(settings, "inducing", data)
    if earlier and (changed := identity.differences(earlier.lineage, lineage)):
        raise ValueError(
            "partial_fit cannot continue: the model's settings or the number of targets have "
            f"changed since it was last fitted (different: {', '.join(changed)}). Call fit, or "
            "start again from a clone."
        )
    if n_total is not None and n_total < len(data.X):
        raise ValueError(f"n_total={n_total} is less than this chunk's {len(data.X)} rows.")
    seed = earlier.seed if earlier else seed_from(settings.random_state)
    so_far = (
        [(t, _stream_so_far(earlier, j)) for j, t in enumerate(earlier.targets)] if earlier else []
    )
    screening.check_noise(settings, data, so_far)
    with one_thread():
        as_given, screened = data, screening.screened(settings, data, seed, so_far)
    data = incomplete.weighed(settings, screened.data, seed, earlier.targets if earlier else ())
    all_units = (
        [t.units for t in earlier.targets]
        if earlier
        else measured_units(settings, data, Team(), complete=False)
    )

    targets, fits = [], []
    for j, (own, units) in enumerate(
        zip(settings.for_targets(len(all_units)), all_units, strict=True)
    ):
        runs = data.runs(j, units)
        if earlier and not len(runs):  # all were discounted, so this target stays as it was
            targets.append(
                replace(earlier.targets[j], omitted=data.omitted(j), stream=so_far[j][1])
            )
            fits.append(_fit_so_far(earlier, j))
            continue
        previous = earlier.targets[j].posterior if earlier else None
        stream = so_far[j][1] if earlier else {"seen": 0}
        parts, problem = planning.problem(own, "inducing", runs, units, seed)
        with progress.shown(bool(settings.verbose)):
            problem = replace(problem, levels=data.levels)
            result, stream = conditionings.stream(problem, previous, stream, n_total)
        target = fitted_target(problem, parts, units, result)
        target = replace(target, omitted=data.omitted(j))
        targets.append(replace(target, stream=stream, n_rows=n_total or stream["seen"]))
        fits.append(result)
    screening.tell_of_outliers(screened, as_given)
    if earlier is None:
        advice.review(settings, targets, data, finished=False)
    rest: dict[str, Any] = {
        "conditioning_": "inducing",
        "_runs": None,
        "_lineage": lineage,
        "_seed": seed,
    }
    rest |= {"outliers_": screened.rows}
    if earlier is None:
        rest["_outline"] = _outline(data, Team())
    elif (before := earlier.attributes.get("_outline")) is not None:  # older files have none
        rest["_outline"] = _outline(data, Team(), before)
    arch = settings.architecture("inducing", data.X.shape[1])
    return fitted_attributes(settings.alpha_sharing, arch, targets, fits) | rest
