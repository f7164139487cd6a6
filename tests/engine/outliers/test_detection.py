"""The outlier tests together, on made problems."""

from dataclasses import replace

import numpy as np
import pytest
from small_models import smooth

from skdgp._engine.outliers import detection, policy
from skdgp._engine.runs import Runs
from skdgp._estimator.screening import plain_problem


def found(X, y, noise=0.0):
    runs = Runs((X - X.mean(0)) / X.std(0), y, noise + np.zeros(len(y)))
    return detection.find_outliers(plain_problem(runs, {}, 0, "cpu")).tolist()


def spoilt(n, changes):
    X, y = smooth(n, noise=0.01)
    y[list(changes)] += list(changes.values())
    return X, y


@pytest.mark.parametrize("unit", [1e-30, 1.0, -1e30])
def test_outliers_are_found_in_any_units(unit):
    X, y = spoilt(60, {4: 6, 17: -5})
    assert found(X, unit * y) == [4, 17]


def test_too_few_runs_small_errors_and_known_noise_make_no_outlier():
    assert found(*spoilt(12, {4: 1e4})) == [4]
    assert found(*spoilt(11, {4: 1e4})) == []
    assert found(*spoilt(60, {4: 0.25})) == []
    assert found(*spoilt(60, {4: 6}), noise=4.0 * (np.arange(60) == 4)) == []


def test_a_slipped_decimal_point_is_an_outlier_even_at_the_edge():
    X, y = smooth(60)
    last = X[:, 0] == X[:, 0].max()
    assert found(X, (y + 5) * np.where(last, 10, 1)) == [last.argmax()]
    assert found(X, (y + 5) * np.where(last, 6, 1)) == []


def test_outliers_outside_the_reference_sample_are_found(monkeypatch):
    for name, size in {"SAMPLE_ROWS": 40, "REFERENCE_ROWS": 300, "BLOCK_ROWS": 500}.items():
        monkeypatch.setattr(detection, name, size)
    rows = list(range(7, 3000, 300))
    assert found(*spoilt(3000, dict.fromkeys(rows, 8))) == rows


def test_of_very_many_runs_only_a_sample_and_the_extremes_are_predicted(monkeypatch):
    sizes = {"SAMPLE_ROWS": 80, "REFERENCE_ROWS": 1000, "BLOCK_ROWS": 500, "SEARCHED_ROWS": 4000}
    for name, size in sizes.items():
        monkeypatch.setattr(detection, name, size)
    predict, counts = detection.StationaryPosterior.predict, []
    monkeypatch.setattr(
        detection.StationaryPosterior,
        "predict",
        lambda gp, X, **options: counts.append(len(X)) or predict(gp, X, **options),
    )
    gross = list(range(7, 40_000, 8000))
    X, y = spoilt(40_000, {row: (-2) ** i * 8 for i, row in enumerate(gross)})
    assert found(X, y) == gross
    assert sum(counts) < 8000

    y = np.sin(6 * np.pi * X[:, 0])
    misplaced = np.flatnonzero(np.abs(y) > 0.9)[:100]
    y[misplaced] *= -1  # to values that other runs have, so that y alone does not tell
    assert 3 <= len(rows := found(X, y)) <= 40
    assert set(rows) <= set(misplaced)


def test_the_policy_is_read_at_call_time(monkeypatch):
    X, y = spoilt(60, {4: 6})
    assert found(X, y) == [4]
    monkeypatch.setattr(policy, "OUTLIERS", replace(policy.OUTLIERS, least_error=100.0))
    assert found(X, y) == []


@pytest.mark.parametrize(("miss", "expected"), [(0.2, False), (0.3, True)])
def test_new_runs_need_testing_if_they_miss_by_a_quarter_of_the_spread(miss, expected):
    y = np.linspace(-1.6, 1.6, 200)  # whose robust spread is 1
    assert detection.may_have_outliers(y, slice(-3, None), y[-3:] + miss) is expected


@pytest.mark.parametrize("seed", range(8))
def test_a_peak_that_one_of_a_few_runs_sees_is_kept_and_a_gross_error_is_not(seed):
    X, y = smooth(16, seed)
    middle = np.linalg.norm(X - 0.5, axis=1).argmin()
    peak = np.ptp(y) * np.exp(-np.sum((X - X[middle]) ** 2, 1) / 0.002)
    assert found(X, y + 2.5 * peak) == []
    assert found(X, y + 500 * (np.arange(16) == middle)) == [middle]
