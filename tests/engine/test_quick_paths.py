"""Each quick path gives what the plain mathematics gives."""

import itertools
import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import NUS

from skdgp import DeepGPRegressor
from skdgp._engine.backend.threads import one_thread
from skdgp._engine.fitting import deep, evidence
from skdgp._engine.fitting import expectation_propagation as classifier
from skdgp._engine.fitting.likelihood import MarginalLikelihood
from skdgp._engine.kernels import packing as pairs
from skdgp._engine.kernels.categorical import PerLevel
from skdgp._engine.kernels.cross import CrossCovariance, OneRow
from skdgp._engine.kernels.gram import Gram
from skdgp._engine.kernels.nonstationary import Points
from skdgp._engine.kernels.output_warping import Logit, OutputWarping
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import ANOVA, ARD, Projected, Trend
from skdgp._engine.layers import covariance as dense
from skdgp._engine.layers.network import Architecture, Output
from skdgp._engine.posteriors.base import Inflation
from skdgp._engine.posteriors.mixture import Ensemble
from skdgp._engine.posteriors.model_error import ModelError, WithModelError
from skdgp._engine.posteriors.one_row import QuickRow
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.posteriors.transformed import Mapping
from skdgp._engine.runs import Batch, Dataset
from skdgp._engine.support import Support

RNG = np.random.default_rng(0)
X = RNG.uniform(-1.7, 1.7, (23, 3))
TERMS = [ARD((1,)), ARD((2, 0), True), Projected((0, 1, 2), 2), ANOVA((0, 2)), Trend((0, 1), 2)]


def kernel_of(nu, terms=TERMS):
    rng = np.random.default_rng(1)
    thetas = {term: 0.4 * rng.standard_normal(len(term.priors())) for term in terms}
    return Kernel(nu, thetas, -2.0, {2: (-1.7, 1.7, -2.0), 0: (-1.7, 1.7, 1.3)})


@pytest.mark.parametrize(("nu", "fixed"), list(itertools.product(NUS, [False, True])))
def test_panels_give_the_derivatives_of_the_whole_matrix(monkeypatch, nu, fixed):
    extra = (1 + np.outer(X[:, 0], X[:, 0]), X @ X.T) if fixed else None
    table = Dataset(X, np.sin(X.sum(1)), np.full(len(X), 0.01), extra)
    whole = MarginalLikelihood(kernel_of(nu), table)
    monkeypatch.setattr(pairs, "PANEL_ROWS", 7)
    panels = MarginalLikelihood(kernel_of(nu), table)
    assert_allclose(panels.solver.factor, whole.solver.factor, atol=1e-11)
    assert_allclose(Gram(kernel_of(nu), table).solver.factor, whole.solver.factor, atol=1e-11)
    for found, expected in zip(panels.derivatives(), whole.derivatives(), strict=True):
        assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("compensated", [False, True])
@pytest.mark.parametrize(
    "kernels",
    [
        *([kernel_of(nu, terms)] for nu in NUS for terms in (TERMS, TERMS[-1:])),
        [kernel_of(2.5), kernel_of(2.5, TERMS[-1:]), kernel_of(0.5, TERMS[2:]), kernel_of(2.5)],
        [Kernel(1.5, {ARD((0, 2)): np.zeros(3)}, -2.0), kernel_of(math.inf, TERMS[3:4])],
    ],
)
def test_one_row_under_several_kernels_has_each_ones_own_covariances(kernels, compensated):
    rng = np.random.default_rng(0)
    crosses = [CrossCovariance(k, k.points(X), rng.normal(size=len(X))) for k in kernels]
    crosses[0].ill_conditioned = compensated
    one = OneRow(crosses)
    for row in (X[:1], np.array([[0.3, -2.0, 1.1]]), np.array([[1e6, 0.0, -3.0]])):
        for own, mean, k, prior in zip(crosses, *one(one.points(row)), strict=True):
            U = own.kernel.points(row)
            expected = own.kernel.matrix(U, own.points)[0]
            assert_allclose(k, expected, atol=1e-12)
            assert_allclose(mean, expected @ own.weights, atol=1e-11)
            assert_allclose(prior, own.kernel.diagonal(U)[0])


@pytest.mark.parametrize("compensated", [False, True])
@pytest.mark.parametrize("term", [PerLevel((), 1), PerLevel((0,), 1), PerLevel((0, 2), 1, 1)])
def test_one_row_reads_the_level_of_a_discrepancy(term, compensated):
    coded = np.c_[X[:, 0], np.arange(len(X)) % 3, X[:, 2]]
    kernel, rows = kernel_of(2.5, [TERMS[1], term]), coded[:3] + np.array([0.1, 0, -0.2])
    cross = CrossCovariance(kernel, kernel.points(coded), np.sin(X.sum(1)))
    cross.ill_conditioned = compensated
    together = cross(U := kernel.points(rows), matrices=True)
    for i in range(len(U)):
        for alone, expected in zip(cross(U[[i]], matrices=True), together, strict=True):
            assert_allclose(alone[0], expected[i], atol=1e-11)


