"""The limits on a report's work and size, and the thresholds behind its words."""

from dataclasses import dataclass

COVERAGE = 0.95  # of the intervals that the verdict judges
LEVELS = (0.2, 0.4, 0.6, 0.8, 0.9, COVERAGE, 0.99)  # on the plot of coverage


@dataclass(frozen=True)
class FoldPolicy:
    n_folds: int = 5  # scikit-learn's default
    enough_settings: int = 2_000  # to test: they fix a coverage of 95% to within 1%
    most_tested: int = 4_000  # runs in one fold, which only replicates or failures reach
    most_runs: int = 50_000  # in a refit, which bounds its time


@dataclass(frozen=True)
class VerdictPolicy:
    """An error is the RMSE over the output's std, whose square is 1 − R²."""

    accurate: float = 0.1  # R² = 0.99
    fair: float = 0.3  # R² = 0.91
    rough: float = 0.9  # R² = 0.19, which chance seldom reaches on held-out runs
    sure_gain: float = 3.0  # standard errors, from which even a small gain on the mean is real
    # The median error over that of the runs' median, below which most runs were learnt even so.
    uneven: float = 0.5
    fewest_settings: int = 10  # with fewer, an RMSE is uncertain by half of itself
    poor_coverage: float = 0.9  # twice the misses that were promised
    confirmed_coverage: float = 0.85  # the manual's poor fit, which the runs must rule out
    wide_level: float = 0.8  # at which a few dozen runs can show that intervals are too wide
    confidence: float = 0.95  # of the range that is given for the coverage
    most: float = 0.5  # the share of the squared error from which one cause is named
    fewest_repeats: int = 5  # degrees of freedom, from which replicates measure the noise
    runs_per_input: int = 10  # Loeppky, Sacks and Welch's rule
    many_failures: float = 0.1  # of the runs


@dataclass(frozen=True)
class InputPolicy:
    # Inputs are tied if the others explain so much of one's variance, which is a correlation of
    # 0.5, and independent ones would do that only with this chance.
    tied_share: float = 0.25
    tied_chance: float = 1e-3
    far: float = 1.5  # ``extrapolation``, which the corners of an ordinary design do not reach
    # Sobol's or Shapley's longest designs may have so many pairs of a predicted row and a run.
    # That takes about 15 s. Hidden layers take longer, but so do their refits.
    most_work: float = 5e8
    most_runs: int = 5_000  # that count, since nearest neighbours cost as much as so many
    quick_rows: int = 256  # for each input otherwise, which gives a share to a fifth of itself
    negligible: float = 0.01  # a share of the variance


@dataclass(frozen=True)
class PagePolicy:
    """These bound the size of the page, and the time to draw it."""

    most_runs: int = 1_000  # that are drawn, and that stand for the design
    most_outputs: int = 500  # along a curve
    most_targets: int = 6  # with plots of their own
    most_slices: int = 6  # of one target, and twice that in all
    most_rows: int = 20  # in a list of runs, inputs or components
    most_columns: int = 6  # of inputs beside a run
    n_worst: int = 5  # runs with the largest errors
    n_next: int = 5  # suggested runs
    n_candidates: int = 400  # for those


FOLDS, VERDICT, INPUTS, PAGE = FoldPolicy(), VerdictPolicy(), InputPolicy(), PagePolicy()
