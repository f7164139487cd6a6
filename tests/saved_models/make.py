"""Write one small saved model for each conditioning, and beside it what the model predicts.

Run this once for each new format version. The files of a released version never change: they
stand for the models that users have saved.
"""

import pickle
from pathlib import Path

import numpy as np

from skdgp import DeepGPRegressor
from skdgp._estimator.persistence import FORMAT_VERSION


def main():
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    X, queries = np.split(np.random.default_rng(0).uniform(size=(36, 2)) * [10, 1], [30])
    y = 3.0 * (X[:, 0] > 5) + np.sin(3 * X[:, 1])
    for conditioning in ("exact", "inducing", "local"):
        model = DeepGPRegressor(
            conditioning=conditioning,
            alpha_prior=(1.0, 0.05),  # keeps the hidden layer switched on
            n_inducing=8,
            n_neighbors=6,
            max_iter=30,
            tol=None,
            random_state=0,
        ).fit(X, y)
        (folder / f"{conditioning}.pkl").write_bytes(pickle.dumps(model, protocol=4))
        mean, std = model.predict(queries, return_std=True)
        np.savez(
            folder / f"{conditioning}.npz",
            X=queries,
            mean=mean,
            std=std,
            covariance=model.predict(queries, return_cov=True)[1],
            interval=model.predict_interval(queries),
            samples=model.sample_y(queries, 3, random_state=0),
            layers=model.predict_layers(queries),
        )


if __name__ == "__main__":
    main()