@pytest.mark.parametrize(
    "warping",
    [
        None,
        OutputWarping.affine(2.0, 3.0),
        OutputWarping.of(np.array([0.5, 4.0]), 0.0, 0.0).flattened(0.3),
        OutputWarping.of(np.array([0.5, 4.0]), 0.0, 5.0, guess=True),
        OutputWarping.of(np.array([0.5, 4.0]), 0.5, 0.0),
        Logit.beyond(np.array([0.5, 4.0]), 0.1, 0.2),
    ],
)
def test_the_quick_moments_of_one_row_are_those_among_many(warping):
    table = Dataset(X, np.sin(X.sum(1)), np.zeros(len(X)))
    first, second, *refits = (
        StationaryPosterior(kernel_of(nu, TERMS[i:]), table).inflated(Inflation(1.3, 0.8))
        for i, nu in enumerate(NUS)
    )
    parts = [
        WithModelError(
            first, Mapping(None, warping), ModelError(refits, 0.4, Support.of(X), 0.3, 2)
        ),
        WithModelError(second, Mapping(None, warping), ModelError([], 0.0, None, 1.0)),
    ]
    model, rows = Ensemble(parts, [0.7, 0.3], {}), np.array([[0.3, -1.0, 1.1], [2.5, 0.0, -3.0]])
    together = model.predict(rows)
    for i, row in enumerate(rows):
        alone = model.predict(row[None])
        assert isinstance(alone, QuickRow)
        assert_allclose(np.ravel(alone.moments), np.array(together.moments)[:, i], rtol=1e-9)
        assert_allclose(model.predict(row[None], variance=False).mean, alone.mean, rtol=1e-12)
        assert_allclose(alone.quantile(0.1, 1), together.quantile(0.1, 1)[i], rtol=1e-9)
        quiet, expected = alone.without_noise(), together.without_noise()
        assert_allclose(np.ravel(quiet.moments), np.array(expected.moments)[:, i], rtol=1e-9)
        assert_allclose(quiet.quantile(0.1, 1), expected.quantile(0.1, 1)[i], rtol=1e-9)


