"""The torch module is the fitted model, with true derivatives, under torch's transforms."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PowerTransformer, StandardScaler
from small_models import EVERY_KIND, QUERIES, cliff, deep, plain, saved, smooth

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._engine.solvers import neighbors
from skdgp.export import to_torch

each_kind = pytest.mark.parametrize("name", EVERY_KIND)


def assert_predicts(module, model, X, rows=None, **options):
    """The variances of very smooth members are as small as a processor's rounding."""
    mean, std = model.predict(X, return_std=True, **options)
    found = module(torch.tensor(X if rows is None else rows))
    assert_allclose(found[0], mean, atol=1e-6)
    assert_allclose(found[1], std, rtol=1e-3, atol=1e-5)


def summed(module):
    return lambda x: torch.stack([part.sum() for part in module(x)])


def assert_derivatives(module, X, step, columns):
    """Each order against central differences of the one below."""
    function, steps = summed(module), torch.tensor(step, dtype=X.dtype).diag()[columns]
    first = torch.func.jacrev(lambda x: (function(x),) * 2, has_aux=True)
    rows = torch.cat([X[None], X + steps[:, None], X - steps[:, None]])
    slopes, values = torch.func.vmap(first)(rows.flatten(0, 1))  # calls cost more than rows
    second = torch.func.vmap(torch.func.jacrev(torch.func.jacrev(function)))(X)
    for below, found in (values, slopes[: len(X)]), (slopes, second):
        ups, downs = below[len(X) :].unflatten(0, (2, len(columns), len(X)))
        for j, up, down in zip(columns, ups, downs, strict=True):
            expected = (up - down) / (2 * step[j])
            assert_allclose(found[..., j], expected, 1e-2, 1e-3 * expected.abs().max() + 1e-6)


@each_kind
@pytest.mark.parametrize("noise", [True, False])
def test_it_predicts_what_the_model_does_also_row_by_row(name, noise):
    model, X = saved(name)
    module = to_torch(model, include_noise=noise)
    assert_predicts(module, model, X, include_noise=noise)
    assert_predicts(torch.func.vmap(module), model, X, include_noise=noise)


@each_kind
def test_first_and_second_derivatives_match_finite_differences(name):
    model, X = saved(name)
    module = to_torch(model)
    numeric = [j for j in range(X.shape[1]) if j not in module.levels]
    # The std of a very smooth member is near rounding, which only a long step sees through.
    share = 1e-3 if "bends" in name else 2e-5
    assert_derivatives(module, torch.tensor(X[:4]), share * np.ptp(X, axis=0), numeric)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
def test_derivatives_at_the_runs_themselves(nu):
    X, y = smooth(noise=0.1)
    module = to_torch(
        DeepGPRegressor(kernels.Matern(0.5, "fixed", nu), n_layers=1, alpha=0.01).fit(X, y)
    )
    if nu > 0.5:
        assert_derivatives(module, torch.tensor(X[:3]), [1e-5] * 2, [0, 1])
    assert torch.func.hessian(summed(module))(torch.tensor(X[0])).isfinite().all()


@pytest.mark.filterwarnings("ignore::UserWarning:torch.(export|fx)")  # from torch 2.4 itself
@pytest.mark.parametrize("name", ["exact", "inducing", "gate", "transform", "bends", "field"])
def test_it_is_exported_with_a_free_batch_size(name):
    model, X = saved(next(own for own in EVERY_KIND if own.startswith(f"format_2/{name}.")))
    shapes = ({0: torch.export.Dim("rows")},)
    program = torch.export.export(
        to_torch(model), (torch.tensor(X[:3]),), dynamic_shapes=shapes, strict=False
    )
    assert_predicts(program.module(), model, X)


@each_kind
def test_all_its_arrays_are_buffers_that_move(name):
    model, X = saved(name)
    mean, std = to_torch(model).to("meta")(torch.tensor(X).to("meta"))
    assert mean.is_meta
    assert std.shape == model.predict(X).shape


def test_it_owns_its_arrays_and_survives_copying():
    model = plain(n_layers=1).fit(*smooth())
    module, before = to_torch(model), model.predict(QUERIES)
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert_predicts(twin, model, QUERIES)
    for buffer in module.buffers():
        buffer.zero_()
    assert_array_equal(model.predict(QUERIES), before)
    module.load_state_dict(twin.state_dict())
    assert_predicts(module, model, QUERIES)


