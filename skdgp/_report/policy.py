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
    # The median error over that of the runs' median, below which most runs were learnt even so.
    uneven: float = 0.5
    fewest_settings: int = 10  # with fewer, an RMSE is uncertain by half of itself
    poor_coverage: float = 0.9  # twice the misses that were promised
    confidence: float = 0.95  # of the range that is given for the coverage
    most: float = 0.5  # the share of the squared error from which one cause is named
    fewest_repeats: int = 5  # degrees of freedom, from which replicates measure the noise
    runs_per_input: int = 10  # Loeppky, Sacks and Welch's rule
    many_failures: float = 0.1  # of the runs


FOLDS, VERDICT = FoldPolicy(), VerdictPolicy()
