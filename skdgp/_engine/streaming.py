"""Training ``"inducing"`` on runs that arrive in chunks.

A bounded random sample of the earlier runs is replayed beside each chunk. Without it the model
would follow whichever chunk came last.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .inducing import InducingPosterior
from .inducing_training import (
    default_steps,
    first_params,
    objective_for,
    schedule_for,
    with_room_for_misfit,
)
from .posterior import Fit, Posterior
from .problem import Problem, Runs
from .randomness import generator, subset
from .training import Trainer

REPLAY_ROWS = 50_000
LEAST_STEPS = 20  # for a chunk beyond the announced total
OPEN_END = 1.15  # with no total in sight, the schedule's end stays this far ahead

Stream = dict[str, Any]  # plain arrays and numbers: "seen", "replay", "trainer"


def stream_after_fit(runs: Runs | None, n_rows: int, seed: int) -> Stream:
    """The state of a stream that begins with a finished fit, whose runs may be gone."""
    if runs is None:
        return {"seen": n_rows}
    rows = subset(generator(seed, "replay"), len(runs), REPLAY_ROWS)
    return {"seen": n_rows, "replay": runs.arrays(rows)}


def _refreshed(problem: Problem, stream: Stream) -> list[np.ndarray]:
    """A uniform sample of all rows so far, from that of the earlier rows and the chunk."""
    seen, n_new = stream["seen"], len(problem.runs)
    rng = problem.rng("replay", seen)
    from_new = round(min(REPLAY_ROWS, seen + n_new) * n_new / (seen + n_new))
    new = problem.runs.arrays(subset(rng, n_new, from_new))
    if "replay" not in stream:
        return new
    kept = subset(rng, len(stream["replay"][0]), REPLAY_ROWS - from_new)
    return [np.concatenate([a[kept], b]) for a, b in zip(stream["replay"], new, strict=True)]


def continue_stream(
    problem: Problem, previous: Posterior | None, stream: Stream, n_total: int | None
) -> tuple[Fit, Stream]:
    """Take this chunk's share of the steps."""
    n_new = len(problem.runs)
    seen, replay = stream["seen"] + n_new, _refreshed(problem, stream)
    if "replay" in stream:
        columns = zip(stream["replay"], problem.runs.arrays(), strict=True)
        problem = replace(problem, runs=Runs(*(np.concatenate(pair) for pair in columns)))
    problem = with_room_for_misfit(replace(problem, n_rows=n_total or seen))
    planned = problem.settings.max_iter or default_steps(problem.n_rows)
    done = len(stream["trainer"]["history"]) - 1 if "trainer" in stream else 0
    if n_total is not None and seen <= n_total:
        until = max(done + 1, planned * seen // n_total)
        end = max(planned, until)
    else:
        until = done + min(planned, max(LEAST_STEPS, planned * n_new // problem.n_rows))
        end = math.ceil(OPEN_END * until)
    params = previous.network.params if previous else first_params(problem)
    schedule = replace(schedule_for(problem, params, end), tol=None)
    trainer = Trainer(problem, "stream", params, objective_for(problem, params), schedule)
    if "trainer" in stream:
        trainer.resume(stream["trainer"])
    trainer.run(until)
    fit = InducingPosterior.finish(problem, trainer.params, trainer.history, trainer.score, True)
    return fit, {"seen": seen, "replay": replay, "trainer": trainer.state.arrays()}
