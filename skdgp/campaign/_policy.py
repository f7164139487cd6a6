"""The sizes and thresholds of a campaign, each with the reason for its value."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchPolicy:
    """The search for the next run. Its sizes keep a choice about as quick as a refit."""

    spread: int = 512  # candidates over the whole space; a power of 2, as Sobol points need
    nearby: int = 384  # candidates around the best runs
    leading_runs: int = 5  # which those surround
    rounds: int = 4  # of moves from the best candidates
    moves: int = 128  # in each round
    parents: int = 12  # that those start from
    steps: tuple[float, float] = (1e-4, 0.3)  # their sizes in the unit cube, even in the logarithm
    tail: float = 1e-3  # of an unbounded distribution, in which no optimum is sought
    # Subset simulation. Six levels that keep a fifth reach a region of 6e-5 of the space.
    particles: int = 1024
    levels: int = 6
    kept: float = 0.2
    shortlist: int = 192  # candidates whose joint covariance is computed
    most_conditioned: int = 256  # of the latest runs that the model has not seen
    covered: float = 0.95  # of a field's uncertainty, by the components that steer a choice


@dataclass(frozen=True)
class RunsPolicy:
    """When the runs are enough for something."""

    first: int = 8  # beyond one for each input, before a model chooses: they show some curvature
    fewest_successes: int = 3  # to fit a model at all
    rounded: float = 1e-3  # in the unit cube: a run told this near to a pending one is that run
    doubtful: float = 2.0  # stds from a threshold, within which a side is unsure (Echard 2011)
    # Noise is told from misfit only among some runs, and less than this would not reorder them.
    noisy_runs: int = 20
    least_noise: float = 1e-3  # of the output's std
    # The chance of success never falls to 0, and no run corrects what the model promises among
    # crashes. So a less likely run is not tried, and those at an edge bisect it.
    least_success: float = 0.5
    # If half of the space crashes, ten runs in a row do so once in a thousand.
    hopeless: int = 10
    extreme: float = 1e100  # outputs beyond it or its inverse are rescaled, as variances overflow


@dataclass(frozen=True)
class OptimumPolicy:
    """When to refine the best run, and when to look elsewhere."""

    local: float = 0.05  # in the unit cube: runs this near to one another are at one place
    near_share: float = 0.1  # of the runs elsewhere, whose distance in y from the best sets a scale
    greed: float = 0.1  # on the std in a greedy step, where it should only break ties
    resolution: float = 1e-6  # in the unit cube: a shorter step is lost in a model's rounding
    # What the best run itself seems to promise is rounding, unless there is noise. Another run must
    # promise this many times more, or with noise not this many times less.
    least_gain: float = 2.0


SEARCH, RUNS, OPTIMUM = SearchPolicy(), RunsPolicy(), OptimumPolicy()
