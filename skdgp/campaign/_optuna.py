"""A campaign's choices, as a sampler for Optuna."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from skdgp._estimator.seeds import seed_from
from skdgp.campaign._chooser import Chooser
from skdgp.campaign._estimators import check_emulator
from skdgp.campaign._goals import Maximize, Minimize
from skdgp.campaign._parameters import Parameter
from skdgp.campaign._runs import Record, Runs, outputs_of
from skdgp.campaign._space import Space

if TYPE_CHECKING:
    from optuna import Study
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler
    from optuna.trial import FrozenTrial
else:
    try:
        from optuna.samplers import BaseSampler
    except ImportError:
        BaseSampler = object


class OptunaSampler(BaseSampler):
    """A sampler for an Optuna study of one objective, which chooses as a :class:`Campaign` does.

    It steers round trials that failed, were pruned or gave an infinite value, and keeps away from
    those that are running. It meets the constraints of ``trial.set_constraint``. One emulator takes
    all the parameters, so in a conditional space it learns where each has no effect.

    Parameters
    ----------
    estimator : regressor, default=None
        As in :class:`Campaign`. It gets the logarithm of a log-scaled parameter, and the position
        of a step or a choice.
    seed : int, default=None
        The same number gives the same trials, if they are made one at a time.

    Examples
    --------
    >>> import optuna
    >>> from skdgp.campaign import OptunaSampler
    >>> study = optuna.create_study(sampler=OptunaSampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -1, 2) - 0.5) ** 2, n_trials=11)
    >>> round(study.best_params["x"], 2)
    0.5
    """

    def __init__(self, estimator: Any = None, *, seed: int | None = None) -> None:
        if object in OptunaSampler.__bases__:
            raise ImportError(
                "OptunaSampler needs Optuna: run `pip install optuna`, or install skdgp with its "
                "`optuna` extra."
            )
        check_emulator(estimator)
        self._estimator = estimator
        self._seed = seed_from(np.random.RandomState() if seed is None else seed)
        self._lock = threading.Lock()
        self._proposals: dict[tuple[str, int], dict[str, Any]] = {}  # by study and trial
        self._chooser: Chooser | None = None
        self._history: list[Any] = []  # what the chooser was made for, and the runs it has seen

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        """Take a fresh seed, as Optuna asks of a sampler that works in parallel."""
        self._seed = seed_from(np.random.RandomState())

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """Every parameter of the study that can vary, with its latest distribution."""
        found = {name: own for t in _trials(study) for name, own in t.distributions.items()}
        return {name: found[name] for name in sorted(found) if not found[name].single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Choose those parameters together."""
        _check_objectives(study)
        if not search_space:
            return {}
        parameters = [Parameter(name, own) for name, own in search_space.items()]
        space = Space({own.name: own.prior for own in parameters})
        with self._lock:
            ended, pending = [], []
            for other in _trials(study):
                values = self._proposals.get((study.study_name, other.number), {}) | other.params
                if values and other.number != trial.number:
                    row = np.array([own.number_in(values, other.number) for own in parameters])
                    if other.state.is_finished():
                        ended.append((other, row + 0.0))
                    else:
                        pending.append(row + 0.0)
            ended.sort(key=lambda own: (str(own[0].datetime_complete), own[0].number))
            records, limits = _records(ended)
            kind = Maximize if study.direction.name == "MAXIMIZE" else Minimize
            goal = kind("value", subject_to=limits)
            history = [
                study.study_name,
                search_space,
                goal,
                *(own.row.tobytes() for own in records),
            ]
            if self._chooser is None or history[: len(self._history)] != self._history:
                self._chooser = Chooser(space, goal, self._estimator, self._seed)
            self._history, self._chooser.seed = history, self._seed
            chosen: Any = self._chooser.choose(Runs(space, records), pending, [])
            if chosen is None:  # every setting has been tried, and Optuna still wants one
                chosen = [own.drawn(trial.number, self._seed) for own in parameters]
            found = {own.name: own.value(x) for own, x in zip(parameters, chosen, strict=True)}
            self._proposals[study.study_name, trial.number] = found
        return dict(found)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """Draw a parameter at random, when it is new or its range has changed."""
        _check_objectives(study)
        own = Parameter(param_name, param_distribution)
        return own.value(own.drawn(trial.number, self._seed))


def _check_objectives(study: Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            f"OptunaSampler takes one objective, and this study has {len(study.directions)}. "
            "Make the others constraints, or use a sampler for multi-objective studies."
        )


def _trials(study: Study) -> list[FrozenTrial]:
    """All of them. Under Hyperband, ``get_trials`` would give one bracket's."""
    return study._get_trials(deepcopy=False)


def _records(ended: list[tuple[FrozenTrial, Any]]) -> tuple[list[Record], dict[str, Any]]:
    """With the constraints' limits. One that a trial did not set counts as met, as in Optuna."""
    complete = {t.number: t for t, _ in ended if t.state.name == "COMPLETE"}
    outputs = {number: {"value": t.value} for number, t in complete.items()}
    given = {number: getattr(t, "constraints", {}) for number, t in complete.items()}  # Optuna 5
    limits = {}
    for key in sorted({key for own in given.values() for key in own}):
        values = np.array([own.get(key, -np.inf) for own in given.values()])
        met = values[np.isfinite(values) & (values <= 0)]
        values[values == -np.inf] = np.median(met) if len(met) else 0.0
        limits[name := f"constraint {key}"] = None, 0.0
        for own, value in zip(outputs.values(), values, strict=True):
            own[name] = value
    return [Record(row, outputs_of(outputs.get(t.number))) for t, row in ended], limits
