"""Write small saved models with every kind of part, and beside each what it predicts.

Run this once for each new format version. The files of a released version never change: they
stand for the models that users have saved.
"""

import pickle
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._engine.fitting import network_classifier
from skdgp._engine.training import budget
from skdgp._estimator.persistence import FORMAT_VERSION
from skdgp.export import distill


def models(X):
    """Fitted ones, by name."""
    a, b = X[:, 0] / 10, X[:, 1]
    cliff, few = 3.0 * (a > 0.5) + np.sin(3 * b), slice(30)
    short = {"n_inducing": 8, "n_neighbors": 6, "max_iter": 30, "tol": None, "random_state": 0}
    for conditioning in ("exact", "inducing", "local"):
        # This prior keeps the hidden layer switched on.
        model = DeepGPRegressor(conditioning=conditioning, alpha_prior=(1.0, 0.05), **short)
        yield conditioning, model.fit(X[few], cliff[few])
    outputs = {
        "gate": cliff - 1,
        "transform": np.exp(5 * a * b + np.abs(b - 0.4)),
        "bends": np.sin(np.log(a + 0.003)) * b,
        "logit": 1 / (1 + np.exp(8 - 14 * a - 6 * b * b)),
        "censored": (3 * a * a - np.sin(4 * b)).clip(-0.2, 1.5),
        "targets": np.column_stack(
            [np.sin(7 * a - 5 * b), a + np.abs(b - 0.5), np.sin(40 * a * b)]
        ),
    }
    for name, y in outputs.items():
        yield name, DeepGPRegressor(**short).fit(X[:40], y[:40])
    yield "experts", DeepGPRegressor(**short).fit(X, 1.0 * (np.sin(9 * a) > 2 * b - 1))
    narrow = patch.object(network_classifier, "WIDTHS", (12, 12))
    with narrow, patch.object(budget, "FULL", replace(budget.FULL, band_rows=0, network_steps=200)):
        model = DeepGPRegressor(**short).fit(X, 1.0 * (np.sin(9 * a) > 2 * b - 1))
    yield "networks", model

    rng, mean, again = np.random.default_rng(0), 1 + a + np.sin(3 * b), np.arange(60) % 20
    noises = {
        "counts": rng.poisson(mean**2) * 1.0,
        "skewed": mean * rng.lognormal(0, 0.5, len(X)),
        "modes": (rng.random(len(X)) < 0.7) * rng.normal(2 + mean, 0.1),
    }
    for name, y in noises.items():
        yield name, DeepGPRegressor(**short).fit(X[:60], y[:60])
    yield (
        "replicates",
        DeepGPRegressor(**short).fit(X[again], rng.normal(mean[again], a[again] / 5)),
    )

    line, mean = np.repeat(X[:10], 6, 0), np.repeat(mean[:10], 6)
    wild = np.random.default_rng(0).normal(0, np.where(np.arange(60) % 7, 0.02, 0.3))
    yield "contaminated", DeepGPRegressor(**short).fit(line, mean + wild)

    level = np.where(np.arange(60) % 12, 0.0, 1.0)  # a few dear runs
    y = np.where(a[:60] > 0.8, np.nan, np.sin(4 * a[:60]) + b[:60] + level * a[:60])
    y[np.nanargmax(y)] = -999
    campaign = DeepGPRegressor(categorical_features=[1], failed_runs="model", **short)
    yield "campaign", campaign.fit(np.column_stack([X[:60, 0], level, b[:60]]), y, 1e-4)

    level, runs = np.arange(40) % 2, X[:40].copy()  # only the second level has the last input
    y = np.sin(2 * np.pi * a[:40]) + level * b[:40] + np.random.default_rng(0).normal(0, 0.05, 40)
    runs[level == 0, 1] = runs[3::9, 0] = np.nan
    known = {"periodic_features": {0: 10}, "missing_inputs": "model", "target_bounds": (-1, None)}
    model = DeepGPRegressor(categorical_features=[1], n_layers=1, **known, **short)
    yield "knowledge", model.fit(np.insert(runs, 1, level, 1), y.clip(min=-1))

    angle, b = 2 * np.pi * a[:10], b[:10]
    y = np.exp(np.sin(angle) + 3 * b * b)
    gradients = y[:, None] * np.column_stack([np.cos(angle) * np.pi / 5, 6 * b])
    gradients[::4, 1] = np.nan
    model = DeepGPRegressor(periodic_features={0: 10}, n_layers=1, **short)
    yield "gradients", model.fit(X[:10], y, gradients=gradients)


def write_field(folder, X, queries):
    """With gaps, failed runs, a constant output and noise. Its answers differ in kind."""
    a, b, t = X[:30, :1] / 10, X[:30, 1:], np.linspace(0, 1, 36)
    Y = t * np.sin(5 * t * a + b) + t * np.random.default_rng(0).normal(0, 0.01, (30, 36))
    Y[3, 5:9] = Y[a[:, 0] > 0.8] = np.nan
    model = FieldRegressor(n_components=2, random_state=0).fit(X[:30], Y.reshape(30, 4, 9))
    (folder / "field.pickle").write_bytes(pickle.dumps(model, protocol=4))
    write_answers(folder / "field.npz", model, queries)


def write_answers(path, model, queries):
    mean, std = model.predict(queries, return_std=True)
    samples, failure = model.sample_y(queries, 2), model.predict_failure(queries)
    np.savez(path, X=queries, mean=mean, std=std, samples=samples, failure=failure)


def write_distilled(folder, X, queries):
    """With levels, an input that crowds at one end, failed runs, and errors that go together."""
    X, queries = (
        np.column_stack([10 ** (own[:, 0] / 3), np.arange(len(own)) % 2])
        for own in (X[:30], queries)
    )
    a, t = np.log10(X[:, :1]), np.linspace(0, 1, 6)
    Y = np.where(a > 3, np.nan, np.sin(a * t + X[:, 1:]))
    Y += np.random.default_rng(0).normal(0, 0.05, Y.shape)
    estimator = DeepGPRegressor(n_layers=1, categorical_features=[1])
    teacher = FieldRegressor(estimator, n_components=2, random_state=0).fit(X, Y.reshape(30, 2, 3))
    model = distill(teacher, random_state=0)
    (folder / "distilled.pickle").write_bytes(pickle.dumps(model, protocol=4))
    write_answers(folder / "distilled.npz", model, queries)


def main():
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    # So that a small model has local classifiers.
    budget.FULL = replace(budget.FULL, classifier_rows=40, local_classifier_rows=60)
    X, points = np.split(np.random.default_rng(0).uniform(size=(212, 2)) * [10, 1], [200])
    write_field(folder, X, points)
    write_distilled(folder, X, points)
    for name, model in models(X):
        queries = points if model.n_features_in_ == 2 else np.insert(points, 1, [0, 1] * 6, 1)
        print(name, model.structure_, sep="\n")
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model, protocol=4))
        mean, std = model.predict(queries, return_std=True)
        np.savez(
            folder / f"{name}.npz",
            X=queries,
            mean=mean,
            std=std,
            covariance=model.predict(queries, return_cov=True)[1],
            interval=model.predict_interval(queries),
            samples=model.sample_y(queries, 3, random_state=0),
            layers=model.predict_layers(queries),
            **({"failure": model.predict_failure(queries)} if name == "campaign" else {}),
        )


if __name__ == "__main__":
    main()
