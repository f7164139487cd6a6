"""The statistical choices of a fit, each with the reason for its value.

A nat is a unit of log evidence. A score is a mean CRPS of left-out runs, for y with a std of 1.
Where a reason fixes only the order of size, the value was set by trial on test problems. The
outlier tests and the fields have policies of their own, and ``training/budget`` has the sizes.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class StructurePolicy:
    """The search for a stationary kernel."""

    fewest_runs: int = 6  # fewer cannot tell two kernels apart
    # Negative log priors in nats. Among dozens of candidates, some gain a nat or two by chance.
    choice_cost: float = 2.0  # for each further kind of term, and for each kind of warping
    nu_cost: float = 1.5  # for any ν but the paper's, which is the safest guess on few runs
    level_cost: float = 0.5  # for a trait or a discrepancy: levels are expected to differ
    noise_cost: float = 3.0  # for noise that the user's kernel lacks: odds of 20 to 1
    # The nats that a change must gain. Less is asked where the losers may still become members.
    least_gain: float = 1.0
    least_level_gain: float = 0.3
    least_nu_gain: float = 0.1
    negligible_gain: float = 0.002  # nats a run, which would make errors smaller by 0.2%
    # A choice that lost clearly seldom wins later, unless the kernel has much improved meanwhile.
    clear_loss: float = 3.0  # nats: odds of 20 to 1
    fresh_gain: float = 0.3  # nats a run: errors smaller by a quarter
    pruning: tuple[float, ...] = (0.3, 1.5, 5.0)  # Wald's test is rough, so try it at three sizes
    fewest_values: int = 5  # of a warped input; fewer could move anywhere, with no run to object
    log_scaled: float = 5.0  # a κ that evens out the runs: two decades, which chance does not give
    runs_per_trait: float = 2.5  # for each value of the levels' traits, or those would fit anything
    most_ties: float = 0.1  # of the runs at one y, whose density a warping could inflate at will
    most_noise: float = 0.2  # known noise over the distance from a pole, to stay normal when warped
    saturation: float = 0.01  # of y's range: an asymptote that no run comes so near is a guess
    # Runs pile up at the ends of y beside a cliff too, and spreading them gains a little evidence.
    logit_gain: float = 0.25  # nats a run that a logit must bring: errors smaller by a fifth
    least_shared: float = 1e-6  # of y's variance: less noise is not worth splitting into components
    shared_z: float = 3.0  # of the score test for one, which is the best of several
    vague: float = 0.5  # a variance of log y, over that of the runs, at which the mean explodes


@dataclass(frozen=True)
class LayerPolicy:
    """When hidden layers, which take most of a fit's time, are tried and kept."""

    precise: float = 1e-3  # a score that leaves nothing for layers or a gate to gain
    explained: float = 0.1  # of the plain kernel's score: such a kernel has found what was uneven
    uneven: float = 1.62  # standard errors of Geary's ratio: a one-sided test at about 5%
    leeway: float = 0.25  # nats a run, by which a rough first fit may trail the best kernel
    most_gain: float = 0.6  # nats a run, that the rest of a pilot fit can be hoped to add
    least_gain: float = 3.0  # nats over α = 0, by the runs or by the user's prior: odds of 20 to 1
    clear_gain: float = 0.9  # of the plain score, below which layers take the best kernel's inputs
    parameter_cost: float = 2.0  # nats for each of its parameters then, which their ELBO omits


@dataclass(frozen=True)
class GatePolicy:
    """Mixtures of experts, for a plateau or a jump."""

    most_nested: int = 3  # gates within one another, each of which splits the runs again
    fewest_runs: int = 3  # on a side, to show a level and a slope
    least_tied: float = 0.08  # of the distinct inputs, at one y; a few ties come from rounding
    region: float = 0.75  # of the cost of random labels, below which tied runs fill a region
    least_gain: float = 5.0  # nats over the plain kernel, since the best of several splits is taken
    telling_runs: int = 100  # on which Geary's test seldom misses the errors beside a jump
    relevance: float = 30.0  # times the shortest length scale, beyond which an input is ignored
    sharp: float = 0.05  # the most blur of a true jump, at which it would be 0
    # A continuous member has placed a true jump with the help of every run, so leaving one out
    # understates its error far more than its optimism allows for. It must then not compete.
    decisive: float = 0.7  # of the plain kernel's score, below which a gate stands alone
    # The true posterior of a boundary ends at the other side's nearest run. EP's normal has a tail.
    latent_inflation: float = 0.5
    band: float = 2.5  # stds about the boundary, within which runs can still move it
    fewest_in_band: int = 20  # on each side, for local classifiers to improve on the global one
    least_relevance: float = 0.003  # of an input to a distance, so that none is lost altogether