@pytest.mark.parametrize("d", [2, 10])
def test_the_tree_of_a_large_design_works_under_transforms(monkeypatch, d):
    monkeypatch.setattr(neighbors, "EXHAUSTIVE_ROWS", 0)
    X, Q = np.split(np.random.default_rng(0).random((154, d)), [150])
    model = plain("local").fit(X, np.sin(9 * X[:, 0] * X[:, 1]))
    module = to_torch(model)
    assert_predicts(torch.func.vmap(module), model, Q)
    assert_derivatives(module, torch.tensor(Q), [1e-6] * d, [0, d - 1])
    forward = torch.func.vmap(torch.func.jacfwd(lambda x: module(x)[0]))(torch.tensor(Q))
    assert_allclose(forward, model.predict_gradient(Q), atol=1e-8)


@pytest.mark.parametrize(
    "steps",
    [[StandardScaler()], [StandardScaler(with_mean=False), MinMaxScaler((-1, 2), clip=True)]],
    ids=["standard", "two"],
)
def test_scalers_in_a_search_are_part_of_it(steps):
    X, y = smooth(noise=0.1)
    pipeline = make_pipeline(*steps, plain(n_layers=1))
    search = GridSearchCV(pipeline, {}, cv=2).fit(100 + 7 * X, y)
    assert_predicts(to_torch(search), search.best_estimator_, 98 + 12 * QUERIES)


def test_levels_are_positions_and_any_other_code_is_refused():
    X, y = smooth(noise=0.1)
    frame = pd.DataFrame({"a": X[:, 0], "mesh": np.where(X[:, 1] > 0.5, "fine", "coarse")})
    model = plain(n_layers=1).fit(frame, y)
    module = to_torch(model)
    assert module.levels == {"mesh": ("coarse", "fine")}
    assert module.levels[1] is module.levels["mesh"]
    assert_predicts(module, model, frame, np.column_stack([X[:, 0], X[:, 1] > 0.5]))
    for code in (-1, 0.5, 2):
        with pytest.raises(ValueError, match=f"'mesh' of X holds {code}"):
            module(torch.tensor([[0.5, code]]))
        with pytest.raises((IndexError, RuntimeError), match="out of bounds"):
            torch.func.vmap(module)(torch.tensor([[0.5, code]]))


def test_levels_behind_a_scaler_are_in_the_users_units():
    X, y = smooth(noise=0.1)
    X[:, 1] = np.where(X[:, 1] > 0.5, 0.3, 20.0)
    model = make_pipeline(StandardScaler(), plain(n_layers=1, categorical_features=[1])).fit(X, y)
    module = to_torch(model)
    assert module.levels == {1: (0.3, 20.0)}
    assert_predicts(module, model, X, np.column_stack([X[:, 0], X[:, 1] > 1]))


@pytest.mark.parametrize("noise", [True, False])
def test_scikit_learns_own_kernels_are_written_out(noise):
    periodic = kernels.ExpSineSquared(3.0, 4.0) * (
        kernels.RationalQuadratic(0.3) + kernels.WhiteKernel(0.1)
    )
    kernel = kernels.RBF([0.3, 1]) * kernels.DotProduct() ** 2 + periodic + kernels.Matern(0.5)
    model = deep(kernel=kernel, optimizer=None).fit(*cliff())
    module = to_torch(model, include_noise=noise)
    assert_predicts(module, model, QUERIES, include_noise=noise)
    assert_derivatives(module, torch.tensor(QUERIES[:2]), [1e-5] * 2, [0, 1])


class Mine(kernels.RBF):
    pass


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (DeepGPRegressor(Mine(), n_layers=1, optimizer=None), "kernel Mine cannot"),
        (DeepGPRegressor(kernels.Matern(nu=0.7), n_layers=1, optimizer=None), "Matern with nu=0.7"),
        (make_pipeline(PowerTransformer(), plain(n_layers=1)), "step PowerTransformer cannot"),
        (GaussianProcessRegressor(optimizer=None), "GaussianProcessRegressor cannot"),
        (FieldRegressor(GaussianProcessRegressor(optimizer=None)), "GaussianProcessRegressor can"),
    ],
)
def test_what_it_cannot_express_is_refused_by_name(model, message):
    with pytest.raises(TypeError, match=message):
        to_torch(model.fit(*smooth(12)))


def test_bad_calls_get_clear_errors():
    with pytest.raises(NotFittedError):
        to_torch(DeepGPRegressor())
    module = to_torch(saved("format_2/exact.pkl")[0])
    assert module(torch.ones(4, 3, 2))[1].shape == (4, 3)
    with pytest.raises(ValueError, match="must have 2 columns"):
        module(torch.ones(3, 1))
    with pytest.raises(ValueError, match="NaN or infinity"):
        module(torch.full((1, 2), torch.nan))
    with pytest.raises(TypeError, match="got ndarray"):
        module(QUERIES)
    with pytest.raises(TypeError, match="need float64"):
        module.float()(torch.ones(1, 2))
