"""``OptunaSampler``, inside real studies."""

import importlib
import pickle
import sys

import numpy as np
import optuna
import pytest
from numpy.testing import assert_array_equal
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from quick_campaigns import quick_gp
from scipy.spatial.distance import pdist

from skdgp import DeepGPRegressor
from skdgp.campaign import OptunaSampler
from skdgp.campaign._chooser import Chooser


def study_of(estimator=None, seed=0, **options):
    return optuna.create_study(sampler=OptunaSampler(estimator or quick_gp(), seed=seed), **options)


def bowl(trial):
    return (trial.suggest_float("a", 0, 1) - 0.3) ** 2 + trial.suggest_float("b", -1, 1) ** 2


def params(study):
    return [trial.params for trial in study.trials]


def test_one_changed_line_finds_the_optimum_with_warm_refits(monkeypatch):
    fitted, fit = [], DeepGPRegressor.fit
    monkeypatch.setattr(DeepGPRegressor, "fit", lambda *own: fitted.append(own[0]) or fit(*own))
    study = optuna.create_study(sampler=OptunaSampler(seed=0), direction="maximize")
    study.optimize(lambda trial: -bowl(trial), 14)
    assert study.best_value > -1e-3  # which one in fifty random searches reaches
    assert len(fitted) > len(set(map(id, fitted))) == 1
    assert fitted[0].warm_start


@pytest.mark.parametrize(
    ("distribution", "target"),
    [
        (FloatDistribution(1e-6, 1, log=True), 1e-5),
        (FloatDistribution(0.1, 2.0, step=0.1), 0.7),
        (IntDistribution(1, 10**6, log=True), 30),
        (IntDistribution(10, 100, step=5), 35),
        (IntDistribution(1, 3, log=True), 3),
    ],
)
def test_each_kind_of_number_is_searched_on_its_own_scale(distribution, target):
    study = study_of(quick_gp(4.0))
    for _ in range(13):
        trial = study.ask({"x": distribution})
        x = trial.params["x"]
        assert type(x) is type(distribution.low)
        assert distribution._contains(x)
        assert trial.relative_params.get("x", x) == x
        study.tell(trial, np.log(x / target) ** 2)
    assert study.best_params["x"] == pytest.approx(target, rel=0.05)


def test_a_small_space_is_tried_in_full_before_anything_is_repeated():
    choices = [None, "None", 1, True, 2.5, float("nan")]
    space = {"c": CategoricalDistribution(choices), "n": IntDistribution(0, 1)}
    space |= {"one": FloatDistribution(2, 2), "only": CategoricalDistribution(["x"])}
    study = study_of()
    for _ in range(12):
        study.tell(study.ask(space), 1.0)
    seen = [(space["c"].to_internal_repr(own["c"]), own["n"]) for own in params(study)]
    assert len(set(seen[:10])) == 10


def test_trials_without_a_value_are_failed_runs_in_all_of_hyperbands_brackets(monkeypatch):
    def objective(trial):
        trial.report(bowl(trial), 0)
        trial.should_prune()  # which sets up the brackets
        if isinstance(outcome := outcomes[trial.number], Exception):
            raise outcome
        return outcome

    outcomes = [1, ArithmeticError(), optuna.TrialPruned(), np.inf, -np.inf, np.nan, 2, 3]
    seen, choose = [], Chooser.choose
    monkeypatch.setattr(Chooser, "choose", lambda *own: seen.append(own[1]) or choose(*own))
    study = study_of(pruner=optuna.pruners.HyperbandPruner(1, 9))
    study.optimize(objective, 8, catch=ArithmeticError)
    assert_array_equal(seen[-1].column("value"), [1, *[np.nan] * 5, 2])
    assert_array_equal(seen[-1].rows, [[own["a"], own["b"]] for own in params(study)[:7]])


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="before Optuna 5")
def test_constraints_are_met():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        trial.set_constraint("value", 0.4 - x)
        if x > 0.9:
            trial.set_constraint("seldom", -1)
        return x

    study = study_of()
    study.optimize(objective, 13)
    assert 0.4 <= study.best_value < 0.405


def test_a_conditional_space_is_modelled_too():
    def objective(trial):
        if trial.suggest_categorical("kind", ["flat", "bowl"]) == "flat":
            return 0.5 + 0.1 * trial.suggest_float("u", 0, 1)
        return 4 * (trial.suggest_float("v", 0, 1) - 0.7) ** 2

    study = study_of()
    study.optimize(objective, 20)
    assert study.best_params == {"kind": "bowl", "v": pytest.approx(0.7, abs=0.01)}


def test_a_range_may_depend_on_another_parameter():
    study = study_of()
    study.optimize(lambda t: t.suggest_int("k", 0, t.suggest_int("n", 0, 20)), 13)
    assert all(own["k"] <= own["n"] for own in params(study))
    assert study.best_value == 0


def test_enqueued_trials_count_and_running_ones_are_kept_away_from():
    study = study_of(quick_gp(0.3))
    study.enqueue_trial({"a": 0.9})
    study.tell(study.ask(), state=optuna.trial.TrialState.FAIL)  # before any parameter
    study.enqueue_trial({"a": 0.9})
    study.enqueue_trial({"a": 0.25, "b": 0.1})
    study.optimize(bowl, 10)
    assert params(study)[1]["a"] == 0.9
    assert params(study)[2] == {"a": 0.25, "b": 0.1}
    trials = [study.ask() for _ in range(4)]
    a = [trial.suggest_float("a", 0, 1) for trial in trials]  # while b is not yet in the storage
    b = [trial.suggest_float("b", -1, 1) for trial in trials]
    assert pdist(np.transpose([a, b])).min() > 0.02


def test_threads():
    study = study_of()
    study.optimize(bowl, 18, n_jobs=3)
    assert len({own["a"] for own in params(study)}) == 18
    assert study.best_value < 0.01


def test_a_study_goes_on_alike_from_a_pickle_or_its_storage(tmp_path):
    def stored():
        file = optuna.storages.journal.JournalFileBackend(str(tmp_path / "study"))
        storage = optuna.storages.JournalStorage(file)
        return study_of(storage=storage, study_name="bowl", load_if_exists=True)

    stored().optimize(bowl, 11)
    (whole := study_of()).optimize(bowl, 11)
    studies = whole, pickle.loads(pickle.dumps(whole)), stored()
    for study in studies:
        study.optimize(bowl, 2)
    assert params(studies[0]) == params(studies[1]) == params(studies[2])


def test_seeds_and_a_sampler_that_serves_a_second_study():
    first, other, reseeded = study_of(), study_of(seed=1), study_of()
    second = optuna.create_study(sampler=first.sampler)
    reseeded.sampler.reseed_rng()
    for study in (first, second, other, reseeded):
        study.optimize(bowl, 11 if study in (first, second) else 3)
    assert params(first) == params(second)
    assert len({own["a"] for study in (first, other, reseeded) for own in params(study)[:3]}) == 9


def test_several_objectives_and_a_bad_estimator_are_refused():
    with pytest.raises(ValueError, match="one objective, and this study has 2"):
        study_of(directions=["minimize"] * 2).optimize(lambda trial: (bowl(trial), 1), 1)
    with pytest.raises(TypeError, match="return_std"):
        OptunaSampler(42)


def test_without_optuna_only_making_a_sampler_fails(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna.samplers", None)
    spec = importlib.util.find_spec("skdgp.campaign._optuna")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    with pytest.raises(ImportError, match="pip install optuna"):
        module.OptunaSampler()
