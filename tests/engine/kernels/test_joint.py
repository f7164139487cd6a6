"""The covariance of values and derivatives, against differences of the plain kernel."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from skdgp._engine.fitting.likelihood import JointLikelihood
from skdgp._engine.gradients import Gradients
from skdgp._engine.kernels.categorical import Coregionalization, PerLevel
from skdgp._engine.kernels.gram import Gram
from skdgp._engine.kernels.joint import Joint
from skdgp._engine.kernels.joint_cross import JointCross
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import ANOVA, ARD, Projected, Trend
from skdgp._engine.runs import Dataset
from skdgp._engine.solvers.leave_out import Groups

N = 7
TERMS = {
    "ard": [ARD((0, 1, 2))],
    "isotropic": [ARD((0, 1, 2), isotropic=True)],
    "additive": [ARD((2,)), ARD((1, 0))],
    "projected": [Projected((0, 1, 2), 2)],
    "anova": [ANOVA((2, 0, 1))],
    "trends": [Trend((0, 1), 1), Trend((0, 1, 2), 2)],
    "levels": [ANOVA((0, 1)), Trend((0, 2), 2), PerLevel((0, 2), 3), PerLevel((), 3)],
}


@pytest.fixture(params=[(name, nu) for name in TERMS for nu in (1.5, 2.5, np.inf)], ids=str)
def case(request):
    """Warped inputs, some derivatives that are not known, and one input with two columns."""
    (name, nu), rng = request.param, np.random.default_rng(0)
    X = np.column_stack([rng.uniform(-1, 1, (N, 3)), np.arange(N) % 2])
    terms = {term: rng.normal(0, 0.5, len(term.priors())) for term in TERMS[name]}
    own = Coregionalization(3, 2, ("scale", "noise"))
    levels = {own: np.array([1.0, 0.2, -0.1, 0.3, -0.4])} if name == "levels" else {}
    warped = {2: (-1.0, 1.0, -0.7), 0: (-1.0, 1.0, 1.2)}
    values = np.where(rng.random((N, 3)) < [0.2, 0.2, 1], np.nan, rng.normal(size=(N, 3)))
    gradients = Gradients(values, rng.uniform(0.5, 1.5, (N, 4)), np.array([0, 1, 1, 2]))
    table = Dataset(X, rng.normal(size=N), np.full(N, 0.01), None, gradients)
    return Kernel(nu, terms, -3.0, warped, levels, (-2.0, -1.0, -4.0)), table


def as_differences(table, step=2e-5):
    """Points, and the matrix that turns values at them into the table's observations."""
    own, X = table.gradients, table.X
    runs, inputs = own.known
    moves = step * own.tangents[runs] * (own.sources == inputs[:, None])
    m, T = len(runs), np.zeros((len(runs) + N, 2 * len(runs) + N))
    T[:m, :m], T[:m, m : 2 * m] = np.eye(m) / (2 * step), -np.eye(m) / (2 * step)
    T[m:, 2 * m :] = np.eye(N)
    return np.vstack([X[runs] + moves, X[runs] - moves, X]), T


def test_the_covariance_is_that_of_finite_differences(case):
    kernel, table = case
    X, T = as_differences(table)
    expected = T @ kernel.matrix(kernel.points(X), kernel.points(X)) @ T.T
    found = Joint(kernel, table.X, table.gradients).K
    np.testing.assert_allclose(found, expected, rtol=2e-3 if kernel.nu == 1.5 else 1e-5, atol=1e-4)


def test_new_points_covary_as_with_finite_differences(case):
    kernel, table = case
    X, T = as_differences(table)
    U = kernel.points(table.X * [0.7, -0.9, 0.4, 1])
    expected, gram = kernel.matrix(U, kernel.points(X)) @ T.T, Gram(kernel, table)
    cross = JointCross(gram, table.gradients)
    for cross.ill_conditioned in (False, True):
        mean, K, _ = cross(U, matrices=True)
        np.testing.assert_allclose(K, expected, atol=1e-6)
        np.testing.assert_allclose(mean, K @ gram.weights, atol=1e-11)


def test_the_gradient_and_the_information_are_those_of_finite_differences(case):
    kernel, table = case
    state, gradient, changes = JointLikelihood(kernel, table), [], []
    for step in 1e-5 * np.eye(len(kernel.theta)):
        ahead, behind = (Gram(kernel.at(kernel.theta + own), table) for own in (step, -step))
        gradient.append((behind.log_likelihood - ahead.log_likelihood) / 2e-5)
        A, B = (own.solver.factor @ own.solver.factor.T for own in (ahead, behind))
        changes.append((A - B) @ state.weights / 2e-5)
    information = 0.5 * np.array(changes) @ state.solver.solve(np.transpose(changes))
    for found, expected in zip(state.derivatives(), (gradient, information), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("labels", [np.arange(N), np.arange(N) // 2])
def test_a_run_is_left_out_with_its_derivatives(case, labels):
    kernel, table = case
    errors, _ = Gram(kernel, table).leave_out(Groups(labels[None], np.zeros(N, int)))
    for i in (0, 3):
        rest = table.rows(np.flatnonzero(labels != labels[i]))
        mean = JointCross(Gram(kernel, rest), rest.gradients).plain_mean(table.X[[i]])
        assert errors[i] == pytest.approx(table.y[i] - mean[0], abs=1e-9)


def test_the_likelihood_of_the_values_is_conditional_on_the_derivatives(case):
    gram, m = Gram(*case), case[1].gradients.count
    K = gram.solver.factor @ gram.solver.factor.T
    both, given = (multivariate_normal(cov=K[:k, :k]).logpdf(gram.y[:k]) for k in (len(K), m))
    assert gram.log_likelihood_of_values == pytest.approx(both - given)
