"""The exact stationary posterior, against dense conditioning of a normal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import NUS, paciorek
from scipy.stats import multivariate_normal

from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import ARD, Trend
from skdgp._engine.posteriors.base import Inflation
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.runs import Dataset, Runs
from skdgp._engine.solvers.leave_out import Groups

N, VARIANCE, SCALES = 12, 1.7, np.array([0.6, 1.3])
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(N + 5, 2)), RNG.normal(size=N)
RUNS, NEW = np.arange(N), np.arange(N, N + 5)
LABELS = np.array([RUNS // 3, RUNS % 5])
GROUPS = {
    "alone": None,
    "clusters": Groups(LABELS[:1], 0 * RUNS),
    "grid": Groups(LABELS, RUNS % 2),
}


class Case:
    def __init__(self, nu, noise):
        self.noise, self.known = noise, noise * np.linspace(0, 1, N)
        self.kernel = Kernel(nu, {ARD((0, 1)): np.log([VARIANCE, *SCALES])}, np.log(noise + 1e-30))
        self.K = VARIANCE * paciorek(X / SCALES, 0 * X, X / SCALES, 0 * X, nu)
        self.noisy = self.K[:N, :N] + np.diag(noise + self.known)

    def posterior(self, n=N):
        return StationaryPosterior(self.kernel, Dataset(X[:n], Y[:n], self.known[:n]))

    def latent(self, rows, given=RUNS):
        cross = self.K[np.ix_(rows, given)]
        A = cross @ np.linalg.inv(self.noisy[np.ix_(given, given)])
        return A @ Y[given], self.K[np.ix_(rows, rows)] - A @ cross.T

    def log_density(self, n):
        return multivariate_normal(cov=self.noisy[:n, :n]).logpdf(Y[:n])


@pytest.fixture(scope="module", params=[(nu, s) for nu in NUS for s in (0.0, 0.1)], ids=str)
def case(request):
    return Case(*request.param)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("factors", [(1.0, 1.0), (2.0, 3.0)])
def test_predict_and_joint_are_the_conditional_normal(case, noise, factors):
    gp, (mean, C) = case.posterior().inflated(Inflation(*factors)), case.latent(NEW)
    C = factors[0] * C + noise * factors[1] * case.noise * np.eye(len(NEW))
    gp.block_rows = 2
    assert_allclose(gp.predict(X[NEW]).with_noise(noise).moments, (mean, C.diagonal()), 1e-6)
    assert_allclose(gp.predict(X[NEW], variance=False).mean, mean, 1e-6)
    for actual, expected in zip(gp.joint(X[NEW], noise), (mean, C), strict=True):
        assert_allclose(actual, expected, 1e-6, 1e-10)


@pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)
def test_leave_out_conditions_on_the_runs_outside_each_group(case, groups):
    rows, expected = RUNS[1:-1], []
    for i in rows:
        labels = groups.labels[groups.axis[i]] if groups else RUNS
        mean, C = case.latent([i], RUNS[labels != labels[i]])
        expected.append((mean.item(), C.item() + case.noise))
    assert_allclose(case.posterior().leave_out(X[rows], rows, groups), np.transpose(expected), 1e-6)


def test_condition_on_adds_runs_and_gives_their_log_density(case):
    first = case.posterior(8).inflated(Inflation(2.0))
    gp, gain = first.condition_on(Runs(X[:N], Y, case.known))
    mean, C = case.latent(NEW)
    assert_allclose(gp.predict(X[NEW]).moments, (mean, 2 * C.diagonal() + case.noise), 1e-6)
    assert_allclose(gain, case.log_density(N) - case.log_density(8), 1e-6)
    assert_allclose(first.predict(X[NEW]).mean, case.latent(NEW, RUNS[:8])[0], 1e-6)
    assert first.condition_on(Runs(X[:N], Y + 1, case.known)) is None


def test_an_input_that_only_a_trend_has_is_not_shown_as_idle():
    kernel = Kernel(np.inf, {ARD((0,)): np.zeros(2), Trend((0, 2), 2): np.zeros(1)}, -5.0)
    scales = StationaryPosterior(kernel, Dataset(np.eye(3), *np.zeros((2, 3)))).summary().log_scale
    # At 0, ∂²k/∂x∂x' is 1 for the third input, and k is 2: as in a kernel of ℓ = √2.
    assert_allclose(np.exp(scales[2]), 2**0.5)
    assert scales[1] > 9