def layer_params(rng, names, m, scales):
    shapes = {"log_scale.0": (3,), "log_scale.1": (scales,), "alpha": (1, 1), "mean.0": (1, m)}
    shapes |= {"log_std.0": (1, m), "shear.0": (1, m, m), "log_variance": (), "log_noise": ()}
    shapes |= {name: {"log_alpha_std": (1, 1), "offset": ()}.get(name, (1,)) for name in names}
    drawn = {name: rng.normal(-("log" in name), 0.4, shape) for name, shape in shapes.items()}
    return drawn | {"Z.0": X[:m].copy()}


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize(
    ("names", "scales", "patch"),
    [
        (["log_alpha_std", "beta", "gamma", "offset"], 3, 23),
        (["beta", "offset"], 1, 15),
        ([], 3, 23),
    ],
)
def test_one_hidden_layer_in_numpy_has_the_elbo_and_gradient_of_autograd(
    monkeypatch, nu, names, scales, patch
):
    monkeypatch.setattr(pairs, "PANEL_ROWS", 7 if names else 100)
    params = layer_params(np.random.default_rng(0), names, 9, scales)
    data = Batch(*map(torch.tensor, (X, np.sin(X.sum(1)), np.linspace(0, 0.1, len(X)))))
    elbo = deep.ExactElbo(Architecture(2, nu, alpha_prior=(0.5, 2.0)), data, None, patch)
    leaves = {name: torch.tensor(own, requires_grad=True) for name, own in params.items()}
    (expected := elbo(leaves, np.random.default_rng(1))).backward()
    value, gradient = deep._OneLayerElbo(elbo)(params, np.random.default_rng(1))
    assert_allclose(value, expected.item())
    for name in set(params) - {"Z.0"}:
        assert_allclose(gradient[name].ravel(), leaves[name].grad.ravel(), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("panel_rows", [7, 128])
@pytest.mark.parametrize(("width", "varying"), [(0, False), (1, False), (1, True), (3, True)])
def test_the_fused_evidence_and_its_gradient(monkeypatch, panel_rows, width, varying):
    monkeypatch.setattr(evidence, "PANEL_ROWS", panel_rows)
    rng, n = np.random.default_rng(0), len(X)
    rows = (2, n) if varying else ()
    shapes = [(n, 3) if width else (2, n, 3), (2, n, max(width, 1)), rows, rows, ()]
    leaves = [torch.tensor(rng.uniform(0.3, 1.5, shape), requires_grad=True) for shape in shapes]
    x, h, amplitude, noise, offset = leaves
    output = Output(Points(x, h if width else None), amplitude, 0.1 * noise)
    data = Batch(x, torch.tensor(X[:, 0]), torch.full((n,), 0.01, dtype=torch.float64))

    def results(values):
        total = values[0] + 3 * values[1]
        return values, *torch.autograd.grad(
            total, leaves, retain_graph=True, materialize_grads=True
        )

    with one_thread():
        fused = results(evidence.log_evidence(output, offset, data, 2.5))
        # Probes Z for which ZZᵀ is the identity, and not only on average, leave no error.
        probes = torch.tensor(np.linalg.qr(rng.normal(size=(n + 4, n)))[0].T)
        probed = results(evidence.log_evidence(output, offset, data, 2.5, probes))
    plain = results(dense.log_evidence(output, offset, data, 2.5, None))
    for found, expected in zip(fused + probed, plain * 2, strict=True):
        assert_allclose(found.detach(), expected.detach(), atol=1e-8)


OUTPUTS = {
    "transform": lambda a, b: np.exp(5 * a * b + np.abs(b - 0.4)),
    "smooth": lambda a, b: np.sin(np.log(a + 0.01)) * b,
    "gate": lambda a, b: (a + b > 1) * (2 + np.sin(3 * a)),
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_single_rows_and_the_mean_alone_get_the_moments_of_many_rows(name):
    runs, queries = np.split(np.random.default_rng(0).random((70, 2)), [45])
    model = DeepGPRegressor(max_iter=20, tol=None, random_state=0).fit(runs, OUTPUTS[name](*runs.T))
    posterior, x = model._targets[0].posterior, model._targets[0].units.inputs(queries)[:]
    mean, variance = posterior.predict(x).moments
    alone = np.hstack([posterior.predict(row[None]).moments for row in x])
    for found in (alone, [posterior.predict(x, variance=False).mean, variance]):
        assert np.all(np.abs(found[0] - mean) < 1e-9 + 0.05 * np.sqrt(variance))
        assert_allclose(found[1], variance, rtol=0.05)  # a variance of rounding is coarse
    one = queries[:1]
    assert_allclose(model.predict(one, return_cov=True)[1], model.predict(one, True)[1][None] ** 2)


@pytest.mark.parametrize("bad", [[[np.nan, 0.0]], [[0.0, np.inf]], [[0.0] * 3], [0.0, 1.0]])
def test_rows_that_skip_the_slow_checks_are_still_refused(bad):
    model = DeepGPRegressor(n_layers=1).fit(X[:8, :2], X[:8, 2])
    with pytest.raises(ValueError, match=r"NaN|infinity|3 features|Expected 2D"):
        model.predict(np.array(bad))


def test_labels_that_do_not_pull_can_be_left_out(monkeypatch):
    points = np.random.default_rng(0).uniform(-1.7, 1.7, (300, 2))
    signs = np.where(points[:, 1] > np.sin(2 * points[:, 0]), 1, -1)
    kernel = Kernel(2.5, {ARD((0, 1)): np.zeros(3)}, -6.0)
    found = []
    for kept in (300, 30):
        monkeypatch.setattr(classifier, "FEW_ROWS", kept)
        sites = classifier.fit_sites(kernel, points, signs, rounds=4)
        weights = Gram(sites.kernel, sites.table).weights
        found.append((sites, sites.kernel.matrix(points + 0.03, sites.table.X) @ weights > 0))
    (whole, expected), (pruned, sides) = found
    assert len(pruned.rows) < len(whole.rows) / 2
    assert np.mean(sides == expected) > 0.99
    assert math.isclose(pruned.evidence, whole.evidence, abs_tol=2)


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize("log_scale", [-9.0, -6.0, -3.0])
def test_the_compensated_mean_holds_for_short_length_scales_and_far_rows(nu, log_scale):
    rng, theta = np.random.default_rng(0), np.array([0.0, log_scale, log_scale, 5.0, 5.0])
    kernel = Kernel(nu, {ARD((0, 1)): theta[:3], ANOVA((1, 2)): theta}, -2.0)
    cross = CrossCovariance(kernel, X, rng.normal(size=len(X)))
    cross.ill_conditioned = True
    rows = np.vstack([X + math.exp(log_scale) * rng.normal(size=X.shape), 1e4 * X])
    expected = kernel.matrix(rows, X) @ cross.weights
    assert_allclose(cross(rows, matrices=False)[0], expected, atol=1e-9)
    alone = [cross(row[None], matrices=False)[0][0] for row in rows]
    assert_allclose(alone, expected, atol=1e-9)
