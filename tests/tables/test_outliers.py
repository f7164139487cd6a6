"""Wild runs are discounted and named. Surprising true ones are kept."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.gaussian_process.kernels import RBF
from small_models import each_conditioning, quick
from table_runs import design, error, fidelities, materials, wave

from skdgp import DeepGPRegressor

NEW = design(300, seed=1)


def spoilt(y, rows, change):
    y = y.copy()
    y[rows] = change(y[rows])
    return y


def screened(X, y):
    """A fit that is all but screening."""
    return quick("inducing", n_layers=1, max_iter=1).fit(X, y)


FAULTS = {
    "-999": lambda y: -999,
    "1e30": lambda y: 1e30,
    "largest": lambda y: np.finfo(float).max,
    "decimal point": lambda y: 10 * y,
    "wild": lambda y: y + np.array([6, -5, 8])[: len(y)],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_outliers_cost_no_accuracy_and_get_one_warning(fault):
    X = design(50)
    with pytest.warns(UserWarning, match=r"3 outliers, in rows 4 \(y = .*, 17 .*, 30 ") as caught:
        model = DeepGPRegressor(random_state=0).fit(
            X, spoilt(3 + wave(X), [4, 17, 30], FAULTS[fault])
        )
    assert len(caught) == 1
    assert_array_equal(pickle.loads(pickle.dumps(model)).outliers_, [4, 17, 30])
    assert error(model, NEW, 3 + wave(NEW)) < 0.01


@pytest.mark.parametrize("n", [20, 400, 60_000])
@pytest.mark.parametrize("fault", ["-999", "decimal point"])
def test_they_are_found_at_every_size_and_under_noise(n, fault):
    X = design(n)
    y = 3 + wave(X) + np.random.default_rng(0).normal(0, 0.05, n)
    with pytest.warns(UserWarning, match="outliers"):
        assert_array_equal(screened(X, spoilt(y, [3, n - 2], FAULTS[fault])).outliers_, [3, n - 2])


def test_fill_values_are_found_in_a_cluster_and_among_a_handful():
    for X in (design(80), design(6)):
        with pytest.warns(UserWarning, match="make it NaN and set failed_runs='model'"):
            model = screened(X, np.where(X[:, 0] > 0.67, -999, wave(X)))
        assert_array_equal(model.outliers_, np.flatnonzero(X[:, 0] > 0.67))


TRUTHS = {
    "peak": lambda X, _: wave(X) + 8 * np.exp(-((X - 0.5) ** 2).sum(1) / 0.006),
    "cliff": lambda X, _: wave(X) + 30 * (X[:, 0] > 0.92),
    "plateau": lambda X, _: np.maximum(X.sum(1) - 1.6, 0),
    "heavy tail": lambda X, rng: wave(X) + 0.1 * rng.standard_t(3, len(X)),
    "chance zeros": lambda X, rng: rng.normal(5 + wave(X), 0.05) * (rng.random(len(X)) > 0.03),
    "rare mode": lambda X, rng: rng.normal(wave(X), 0.05) + 4 * (rng.random(len(X)) < 0.05),
    "decades": lambda X, _: 10 ** (12 * X[:, 0] + wave(X)),
    "counts": lambda X, _: np.round(1000 * X[:, 0]).clip(max=999),
}


@pytest.mark.parametrize("truth", TRUTHS)
@pytest.mark.parametrize("n", [120, 1500])
def test_true_surprises_are_kept(truth, n):
    X = design(n)
    assert not screened(X, TRUTHS[truth](X, np.random.default_rng(0))).outliers_.size


@each_conditioning
def test_they_combine_with_levels_failures_and_targets(conditioning):
    X, y = materials(70)
    Y = np.column_stack([spoilt(y, [9], FAULTS["wild"]), spoilt(y, [20], FAULTS["-999"])])
    Y[3] = np.nan
    with pytest.warns(UserWarning, match=r"9 \(y\[0\] = .* 20 \(y\[1\] = -999\)"):
        model = quick(conditioning, failed_runs="model", max_iter=40).fit(X, Y)
    assert_array_equal(model.outliers_, [9, 20])
    assert np.abs(model.predict(X) - y[:, None]).max() < 1.5


def test_each_chunk_of_a_stream_is_screened():
    model, X = quick("inducing").partial_fit(NEW, wave(NEW)), design(100)
    with pytest.warns(UserWarning, match="an outlier, in row 7"):
        model.partial_fit(X, spoilt(wave(X), [7], FAULTS["1e30"]))
    assert np.abs(model.predict(X)).max() < 3


@pytest.mark.parametrize(
    ("n", "rows", "value"),
    [(50, range(50), -999), (1, [0], -999), (3, [1], 1e30), (10, [4], 5000), (1, [0], 40)],
)
def test_a_chunk_is_judged_beside_the_earlier_ones(n, rows, value):
    model, X = quick("inducing").partial_fit(NEW, wave(NEW)), design(n)
    with pytest.warns(UserWarning, match="discounted"):
        model.partial_fit(X, spoilt(wave(X), list(rows), lambda y: value))
    assert_array_equal(model.outliers_, rows)
    assert np.abs(model.predict(NEW)).max() < 3


@pytest.mark.parametrize("begin", ["fit", "partial_fit"])
def test_a_chunk_with_levels_is_judged_beside_the_earlier_ones(begin):
    offsets = {"steel": 0.0, "brass": 30.0, "glass": -20.0}
    model, (X, y) = (
        getattr(quick("inducing"), begin)(*materials(200, 1, offsets)),
        materials(6, 2, offsets),
    )
    with pytest.warns(UserWarning, match="an outlier, in row 0"):
        model.partial_fit(X, spoilt(y, [0], lambda y: 300))


@pytest.mark.parametrize("truth", ["cliff", "decades", "peak"])
def test_a_stream_that_moves_on_to_other_ground_keeps_its_runs(truth):
    X = design(600)
    X, model = X[X[:, 0].argsort()], quick("inducing", n_layers=1, max_iter=1)
    for rows in np.split(np.arange(600), [250, 300, 540, 560, 570]):
        assert not model.partial_fit(X[rows], TRUTHS[truth](X[rows], None)).outliers_.size


@pytest.mark.parametrize(
    "truth",
    [
        lambda X: np.round(1000 + 500 * wave(X)),
        lambda X: np.exp(12 * X[:, 0] + X[:, 1]),
        lambda X: np.round(400 * wave(X)),
    ],
    ids=["whole", "decades", "either sign"],
)
def test_a_fill_value_shows_by_its_sign_or_by_repeating(truth):
    X = design(60)
    with pytest.warns(UserWarning, match="fill value"):
        model = screened(X, np.where(X[:, 1] > 0.8, -999, truth(X)))
    assert_array_equal(model.outliers_, np.flatnonzero(X[:, 1] > 0.8))


@pytest.mark.parametrize("size", [1, 10])
def test_a_sorted_stream_may_cross_a_cliff_in_an_input_that_was_idle(size):
    X = design(150)
    X = X[X[:, 0].argsort()]
    y, model = X[:, 1] + 10 * (X[:, 0] > 0.7), quick("inducing", n_layers=1, max_iter=1)
    for rows in np.split(np.arange(120), range(100, 120, size)):
        assert not model.partial_fit(X[rows], y[rows]).outliers_.size
    assert not screened(X[:112], y[:112]).outliers_.size


@pytest.mark.parametrize("noise", [None, [np.nan] * 2])
def test_a_chunk_with_levels_may_be_discounted_whole(noise):
    X, y = materials(60)
    model = quick("inducing").partial_fit(X, y)
    with pytest.warns(UserWarning, match="2 outliers"):
        model.partial_fit(X[:2], [-999, -999], noise_variance=noise)
    assert np.abs(model.predict(X, return_std=True)).max() < 4


def test_a_huge_value_is_found_among_three_runs():
    with pytest.warns(UserWarning, match="in row 2"):
        screened(design(3), [1, 2, 1e30])


@pytest.mark.parametrize("size", [4, 10])
def test_a_gross_error_is_found_in_a_small_level(size):
    X, y = materials(12 * size, offsets={f"m{i}": i / 6 for i in range(12)})
    with pytest.warns(UserWarning, match="an outlier, in row 7"):
        screened(X, spoilt(3 + y, [7], lambda y: 1000 * y))


@pytest.mark.parametrize(("n_dear", "unit"), [(3, 1e8), (1, 1e8), (3, 100), (7, 100)])
def test_a_small_level_in_other_units_is_kept(n_dear, unit):
    X, y = fidelities(n_dear)
    assert not screened(X, np.where(X.mesh == "fine", unit * (y + 3), y)).outliers_.size


def test_a_warm_refit_looks_for_outliers_if_the_last_fit_did_not():
    X = design(40)
    y = spoilt(wave(X), [4], FAULTS["-999"])
    model = quick(outliers="keep", warm_start=True).fit(X, y)
    with pytest.warns(UserWarning, match="in row 4"):
        model.set_params(outliers="auto").fit(X, y)
    assert error(model, NEW, wave(NEW)) < 0.1


@pytest.mark.parametrize("beside", [-999, np.nan])
def test_the_noise_beside_a_fill_value_may_be_anything(beside):
    X = design(30)
    y, noise = spoilt(wave(X), [4], FAULTS["-999"]), np.where(np.arange(30) == 4, beside, 1e-4)
    with pytest.warns(UserWarning, match="in row 4"):
        assert error(quick().fit(X, y, noise), NEW, wave(NEW)) < 0.1
    for model, outputs in (quick(outliers="keep"), y), (quick(), wave(X)):
        with pytest.raises(ValueError, match="in row 4 it is"):
            model.fit(X, outputs, noise)


def test_known_noise_excuses_a_run():
    X, noise = design(50), np.where(np.arange(50) == 4, 25.0, 0.0)
    assert not quick().fit(X, spoilt(wave(X), [4], FAULTS["wild"]), noise).outliers_.size


@pytest.mark.parametrize("params", [{"outliers": "keep"}, {"kernel": RBF(0.1, "fixed")}])
def test_the_user_may_keep_them(params):
    X = design(30)
    model = quick(**params).fit(X, spoilt(wave(X), [4], FAULTS["-999"]))
    assert not model.outliers_.size
    assert model.predict(X[4:5]) < -10
