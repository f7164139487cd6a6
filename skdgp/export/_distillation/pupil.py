"""Teaching a network in rounds of more labels and more steps, until its error says stop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from scipy.special import logit, ndtr, ndtri
from sklearn.utils import gen_batches

from skdgp._engine.fitting.perceptron import started
from skdgp._engine.perceptron import Layers
from skdgp._engine.training import progress
from skdgp._estimator.description import describe
from skdgp.export._distillation import training
from skdgp.export._distillation.correlation import Correlation, standardised
from skdgp.export._distillation.network import LOG_RANGE, Network, mean_and_clues
from skdgp.export._distillation.policy import DISTILLATION, Round
from skdgp.export._distillation.survey import BLOCK_ELEMENTS, BLOCK_ROWS, Survey, rms

MOST_ELEMENTS = 2**26  # of the labels that are held
QUIET_ROWS = 2**11  # in a round, that are also predicted without noise
CANDIDATES = 20  # rows for each that is drawn where the std is large
DEPTH, STD_WIDTH = 3, 16
RATE = 0.01
LEAST_STEPS = 600  # for the std, which starts afresh in each round
FINEST = 1e-5  # std, over y's: float32 resolves little more
PAIRS, DRAWS = 128, 8  # of rows and of the teacher's functions, for the errors' correlation


class Labels(NamedTuple):
    """What is held of the teacher's answers, in float32."""

    features: ndarray
    coefficients: ndarray
    mean: ndarray  # of the probes, as are the next two
    std: ndarray
    quiet_std: ndarray
    failure: ndarray


def _inflation(errors: ndarray, teachers: ndarray, stds: ndarray) -> ndarray:
    """The log of each output's least factor, of 1 or more, by which the intervals hold y."""
    half = ndtri((1 + DISTILLATION.coverage) / 2) * stds
    low, teachers = np.zeros(errors.shape[1]), np.maximum(teachers, 1e-100)
    for step in 4 * 0.5 ** np.arange(10):
        width = half * np.exp(low + step)
        inside = ndtr((width - errors) / teachers) - ndtr((-width - errors) / teachers)
        low += step * (inside.mean(0) < DISTILLATION.coverage)
    return low


def _last_inputs(network: Network, X: ndarray) -> ndarray:
    """Of the std's last layer, with a column of ones."""
    return np.column_stack([network.std_features(X).T, np.ones(len(X))])


def _stds(inputs: ndarray, layer: ndarray) -> ndarray:
    return np.exp((inputs @ layer.T).clip(-LOG_RANGE, LOG_RANGE))


def _in_float64(layers: Layers) -> Layers:
    return [own.astype(np.float64) for own in layers]


