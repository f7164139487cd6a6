"""Runs that arrive in chunks, or that stay on disk."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from toy_runs import QUICK, cliff, nse, runs, smooth

from skdgp import DeepGPRegressor
from skdgp._engine.fitting import streaming

X, y = runs(cliff, 1200, noise=0.05)
CHUNKS = list(zip(np.split(X, 6), np.split(y, 6), strict=True))
THOROUGH = {"n_inducing": 20, "max_iter": 400, "batch_size": 200}


def inducing(**options):
    return DeepGPRegressor(conditioning="inducing", **QUICK | options)


def streamed(model, chunks, **options):
    for chunk in chunks:
        model.partial_fit(*chunk, **options)
    return model


@pytest.fixture(scope="module")
def whole():
    return inducing(**THOROUGH).fit(X, y)


def test_shuffled_chunks_come_within_a_point_of_fit(whole):
    model = streamed(inducing(**THOROUGH), CHUNKS, n_total=len(X))
    assert model.n_iter_ == whole.n_iter_
    assert nse(model, cliff) > nse(whole, cliff) - 1


def test_the_announced_total_scales_the_elbo():
    X, y = runs(smooth, 200, noise=0.3)
    model = inducing(n_layers=1, n_inducing=30).partial_fit(X, y, n_total=100_000)
    per_row = norm.logpdf(y, *model.predict(X, return_std=True)).mean() + np.log(y.std())
    assert model.elbo_ / 100_000 == pytest.approx(per_row, abs=0.05)


def test_chunks_need_no_announced_total(whole):
    model = streamed(inducing(**THOROUGH), CHUNKS)
    assert nse(model, cliff) > nse(whole, cliff) - 1


@pytest.mark.parametrize("saved", [False, True])
def test_a_chunk_after_fit_keeps_what_was_learnt(whole, saved):
    model = pickle.loads(pickle.dumps(whole))
    if not saved:
        vars(model).update(vars(whole))
    corner = 0.2 * runs(cliff, 100, seed=5)[0]
    model.partial_fit(corner, cliff(corner))
    assert nse(model, cliff) > nse(whole, cliff) - 1


def test_a_tiny_first_chunk_does_not_cap_the_model():
    X, y = runs(smooth, 400, noise=0.02)
    model = streamed(inducing(n_inducing=20, max_iter=60), [(X[:3], y[:3]), (X[3:], y[3:])])
    assert nse(model, smooth) > 99


def test_a_chunk_from_a_new_region_is_learnt():
    X, y = runs(cliff, 400, noise=0.01)
    low = X[:, 0] < 0.5
    model = inducing(n_inducing=20, max_iter=150)
    streamed(model, [(X[low], y[low]), (X[~low], y[~low])])
    assert nse(model, cliff) > 90


def test_a_small_surprising_chunk_is_learnt():
    X, y = runs(cliff, 400, noise=0.01)
    low = X[:, 0] < 0.5
    model = inducing(n_inducing=20, max_iter=100).partial_fit(X[low], y[low])
    before = nse(model, cliff)
    model.partial_fit(X[~low][:40], y[~low][:40])
    assert nse(model, cliff) > max(before, 0)


def test_a_surprise_late_in_a_long_stream_is_not_taken_for_divergence(monkeypatch):
    monkeypatch.setattr(streaming, "REPLAY_ROWS", 100)
    X, y = runs(cliff, 400, noise=0.01)
    low = X[:, 0] < 0.5
    model = inducing(n_inducing=20, max_iter=60).partial_fit(X[low], y[low])
    before = nse(model, cliff)
    assert nse(model.partial_fit(X[~low], y[~low]), cliff) > before


def test_a_stream_continues_alike_after_pickling():
    model = streamed(inducing(), CHUNKS[:2], n_total=600)
    loaded = pickle.loads(pickle.dumps(model))
    first, second = (streamed(m, CHUNKS[2:4], n_total=600).predict(X[:20]) for m in (model, loaded))
    assert_allclose(first, second, 1e-10)


def test_a_stream_keeps_a_bounded_even_sample_of_its_rows(monkeypatch):
    monkeypatch.setattr(streaming, "REPLAY_ROWS", 300)
    model = streamed(inducing(max_iter=6), CHUNKS, n_total=len(X))
    (target,) = model._targets
    kept = target.units.values(target.stream["replay"][1].copy())
    chunk = np.abs(kept[:, None] - y).argmin(1) // 200
    assert len(kept) == 300
    assert_allclose(np.bincount(chunk), 50, atol=20)


@pytest.mark.parametrize("conditioning", ["auto", "exact", "local"])
def test_partial_fit_is_offered_only_under_inducing(conditioning):
    assert not hasattr(DeepGPRegressor(conditioning=conditioning), "partial_fit")


def test_a_chunk_that_does_not_belong_is_refused_and_changes_nothing():
    model = inducing(max_iter=5).partial_fit(X[:30], y[:30])
    before = model.predict(X[:5])
    with pytest.raises(ValueError, match="features"):
        model.partial_fit(X[:30, :1], y[:30])
    with pytest.raises(ValueError, match="n_total=10"):
        model.partial_fit(X[:30], y[:30], n_total=10)
    with pytest.raises(ValueError, match="settings"):
        model.set_params(n_layers=3).partial_fit(X[:30], y[:30])
    assert_array_equal(model.predict(X[:5]), before)


def peak_bytes(work):
    """The most memory that Python and NumPy held at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_screening(monkeypatch):
    """Its arrays are of fixed sizes, which count too."""
    sizes = {"SAMPLE_ROWS": 40, "REFERENCE_ROWS": 1000, "BLOCK_ROWS": 2000, "SEARCHED_ROWS": 2000}
    for name, size in sizes.items():
        monkeypatch.setattr(f"skdgp._engine.outliers.detection.{name}", size)


