"""The order of work in one call of ``fit`` or ``partial_fit``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skdgp._engine import conditionings
from skdgp._engine.inducing.posterior import InducingPosterior
from skdgp._engine.inducing.streaming import Stream, continue_stream, stream_after_fit
from skdgp._engine.numerics.notices import warn
from skdgp._engine.training.checkpoint import Checkpoint
from skdgp._engine.training.team import Team
from skdgp._estimator import identity, planning
from skdgp._estimator.agreement import require_agreement, require_same_start
from skdgp._estimator.attributes import fitted_attributes, fitted_target
from skdgp._estimator.data import (
    Data,
    kept_runs,
    measured_units,
    with_repeats_averaged,
)
from skdgp._estimator.identity import Identity
from skdgp._estimator.seeds import seed_from
from skdgp._estimator.settings import Settings
from skdgp._estimator.structure import Wording
from skdgp._estimator.target import Target
from skdgp._estimator.validation import check_known_noise


class Earlier(NamedTuple):
    """What the last fit left for the next one to continue from."""

    targets: list[Target]
    lineage: Identity
    seed: int
    runs: tuple[np.ndarray, ...] | None  # X, y and alpha, if they were kept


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
    names: Sequence[str] | None,
) -> dict[str, Any]:
    """The attributes of the fitted estimator. ``given`` is X and y before they were checked."""
    require_agreement(settings, given, data, team)
    n_rows = sum(team.each(lambda: len(data.X)))
    conditioning, engine = planning.choose_conditioning(settings, n_rows)
    all_units = measured_units(settings, data, team)
    kept, lineage = kept_runs(settings, data), identity.lineage(settings, conditioning, data)
    warm = []
    if earlier and settings.warm_start and not identity.differences(earlier.lineage, lineage):
        warm = earlier.targets
    require_same_start(warm, team)
    seed, checkpoint = _seed_and_checkpoint(settings, data, warm, team)
    if settings.noise_level == 0 and conditioning != "inducing":
        data = with_repeats_averaged(data)

    targets, fits = [], []
    for j, (own, units) in enumerate(
        zip(settings.for_targets(len(all_units)), all_units, strict=True)
    ):
        previous = None
        if warm and warm[j].units.resembles(units):
            previous, units = warm[j].posterior, warm[j].units
        parts, problem = planning.problem(own, conditioning, data.runs(j, units), units, seed)
        problem = replace(problem, n_rows=n_rows, team=team, checkpoint=checkpoint, path=str(j))
        tell = Wording(units, names).tell if settings.verbose else lambda *_: None
        fits.append(conditionings.fit(problem, engine, previous, tell))
        targets.append(fitted_target(problem, parts, units, fits[-1]))
    if (
        settings.max_iter is not None
        and settings.tol is not None
        and not all(f.levelled for f in fits)
    ):
        warn(
            f"max_iter={settings.max_iter} ended training before the ELBO levelled off. Raise it, "
            "or leave it at None.",
            ConvergenceWarning,
        )
    rest = {"conditioning_": conditioning, "_runs": kept, "_lineage": lineage, "_seed": seed}
    return fitted_attributes(settings.alpha_sharing, problem.arch, targets, fits) | rest


def _stream_so_far(earlier: Earlier, j: int) -> Stream:
    """Where target j's stream stands. The runs of a ``fit`` count as its beginning."""
    target = earlier.targets[j]
    if target.stream is not None:
        return target.stream
    runs = None
    if earlier.runs is not None:
        X, y, alpha = earlier.runs
        runs = Data(X, y, check_known_noise(alpha, len(X))).runs(j, target.units)
    return stream_after_fit(runs, target.n_rows, earlier.seed)


def partial_fit(
    settings: Settings, data: Data, earlier: Earlier | None, n_total: int | None
) -> dict[str, Any]:
    """The attributes of the estimator after one more chunk."""
    if settings.distributed or settings.checkpoint is not None:
        raise ValueError(
            "partial_fit works in one process and writes no checkpoints. Leave distributed and "
            "checkpoint unset, and pickle the model between chunks to keep its progress."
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
    all_units = (
        [t.units for t in earlier.targets]
        if earlier
        else measured_units(settings, data, Team(), complete=False)
    )

    targets, fits = [], []
    for j, (own, units) in enumerate(
        zip(settings.for_targets(len(all_units)), all_units, strict=True)
    ):
        previous = earlier.targets[j].posterior if earlier else None
        assert previous is None or isinstance(previous, InducingPosterior)  # by the lineage
        stream = _stream_so_far(earlier, j) if earlier else {"seen": 0}
        parts, problem = planning.problem(own, "inducing", data.runs(j, units), units, seed)
        result, stream = continue_stream(problem, previous, stream, n_total)
        target = fitted_target(problem, parts, units, result)
        targets.append(replace(target, stream=stream, n_rows=n_total or stream["seen"]))
        fits.append(result)
    rest = {"conditioning_": "inducing", "_runs": None, "_lineage": lineage, "_seed": seed}
    return fitted_attributes(settings.alpha_sharing, problem.arch, targets, fits) | rest