class Pupil:
    """A network while it is taught. Each round labels, learns the mean, and learns the std."""

    labels: Labels
    network: Network
    errors: ndarray  # (n, outputs), at the rows that are held out

    def __init__(self, survey: Survey, rng: Generator) -> None:
        self.survey, self.rng = survey, rng
        self.mean_layers: Layers = []

    def _unsure(self, n: int) -> list[ndarray]:
        """About so many rows near the centres, drawn in proportion to the network's std."""
        size, layer = self.survey.block // CANDIDATES, self.network.std_layers[-1]
        found = []
        for _ in range(n // size):
            X = self.survey.region.near(size * CANDIDATES, self.rng)
            stds = rms(_stds(_last_inputs(self.network, X), layer[self.survey.probes]), 1)
            found.append(X[np.argsort(self.rng.exponential(size=len(X)) / stds)[:size]])
        return found

    def label(self, total: int) -> None:
        """Ask the teacher until there are so many labels, or as many as can be held."""
        survey, blocks = self.survey, [self.labels] if self.mean_layers else []
        box, basis = survey.region.box, survey.outputs.basis
        size = len(box(survey.held.X[:1])[0]) + len(basis) + 4 * len(survey.probes)
        n = min(total, MOST_ELEMENTS // size) - sum(len(own.mean) for own in blocks)
        if n <= 0:
            return
        unsure = self._unsure(int(DISTILLATION.unsure * n)) if blocks else []
        X = survey.region.mixed(n, self.rng, *unsure)
        for own in gen_batches(n, survey.block):
            answers = survey.answers(rows := X[own], quiet=own.start < QUIET_ROWS)
            coefficients = answers.mean @ basis.T / np.sum(basis**2, 1).clip(min=1.0)
            probed = (values[:, survey.probes] for values in answers[1:])
            found = box(rows)[0].T, coefficients, *probed, survey.teacher.failure(rows)
            blocks.append(Labels(*(values.astype(np.float32, order="C") for values in found)))
            progress.reached(own.stop / n)
        self.labels = Labels(*map(np.concatenate, zip(*blocks, strict=True)))

    def learn_mean(self, plan: Round) -> None:
        survey, labels = self.survey, self.labels
        stds = rms(labels.std, 1)[:, None] if survey.is_wide else labels.std
        widths = np.hypot(survey.quiet_share * stds, DISTILLATION.goal[1])
        sizes = [labels.features.shape[1], *[plan.width] * DEPTH, 3 * labels.coefficients.shape[1]]
        layers = started(sizes, self.rng, self.mean_layers)
        if not self.mean_layers:  # or the two sides of a gate would stay alike
            layers[-1] += 0.02 * self.rng.standard_normal(layers[-1].shape)

        def slopes(rows: ndarray, z: ndarray) -> ndarray:
            return training.mean_slopes(z, labels.coefficients[rows].T, widths[rows].T)

        training.train(layers, labels.features, slopes, (plan.steps, plan.batch, RATE), self.rng)
        features = survey.region.box(survey.held.X)[0]
        coefficients = mean_and_clues(_in_float64(layers), features)[0]
        self.mean_layers = layers
        self.errors = coefficients.T @ survey.outputs.basis - survey.held.mean

    def _means_and_clues(self) -> list[ndarray]:
        """At the labels' rows."""
        features = self.labels.features
        pieces = gen_batches(len(features), BLOCK_ROWS)
        blocks = [mean_and_clues(self.mean_layers, features[own].T) for own in pieces]
        return [np.hstack(each).T.copy() for each in zip(*blocks, strict=True)]

    def learn_std(self, plan: Round) -> None:
        """The teacher's std together with the network's own error, and the chance of failure."""
        survey, labels, k = self.survey, self.labels, len(self.survey.probes)
        coefficients, clues = self._means_and_clues()
        means = coefficients @ survey.outputs.basis[:, survey.probes].astype(np.float32)
        errors = np.hypot(DISTILLATION.caution * (means - labels.mean), FINEST)
        wanted = np.hypot(errors, labels.std), np.hypot(errors, labels.quiet_std), labels.failure
        width = STD_WIDTH * (1 + (k > 1))
        sizes = [clues.shape[1], width, width, sum(own.shape[1] for own in wanted)]
        layers = started(sizes, self.rng)
        layers[-1][:k, -1] = np.log(rms(wanted[0]))

        def slopes(rows: ndarray, z: ndarray) -> ndarray:
            return training.std_slopes(z, *(own[rows].T for own in wanted))

        steps = max(plan.steps // 3, min(plan.steps, LEAST_STEPS))
        training.train(layers, clues, slopes, (steps, plan.batch, RATE), self.rng)
        *first, last = _in_float64(layers)
        std, quiet, failure = np.split(last, [k, 2 * k])
        mean_part = survey.region.box, survey.outputs, _in_float64(self.mean_layers)
        self.network = self._calibrated(Network(*mean_part, [*first, std], quiet, failure))

    def _calibrated(self, network: Network) -> Network:
        """With a std for every output, which holds its coverage at the rows that are held out."""
        held, errors = self.survey.held, DISTILLATION.caution * self.errors
        H, last, quiet = _last_inputs(network, held.X), network.std_layers[-1], network.quiet_layer
        if self.survey.is_wide:  # by ridge regression on the features that the probes have taught
            sizes, quiet_sizes = (np.hypot(np.hypot(errors, FINEST), own) for own in held[2:])
            penalty = np.diag(np.append(H[:, :-1].var(0) + 1e-6, 0))
            inverse = np.linalg.solve(H.T @ H + penalty, H.T)
            last = np.log(sizes).T @ inverse.T
            quiet = logit((quiet_sizes / sizes).clip(1e-6, 0.99)).T @ inverse.T
        last[:, -1] += _inflation(errors, held.std, _stds(H, last))
        return replace(network, std_layers=[*network.std_layers[:-1], last], quiet_layer=quiet)

    def against(self, allowed: ndarray, pooled: bool = True) -> float:
        """The error over what is allowed: the root mean square of the outputs', or the worst."""
        ratios = (rms(self.errors) / allowed)[self.survey.varying]
        return 0.0 if not len(ratios) else float(rms(ratios) if pooled else ratios.max())

    def is_within(self, allowed: ndarray) -> bool:
        """Each of a few outputs, or many on the whole."""
        return self.against(allowed, pooled=self.survey.is_wide) <= 1

    def correlation(self) -> Correlation:
        """From the teacher's draws about the network's mean, at pairs of rows near and far."""
        survey, network, rng, p = self.survey, self.network, self.rng, len(self.survey.unit)
        n = int(np.clip(BLOCK_ELEMENTS // (2 * DRAWS * p), PAIRS // 8, PAIRS))
        A, B = survey.region.near(n, rng), survey.region.near(n, rng)
        numeric = ~np.isin(range(A.shape[1]), list(network.box.codes))
        X = np.vstack([A, A + np.geomspace(0.01, 1, n)[:, None] * numeric * (B - A)])

        def errors(noise: bool) -> ndarray:
            found = survey.teacher.draws(X, DRAWS, noise, rng) - network.mean(X)[..., None]
            return standardised(np.nan_to_num(found / survey.unit[:, None]))

        z, features = errors(False), network.box(X)[0]
        together = np.sum(z[:n] * z[n:], (1, 2)) / np.sum(z[:n] ** 2, (1, 2)).clip(min=1.0)
        length = Correlation.fitted_length(features[:, :n], features[:, n:], together)
        own, loadings = describe(survey.teacher.regressor), np.zeros((0, p))
        if own.low_rank or own.factors:
            z = errors(True).swapaxes(1, 2).reshape(-1, p)
            loadings = Correlation.fitted_loadings(z, DISTILLATION.error_rank)
        return Correlation(length, loadings, np.median(network(survey.held.X[:256], True)[1], 0))


def _teach(pupil: Pupil, rounds: Sequence[Round], allowed: ndarray) -> None:
    """Until the error is within what is allowed, or a round gains little."""
    error, breadth = np.inf, pupil.survey.breadth
    for i, plan in enumerate(rounds):
        plan = plan._replace(labels=int(plan.labels / breadth), width=int(plan.width * breadth))
        with progress.stage("", plan.steps / sum(own.steps for own in rounds[i:])):
            with progress.stage("asking the model", 0.4):
                pupil.label(plan.labels)
            with progress.stage("the mean", 0.8):
                pupil.learn_mean(plan)
            with progress.stage("the std"):
                pupil.learn_std(plan)
        before, error, count = error, pupil.against(pupil.survey.spread), len(pupil.labels.mean)
        progress.say(f"{count:,} labels, width {plan.width}: the error is {error:.2%} of y's std")
        if pupil.is_within(allowed) or error > (1 - DISTILLATION.least_gain) * before:
            break


def taught(survey: Survey, rng: Generator) -> Pupil:
    pupil, is_large = Pupil(survey, rng), survey.teacher.n_runs >= DISTILLATION.many_runs
    with progress.stage("", 0.8):
        _teach(pupil, DISTILLATION.rounds[: None if is_large else -1], survey.goal)
    if not pupil.is_within(survey.enough):
        with progress.stage("a wider network"):
            _teach(pupil, DISTILLATION.wider_rounds, survey.enough)
    return pupil