@dataclass(frozen=True)
class CensoringPolicy:
    """Whether a response meets a plateau continuously, judged by the values nearest to it."""

    nearest: int = 5
    gap: float = 0.8  # the first one's distance over the last's: evenly spread, 1 in 600 has more
    decisive: float = 0.3  # of the plain kernel's score, which is about what a gate reaches


@dataclass(frozen=True)
class ChancePolicy:
    """When runs count as stochastic, and when they have two modes."""

    fewest_runs: int = 20  # whose errors can show a shape
    replicated: float = 1 / 3  # of the runs repeat a setting, and so show the noise by themselves
    least_noise: float = 1e-5  # of y's variance; less is likelier a solver's tolerance or a misfit
    noise_share: float = 0.5  # of the left-out variance: errors are then mostly not the model's
    count_noise: float = 0.25  # squared steps, three times what rounding a smooth output adds
    next_count: float = 0.05  # of the ties: fewer one step away, and the ties are no ordinary count
    two_peaks: float = 2.6  # kurtosis less squared skew, which is 1 for two points and 3 if normal
    separation: float = 4.0  # stds between modes; a normal's halves have 2.7 and a uniform's 3.5
    hopeful_separation: float = 3.0  # about a normal's, and not worth refining
    mode_cost: float = 5.0  # nats for a second mode, since the best of several splits is taken
    mixed: float = 0.35  # of the errors that random labels would cause: a boundary causes fewer
    # Nats by which chance must explain the modes better than a boundary does.
    noisy_gain: float = 0.5  # where the runs within a mode are noisy as well
    exact_gain: float = 3.0  # and where they are not: odds of 20 to 1


@dataclass(frozen=True)
class NoisePolicy:
    """The shape and the variance function of noise. A cost is a negative log prior, in nats."""

    tail_cost: float = 2.0  # low, since intervals lose more by lacking heavy tails than by having
    second_cost: float = 3.0  # on top of that, for skew or contamination: odds of 20 to 1
    count_cost: float = -2.0  # whole numbers that scatter are usually counts
    bound_cost: float = 3.0  # for a greatest count, which rules out all beyond the runs
    term_cost: float = 2.0  # for the mean; an input also pays for being the best of several
    most_terms: int = 4  # each further one takes a fit, and the first few explain the most
    runs_per_ramp: int = 20  # which know a log variance to 0.3
    most_ramps: int = 8  # of a term, which can then rise and fall twice
    term_stds: tuple[float, ...] = (0.5, 1.5, 4.0)  # of a term's whole rise: slight, or by decades
    most_skew: float = 1.0  # a log-normal whose std exceeds its mean
    most_tail: float = 0.3  # like Student's with 2.5 degrees of freedom, near an infinite variance
    skewnesses: tuple[float, float] = (0.2, 2.83)  # a gamma's, from nearly normal to χ² of 1 degree
    most_wild: float = 0.3  # of the runs, that contaminate the others; more are themselves the norm
    wild_ratios: tuple[float, float] = (3.0, 100.0)  # of their stds: less is an ordinary heavy tail
    shape_leeway: float = 0.05  # nats a run, by which Tukey's may trail and another shape still win
    plain: float = 3.0  # Jarque and Bera's statistic, below which no shape could repay its cost


@dataclass(frozen=True)
class CalibrationPolicy:
    """The inflation of variances, from left-out runs."""

    coverage: float = 0.945  # of one member's 95% intervals, since mixing widens them a little
    # Prior stds of the log factor, below and above 0. To narrow an interval takes more evidence.
    widths: tuple[float, float] = (0.35, 1.0)
    # The jackknife of a kernel's parameters. Each refit starts from the fit to all runs.
    folds: int = 5
    refit_steps: int = 6  # of Newton's method, which has by then made most of the move
    level_prior_runs: float = 1.5  # so that a level of one run has a Student's t at all


