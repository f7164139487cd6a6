"""The verdict's words, for predictions whose errors and intervals are known by construction."""

from dataclasses import replace

import numpy as np
import pytest
from report_runs import field, hopeless, inputs, messy, noisy
from scipy import stats

from skdgp._report.grades import Accuracy, Intervals, accuracy_of, intervals_of
from skdgp._report.policy import LEVELS
from skdgp._report.refits import HeldOut, predicted
from skdgp._report.verdict import verdict_of
from skdgp._report.words import number, numbered, percent


def made_up(y, errors, std, noise=0.0, known=0.0, like=hopeless):
    """An assessment of normal predictions with these errors and this std."""
    Y, errors = (np.reshape(own, (len(y), -1)) for own in (y, errors))
    rows, ones = np.arange(len(Y)), np.ones(Y.shape)
    misses = np.searchsorted(stats.norm.ppf((1 + np.array(LEVELS)) / 2), np.abs(errors) / std)
    mean = Y + errors
    ends = mean - 1.96 * std, mean + 1.96 * std
    held = HeldOut(
        rows, rows, mean, std * ones, *ends, misses, noise * ones, known * ones, 0 * ones
    )
    names = [f"y{j}" for j in range(Y.shape[1])]
    return replace(like(), X=inputs(len(Y)), Y=Y, names=names, discounted=ones < 0, held=held)


def normal(n, seed=0):
    """Two independent samples, whose values are the normal quantiles."""
    quantiles, rng = stats.norm.ppf((np.arange(n) + 0.5) / n), np.random.default_rng(seed)
    return rng.permutation(quantiles), rng.permutation(quantiles)


def text(own):
    return " ".join(own.summary().split())


@pytest.mark.parametrize(
    ("size", "noise", "known", "headline", "advice"),
    [
        (0.05, 0, 0, "is accurate. Its intervals hold.", "use it for inputs like"),
        (0.2, 0, 0, "is fairly accurate", "For closer predictions, add runs"),
        (0.6, 0, 0, "only a rough picture", "Add runs before you rely"),
        (0.6, 0.55, 0, "only a rough picture", "looks like noise"),
        (0.6, 0.55, 0.55, "Noise in the runs limits", "only less noisy ones"),
        (1.0, 0, 0, "has learnt little or nothing.", "Do not use its predictions"),
    ],
)
def test_the_words_follow_the_error_and_its_cause(size, noise, known, headline, advice):
    y, z = normal(200)
    found = verdict_of(made_up(y, size * z, size, noise, known), {"y0": "kN"})
    assert headline in found.headline
    assert advice in found.advice[0]
    assert f"was {size:g} kN" in found.accuracy[0]


def test_a_faint_signal_in_many_noisy_runs_counts_as_learnt():
    signal, noise = normal(2000)
    score = made_up(0.35 * signal + noise, -noise, 1.0, 1.0, 1.0).scores[0]
    assert score.relative_error > 0.9
    assert accuracy_of(score) is Accuracy.NOISY


def test_one_wild_error_does_not_hide_that_the_rest_was_learnt():
    y, z = normal(40)
    own = made_up(y, np.where(np.arange(40) == 3, 9.0, 0.01 * z), 0.01)
    assert accuracy_of(own.scores[0]) is Accuracy.UNEVEN
    assert "One run causes most of that error" in text(own)


@pytest.mark.parametrize(
    ("n", "n_missed", "expected"),
    [
        (5, 0, Intervals.UNTESTED),
        (5, 3, Intervals.NARROW),
        (12, 0, Intervals.LIKELY),
        (20, 3, Intervals.DOUBTFUL),
        (200, 30, Intervals.NARROW),
        (200, 10, Intervals.HOLD),
        (200, 0, Intervals.WIDE),
        (2000, 160, Intervals.SLIGHT),
    ],
)
def test_coverage_is_judged_against_its_binomial_scatter(n, n_missed, expected):
    own = made_up(normal(n)[0], np.where(np.arange(n) < n_missed, 0.05, 0.015), 0.01)
    assert intervals_of(own.scores[0]) is expected
    assert f"contained {n - n_missed:,} of the {n:,} unseen runs" in text(own)
    warned = expected in (Intervals.NARROW, Intervals.DOUBTFUL)
    assert ("Do not rule anything out" in text(own)) == warned


