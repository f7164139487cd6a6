"""Whole campaigns on simulators whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp.campaign import Campaign, Match, Maximize, Minimize, Threshold
from skdgp.inverse import implausibility

SQUARE = {"a": (0, 1), "b": (0, 1)}
ROWS = pd.DataFrame(np.random.default_rng(0).random((2000, 2)), columns=["a", "b"])
TIMES = np.linspace(0.2, 1, 6)


def quick(length=0.5):
    return GaussianProcessRegressor(RBF(length), optimizer=None, normalize_y=True, alpha=1e-8)


def bowl(x):
    return (x["a"] - 0.3) ** 2 + (x["b"] - 0.6) ** 2


def curve(x):
    return np.multiply.outer(x["a"], TIMES) + np.multiply.outer(x["b"] ** 2, 1 - TIMES)


def test_a_minimum_of_a_log_scaled_a_whole_and_a_categorical_input():
    def simulator(x):
        return np.log10(x["rate"] / 1e-4) ** 2 + (x["n"] - 7) ** 2 / 9 + (x["kind"] == "slow")

    space = {"rate": stats.loguniform(1e-7, 1), "n": range(1, 13), "kind": ["slow", "fast"]}
    campaign = Campaign(space, Minimize(), random_state=0).run(simulator, 15)
    inputs, output = campaign.best
    assert inputs == {"rate": pytest.approx(1e-4, rel=0.3), "n": 7, "kind": "fast"}
    assert output == campaign.y.min() == simulator(inputs)
    assert pdist(np.log(campaign.X[["rate", "n"]])).min() > 1e-5


def test_the_model_takes_a_log_scaled_input_in_its_own_units():
    def simulator(x):
        return np.log10(x["rate"] / 1e-4) ** 2 + (x["n"] - 7) ** 2 / 9 + (x["kind"] == "slow")

    space = {"rate": stats.loguniform(1e-7, 1), "n": range(1, 13), "kind": ["slow", "fast"]}
    campaign = Campaign(space, random_state=1)
    design, others = (pd.DataFrame(campaign.ask(n)) for n in (20, 50))
    campaign.tell(design, simulator(design))
    assert campaign.model.score(others, simulator(others)) > 0.99


def test_a_maximum_on_the_limit_of_another_output():
    def simulator(x):
        return {"gain": x["a"] + 2 * x["b"], "load": x["a"] ** 2 + x["b"] ** 2, "idle": 1}

    goal = Maximize("gain", subject_to={"load": (None, 0.5)})
    campaign = Campaign(SQUARE, goal, random_state=0).run(simulator, 16)
    assert campaign.best.outputs["gain"] == pytest.approx(2.5**0.5, abs=2e-3)
    assert campaign.best.outputs["load"] <= 0.5
    assert campaign.model.predict(ROWS[:4]).shape == (4, 3)


def test_it_first_seeks_a_run_that_meets_the_limits():
    goal = Minimize("cost", subject_to={"miss": (None, 0.001)})
    campaign = Campaign(SQUARE, goal, estimator=quick(), random_state=0)
    assert campaign.run(lambda x: {"cost": x["a"], "miss": bowl(x)}, 10).best is None
    best = campaign.run(lambda x: {"cost": x["a"], "miss": bowl(x)}, 20).best
    assert best.outputs["cost"] == pytest.approx(0.3 - 0.001**0.5, abs=0.005)


def test_it_steers_round_crashes():
    def simulator(x):
        return np.nan if x["a"] > 0.6 else (x["a"] - 0.55) ** 2 - x["b"]

    campaign = Campaign(SQUARE, estimator=quick(0.3), random_state=0).run(simulator, 26)
    assert np.isnan(campaign.y[:10]).sum() >= 3
    assert np.isnan(campaign.y[10:]).mean() <= 0.25  # against 0.4 of the space
    assert np.isfinite(campaign.model.predict(ROWS)).all()


def test_a_slope_does_not_lure_it_deep_into_a_region_that_crashes():
    campaign = Campaign({"x": (0, 1)}, Maximize(), estimator=quick(1.0), random_state=0)
    campaign.run(lambda inputs: inputs["x"] if inputs["x"] < 0.6 else None, 15)
    assert campaign.X["x"][9:].max() < 0.7
    assert campaign.best.outputs > 0.59


def test_the_default_model_knows_where_runs_fail():
    campaign = Campaign(SQUARE, random_state=0)
    campaign.tell(ROWS[:30], ROWS["b"].where(ROWS["a"] < 0.6)[:30])
    chances = campaign.model.predict_failure(pd.DataFrame({"a": [0.1, 0.9], "b": 0.5}))
    assert chances[0] < 0.2 < 0.8 < chances[1]


def test_the_best_of_noisy_runs_is_not_the_luckiest():
    x = np.linspace(0, 1, 41)
    y = 3 * (x - 0.3) ** 2 + 0.1 * (-1) ** np.arange(41)
    y[24] = -0.12  # at 0.6
    kernel = ConstantKernel(1.0) * RBF(0.5) + WhiteKernel(0.02)
    estimator = GaussianProcessRegressor(kernel, optimizer=None)
    campaign = Campaign({"x": (0, 1)}, Minimize(), estimator=estimator)
    campaign.tell(x[:, None], y)
    assert campaign.best.inputs["x"] == pytest.approx(0.3, abs=0.06)


def test_a_threshold_in_the_tail():
    def simulator(x):
        return 3 - x["a"] - 0.2 * x["b"] ** 2

    campaign = Campaign(dict.fromkeys("ab", stats.norm()), Threshold(0), random_state=0)
    model = campaign.run(simulator, 16).model
    Z = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 2)), columns=["a", "b"])
    fails = simulator(Z) < 0
    assert np.sum((model.predict(Z) < 0) != fails) < 0.05 * fails.sum()
    assert np.median(abs(campaign.y[10:])) < 0.1


def test_accuracy_beats_as_many_runs_of_its_first_design():
    def simulator(x):
        return np.sin(6 * x["a"]) * np.cos(4 * x["b"])

    chosen, plain = (Campaign(SQUARE, estimator=quick(0.35), random_state=0) for _ in range(2))
    plain.tell(design := plain.ask(40), [simulator(x) for x in design])
    chosen.run(simulator, 40)
    errors = [np.std(own.model.predict(ROWS) - simulator(ROWS)) for own in (chosen, plain)]
    assert errors[0] < 0.7 * errors[1]
    assert chosen.best is None


@pytest.mark.parametrize("kind", ["number", "named", "field"])
def test_matching_keeps_the_truth_and_runs_near_it(kind):
    simulator = {
        "number": bowl,
        "named": lambda x: {"p": x["a"] + x["b"], "q": bowl(x), "unmeasured": x["a"]},
        "field": curve,
    }[kind]
    truth = {"a": 0.7, "b": 0.4}
    observed = simulator(truth)
    if kind == "named":
        del observed["unmeasured"]
    campaign = Campaign(SQUARE, Match(observed, 0.01), estimator=quick(1.0), random_state=0)
    model = campaign.run(simulator, 16).model
    if kind == "named":
        observed = [*observed.values(), np.nan]
    assert implausibility(model, pd.DataFrame([truth]), observed, 0.01) < 3
    assert np.mean(implausibility(model, ROWS, observed, 0.01) < 3) < 0.15
    misses = np.nanmax(abs(np.asarray(campaign.y) - observed).reshape(16, -1), axis=1)
    assert np.median(misses[10:]) < 0.05 < np.median(misses[:10])


def test_an_accurate_field_with_the_default_estimator():
    campaign = Campaign(SQUARE, random_state=0).run(lambda x: curve(x).reshape(2, 3), 11)
    assert isinstance(campaign.model, FieldRegressor)
    truth = curve({name: ROWS[name].to_numpy() for name in "ab"}).reshape(-1, 2, 3)
    assert np.std(campaign.model.predict(ROWS) - truth) < 0.01


@pytest.mark.parametrize("goal", [None, Minimize(), Threshold(0.1), Match(0.1, 0.01)], ids=repr)
def test_batches_and_pending_runs_spread_out(goal):
    campaign = Campaign(SQUARE, goal, estimator=quick(0.3), random_state=0).run(bowl, 12)
    batch = pd.DataFrame(campaign.ask(3) + campaign.ask() + campaign.ask())
    assert pdist(batch).min() >= 0.05


@pytest.mark.parametrize("goal", [None, Minimize(), Threshold(3), Match(3, 0.1)], ids=repr)
def test_no_exact_run_is_repeated(goal):
    space = {"a": range(4), "b": stats.randint(0, 4)}
    campaign = Campaign(space, goal, estimator=quick(2), random_state=0)
    with pytest.warns(UserWarning, match="every setting"):
        campaign.run(bowl, 20)
    assert len(campaign.X) == len(campaign.X.drop_duplicates()) == 16


def test_a_simulator_that_has_shown_its_noise_is_run_again():
    rng = np.random.default_rng(0)
    campaign = Campaign({"n": range(3)}, Minimize(), random_state=0)
    campaign.tell([{"n": 0}] * 2, [0.1, -0.1])
    campaign.run(lambda x: x["n"] + rng.normal(0, 0.1), 12)
    assert len(campaign.y) == 12
    assert campaign.best.inputs == {"n": 0}


def test_rounded_runs_are_not_asked_for_again():
    campaign = Campaign(SQUARE, random_state=0)
    for _ in range(5):
        campaign.tell({name: round(x, 4) for name, x in campaign.ask()[0].items()}, 1.0)
    assert pdist(campaign.X).min() > 0.05


@pytest.mark.parametrize("goal", [None, Minimize(), Threshold(0), Match(0, 1)], ids=repr)
def test_a_constant_output_leaves_the_runs_spread_out(goal):
    campaign = Campaign(SQUARE, goal, random_state=0).run(lambda x: 2.0, 13)
    assert pdist(campaign.X).min() > 0.02


def started(simulator, goal=None, space=SQUARE, n=10, **options):
    """With its first design told."""
    campaign = Campaign(space, goal, random_state=0, **options)
    campaign.tell(design := campaign.ask(n), [simulator(x) for x in design])
    return campaign


def test_a_run_told_from_outside_the_space_is_not_the_one_to_beat():
    campaign = started(bowl, Minimize(), estimator=quick())
    campaign.tell({"a": -3, "b": 0.5}, -1)
    assert campaign.run(bowl, 16).best.inputs == pytest.approx({"a": 0.3, "b": 0.6}, abs=0.01)


@pytest.mark.parametrize(
    ("given", "end", "beyond"),
    [
        ((0, np.pi), 3.1416, 3.2),
        (stats.uniform(), 0, -0.01),
        (stats.loguniform(1e-9, 1), 1e-9, 0),
        (range(1, 9), 8, 9),
    ],
)
def test_the_best_run_may_be_at_an_end_of_the_space_but_not_beyond(given, end, beyond):
    campaign = Campaign({"x": given}, Maximize())
    campaign.tell([end, beyond], [1, 2])
    assert campaign.best.inputs == {"x": end}


def test_a_zero_may_be_told_of_a_log_scaled_input_between_fits():
    campaign = started(bowl, space=SQUARE | {"a": stats.loguniform(1e-3, 1)}, n=12)
    campaign.ask()
    campaign.tell({"a": 0, "b": 0.6}, 0.09)
    assert campaign.ask()[0]["a"] >= 1e-3


def test_more_levels_than_runs_are_no_cause_for_a_warning():
    campaign = started(bowl, Minimize(), SQUARE | {"b": list(range(16))})
    assert campaign.ask()[0]["b"] not in set(campaign.X["b"])


@pytest.mark.parametrize(("kind", "unit"), [("threshold", 1e-290), ("match", 1e290)])
def test_outputs_of_any_size(kind, unit):
    goal = Threshold(0.1 * unit) if kind == "threshold" else Match(0.1 * unit, 0.001 * unit)
    batch = pd.DataFrame(started(lambda x: bowl(x) * unit, goal).ask(2))
    assert abs(bowl(batch) - 0.1).max() < 0.01
    assert pdist(batch).min() > 0.05


def test_an_output_that_no_run_gives_is_left_out():
    campaign = started(lambda x: {"q": np.nan, "p": bowl(x)}, estimator=quick())
    assert campaign.ask() == started(bowl, estimator=quick()).ask()
    with pytest.warns(UserWarning, match="leaves out the outputs 'q'"):
        assert campaign.model.score(ROWS, bowl(ROWS)) > 0.9
    assert list(campaign.y) == ["q", "p"]


def test_the_best_match_of_fields_with_gaps():
    gap = np.nan
    campaign = Campaign({"x": (0, 1)}, Match([0, 0, 0, gap], 1))
    campaign.tell([0.1, 0.2, 0.3], [[3, gap, 1, 0], [gap, 2, 2, 9], [0, gap, gap, 0]])
    assert campaign.best.inputs == {"x": 0.2}


def test_a_frame_is_matched_as_a_field():
    def simulator(x):
        return pd.DataFrame(curve(x).reshape(3, 2), columns=["u", "v"])

    observed = simulator({"a": 0.7, "b": 0.4})
    campaign = started(simulator, Match(observed, 0.01 * observed), estimator=quick(1.0))
    assert campaign.ask()[0] == pytest.approx({"a": 0.7, "b": 0.4}, abs=0.05)


def test_a_field_regressor_serves_a_batch_for_one_number():
    batch = pd.DataFrame(started(bowl, Minimize(), estimator=FieldRegressor(quick())).ask(2))
    assert bowl(batch).min() < 0.01
    assert pdist(batch).min() >= 0.05


class Brittle(GaussianProcessRegressor):
    def fit(self, X, y):
        if len(y) in (10, 13):
            raise np.linalg.LinAlgError("not today")
        return super().fit(X, y)


def test_a_fit_that_fails_does_not_end_the_campaign():
    campaign = Campaign(SQUARE, Minimize(), estimator=Brittle(**quick().get_params(deep=False)))
    with pytest.warns(UserWarning, match="could not fit 10 runs.*not today"):
        campaign.run(bowl, 18)
    assert campaign.best.outputs < 1e-3


def test_the_estimator_gets_names_and_units_and_is_left_as_it_was():
    estimator = DeepGPRegressor(periodic_features={"angle": 360}, n_layers=1)
    campaign = Campaign({"angle": (0, 360)}, Maximize(), estimator=estimator, random_state=0)
    campaign.run(lambda x: np.cos(np.radians(x["angle"] - 100)), 11)
    assert campaign.best.inputs["angle"] == pytest.approx(100, abs=1)
    assert not hasattr(estimator, "n_features_in_")
    assert not estimator.warm_start


def test_a_pipeline_serves_and_the_seed_repeats():
    def runs(seed):
        estimator = make_pipeline(StandardScaler(), quick(2))
        return Campaign(SQUARE, Minimize(), estimator=estimator, random_state=seed).run(bowl, 14)

    assert runs(0).X.equals(runs(0).X)
    assert not runs(0).X.equals(runs(1).X)
    assert runs(0).best.outputs < 1e-3


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Campaign(SQUARE, Minimize), "such as Minimize"),
        (lambda: Campaign(SQUARE, "min"), "such as Minimize"),
        (lambda: Campaign(SQUARE, estimator=RandomForestRegressor()), "return_std"),
        (lambda: Minimize(0), "name of an output"),
        (lambda: Minimize(subject_to={"load": (0, 1)}), "With subject_to"),
        (lambda: Minimize("cost", subject_to={"load": 1}), "limits of 'load'"),
        (lambda: Minimize("cost", subject_to={"load": (1, 0)}), "low < high"),
        (lambda: Minimize("cost", subject_to={"load": (np.nan, 0)}), "limits of 'load'"),
        (lambda: Minimize("cost", subject_to=["load"]), "must be a dict"),
        (lambda: Threshold(np.nan), "finite number"),
        (lambda: Threshold("stress"), "finite number"),
        (lambda: Match(np.nan, 1), "nothing was measured"),
        (lambda: Match([1, 2], [1, 2, 3]), "does not broadcast"),
        (lambda: Match(1, -1), "not negative"),
        (lambda: Match({"p": 1, "q": 2}, {"p": 1}), "noise_std"),
    ],
)
def test_a_bad_goal_or_estimator_is_refused(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()


@pytest.mark.parametrize(
    ("goal", "outputs", "cause"),
    [
        (Minimize(), {"p": 1, "q": 2}, "Name one"),
        (Minimize("cost"), {"Cost": 1}, "needs the output 'cost'"),
        (Minimize("cost", subject_to={"load": (0, 1)}), 1.0, "needs a dict"),
        (Threshold(0), [1.0, 2.0], "array of shape"),
        (Match([1, 2, 3], 1), [1.0, 2.0], r"observed is an array of shape \(3,\)"),
    ],
)
def test_outputs_that_the_goal_cannot_use_are_refused(goal, outputs, cause):
    with pytest.raises(ValueError, match=cause):
        Campaign(SQUARE, goal).tell({"a": 0, "b": 0}, outputs)