@dataclass(frozen=True)
class StackingPolicy:
    """The members' weights."""

    hopeless: float = 3.0  # times the best score: such a member could only fit the others' noise
    least_weight: float = 0.12  # less is not worth a member's time in every prediction
    picks: int = 6  # a few coarse weights overfit the left-out runs less than free ones
    resamples: int = 32  # which average out the luck of those runs
    # A few left-out runs pick a winner by luck, and never test extrapolation as the evidence does.
    prior_runs: float = 100.0  # that the weights from the evidence count as
    evidence_error: float = 0.5  # nats times √n: the sampling error of a difference in evidence


@dataclass(frozen=True)
class FidelityPolicy:
    """Which levels get a model of their own."""

    fewer: float = 0.5  # of the richest level's runs: such a level has little say in the kernel
    handful: int = 12  # runs, up to which a fitted discrepancy would be too sure of itself
    least_weight: float = 0.02  # less is not worth a stage's time in every prediction
    no_gain: float = 1.15  # times the best score, within which the simpler level alone is kept
    exact: float = 0.01  # of y's std: smaller errors at the runs themselves are no noise
    # Of the runs' spacing. Left-out runs then owe nothing to their neighbours' residuals.
    residual_range: float = 0.25


@dataclass(frozen=True)
class FailurePolicy:
    """The classifier of failed runs."""

    # Grids over which the chance of a wrong label and the probit's slope are averaged.
    label_noise: tuple[float, ...] = (0.0, 0.003, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5)
    sharpness: tuple[float, ...] = (0.5, 0.7, 1.0, 1.4, 2.0)
    label_noise_cost: float = (
        10.0  # nats for a chance of 1: an exponential prior with a mean of 0.1
    )
    region_odds: float = 2.0  # the prior log odds of a region: failures usually have a cause
    optimism: float = 15.0  # nats, that a boundary gains at most on random labels it was tuned to
    least_weight: float = 0.05  # of a region, below which one rate everywhere says as much


@dataclass(frozen=True)
class GapPolicy:
    """Inputs that are missing."""

    donors: int = 64  # completions of a row, of which a 95% interval leaves out one or two a side
    runs_per_link: int = 3  # complete runs for each input, before inputs are regressed on others
    runs_per_input: int = 5  # complete runs, half the usual ten, that give a model of some use
    pilot_rows: int = 200  # enough to tell how much an input matters, in a second or so
    # Of the variance that a run's gaps add, over that which the complete runs leave there.
    useless: float = 4.0  # it would remove under a fifth of that, and only blur the scores
    # A pilot is very unsure beside a cliff, where a misplaced run would spoil the gate.
    most_latent: float = 0.01  # of y's variance: the most of the pilot's own that counts in that
    negligible: float = 0.05  # of the noise, beside which it is not worth telling
    wild: float = 25.0  # five stds, squared: its error is then taken for its noise


@dataclass(frozen=True)
class GradientPolicy:
    """Derivatives that come with the runs."""

    unexplained: float = 0.5  # of the fitted slopes' squares, by a correction worth trying
    least_factor: float = 1.25  # of a correction: a smaller one is a solver's error, and not a unit
    least_gain: float = 5.0  # nats that a correction must bring the values: odds of 150 to 1
    checked_runs: int = 60  # on which it is tried, in a tenth of a second
    checked_derivatives: int = 240
    wild: float = 30.0  # times the usual size: among 1,000 runs, one such doubles the mean square
    few_inputs: int = 5  # whose 15 signs and pairs can all be tried


@dataclass(frozen=True)
class WarmStartPolicy:
    """How much of an earlier fit is kept."""

    held_growth: float = 1.02  # of the runs, up to which the parameters would hardly move
    held_surprise: float = 3.0  # stds of a new run's error, beyond which they might
    growth: float = 1.25  # of the runs, from which another structure may show
    surprise: float = 2.0  # or of the score
    stream_growth: float = 1.1  # between a stream's fresh starts, which bounds their total cost
    stream_surprise: float = 3.0  # a chunk that multiplies the squared error by this calls for one


STRUCTURE, LAYERS, GATE = StructurePolicy(), LayerPolicy(), GatePolicy()
CALIBRATION, STACKING, FIDELITY = CalibrationPolicy(), StackingPolicy(), FidelityPolicy()
CENSORING, FAILURES, WARM_START = CensoringPolicy(), FailurePolicy(), WarmStartPolicy()
CHANCE, NOISE = ChancePolicy(), NoisePolicy()
GAPS, GRADIENTS = GapPolicy(), GradientPolicy()