def test_true_intervals_are_seldom_condemned_and_chance_is_seldom_praised():
    rng = np.random.default_rng(0)
    y, guesses = rng.normal(size=(2, 25, 200))
    scores = made_up(y, 0.3 * guesses - y, np.hypot(1, 0.3)).scores
    assert np.mean([intervals_of(own) is Intervals.NARROW for own in scores]) <= 0.025
    assert np.mean([accuracy_of(own) is Accuracy.NOTHING for own in scores]) >= 0.95


def test_many_targets_are_grouped_and_the_worst_intervals_make_the_headline():
    y, z = normal(100)
    sizes, std = np.array([0.01] * 38 + [1.2, 0.05]), np.array([0.01] * 38 + [1.2, 0.01])
    found = verdict_of(made_up(np.outer(y, np.ones(40)), np.outer(z, sizes), std), {})
    assert found.headline == (
        "The emulator is accurate for 39 of the 40 targets. Some of its intervals are too narrow."
    )
    assert found.accuracy[0].startswith("Accurate: y0, y1, y2, y3 and 35 more")
    assert "Do not rule anything out by the intervals of y39" in found.advice[-1]


def test_a_fields_large_outputs_do_not_hide_its_small_ones():
    (y, z), std = normal(50), np.array([10.0, 0.8, 0.5])
    own = made_up(np.outer(y, [1000, 1, 1]), np.outer(z, std), std, like=lambda: field()[0])
    found = verdict_of(own, {})
    assert found.headline.startswith("The emulator is accurate only for the outputs that vary most")
    assert found.accuracy[-1].endswith("of their own spread: y1 and y2.")
    assert found.tone == "mixed"


def test_scores_do_not_overflow_in_any_units():
    y, z = normal(30)
    for unit in 1e-200, 1e200:
        score = made_up(unit * y, 0.2 * unit * z, 0.2 * unit).scores[0]
        assert score.relative_error == pytest.approx(0.2)


def test_real_fits_get_the_verdicts_that_they_deserve():
    assert [*map(accuracy_of, noisy()[0].scores)] == [Accuracy.NOISY, Accuracy.ACCURATE]
    assert verdict_of(hopeless(), {}).tone == "bad"
    words = text(messy()[0])
    for part in "leave out values from 1 run", "If those values are real", "rarest categories":
        assert part in words
    assert f"{messy()[1].isna().sum()} of the 44 runs failed" in words


def test_the_noise_is_the_part_of_the_variance_that_the_mean_response_lacks():
    own = hopeless()
    rows, known = np.arange(30), np.full((30, 1), 2.0)
    held = predicted(own.model, own.X, own.Y, known, rows, rows)
    free = own.model.predict(own.X, return_std=True, include_noise=False)[1]
    assert np.allclose(held.noise[:, 0] ** 2 + free**2, held.std[:, 0] ** 2)
    assert (held.noise >= 2).all()


def test_numbers_are_never_rounded_to_all_or_nothing():
    shares = [percent(share) for share in (0, 1e-9, 0.004, 0.954, 0.99999, 1, 11.5)]
    assert shares == ["0%", "under 0.001%", "0.4%", "95%", "99.9%", "100%", "1,150%"]
    assert [number(v) for v in (999.7, 12345.0, -0.0, 1e-7)] == ["1,000", "12,300", "0", "1e-07"]
    assert numbered(["T_-1.5s", "T_2e3s"]) == ("T", [-1.5, 2000.0])
    assert numbered(["a1", "b2"]) == numbered(["a1", "a"]) == ("", None)