@pytest.mark.usefixtures("small_screening")
def test_a_memmap_is_neither_copied_nor_converted_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("skdgp._estimator.scaling.BLOCK_ELEMENTS", 2**14)
    monkeypatch.setattr(
        "skdgp._engine.fitting.sparse_start.START_ROWS", 100
    )  # its matrices count too
    for name, array in zip("Xy", runs(smooth, 2_000_000, noise=0.05), strict=True):
        np.save(tmp_path / name, array.astype(np.float32))
    X, y = (np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "Xy")
    model = inducing(max_iter=5).fit(X[:50], y[:50])  # a first fit's imports would count too
    assert peak_bytes(lambda: model.fit(X, y)) < y.nbytes / 2
    assert np.shares_memory(model.X_train_, X)
    assert len(pickle.dumps(model)) < 50_000
    assert nse(model, smooth) > 90

    rows = X[:100_000]
    assert peak_bytes(lambda: model.predict(rows)) < 8 * len(rows) + rows.nbytes / 2


VIEWS = {
    "whole": lambda X: X,
    "strided": lambda X: X[::-1, 1:],
    "bare map": lambda X: np.frombuffer(X.base, X.dtype, offset=X.offset).reshape(X.shape),
}


@pytest.mark.usefixtures("small_screening")
@pytest.mark.parametrize(
    ("dtype", "order", "view"),
    [
        *((dtype, order, "whole") for dtype in ("f8", ">f4", "i2") for order in "CF"),
        *((dtype, "C", "whole") for dtype in ("f2", "longdouble", "u1", "bool")),
        ("f4", "F", "strided"),
        ("f4", "C", "bare map"),
    ],
)
def test_no_type_or_order_of_a_memmap_is_copied(tmp_path, monkeypatch, dtype, order, view):
    monkeypatch.setattr("skdgp._estimator.scaling.BLOCK_ELEMENTS", 2**14)
    monkeypatch.setattr("skdgp._engine.fitting.sparse_start.START_ROWS", 20)
    monkeypatch.setattr("skdgp._engine.fitting.sparse_start.PLACING_ROWS", 50)
    values = np.random.default_rng(0).integers(2, size=(300_000, 16), dtype=np.uint8)
    np.save(tmp_path / "X", values.astype(dtype, order=order))
    X = VIEWS[view](np.load(tmp_path / "X.npy", mmap_mode="r"))
    model = inducing(n_layers=1, max_iter=2, batch_size=20).fit(X[:20], X[:20, 0])
    assert peak_bytes(lambda: model.fit(X, X[:, 0])) < 0.6 * X.size
    assert np.may_share_memory(model.X_train_, X)
    monkeypatch.setattr(streaming, "REPLAY_ROWS", 100)
    assert peak_bytes(lambda: model.partial_fit(X, X[:, 0])) < 0.6 * X.size
