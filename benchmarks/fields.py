"""What many outputs cost.

    python benchmarks/fields.py [few] [many]

few
    200 smooth outputs from 30 runs, beside default fits of the field's own coefficients alone.
many
    1,000 and 100,000 outputs of the same field from 200 runs, each in a new process, with that
    process's peak memory. The RMSE is on 100 other runs, over the outputs' spread.
"""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from harness import GIB, CommandLine, alone, interleaved, memory, rms, seconds, timer
from scipy.stats import qmc

from skdgp import DeepGPRegressor, FieldRegressor


def runs(n_runs: int, n_outputs: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A damped wave whose size, pitch and decay are the inputs."""
    X, t = qmc.LatinHypercube(3, seed=seed).random(n_runs), np.linspace(0, 1, n_outputs)
    return X, np.array([(1 + a) * np.sin((5 + 4 * b) * t + 1) / (1 + 3 * c * t) for a, b, c in X])


def few(args: Namespace) -> None:
    (X, Y), model = runs(30, 200), FieldRegressor(random_state=0)
    coefficients = np.column_stack([own.y_train_ for own in model.fit(X, Y).estimators_])
    plain = DeepGPRegressor(outliers="keep", random_state=0)
    times = interleaved(
        {"field": timer(model.fit, X, Y), "alone": timer(plain.fit, X, coefficients)}, 3
    )
    print(
        f"{times['field']:.1f} s, {times['field'] / times['alone']:.2f} times that of its "
        f"{model.n_components_} components"
    )


def _measured(n_outputs: int) -> tuple[float, int, float, float]:
    model, (X_new, Y_new) = FieldRegressor(random_state=0), runs(100, n_outputs, seed=1)
    time = seconds(model.fit, *runs(200, n_outputs))
    error = rms(model.predict(X_new) - Y_new) / rms(Y_new.std(0))
    return time, model.n_components_, error, memory("VmHWM") / GIB


def many(args: Namespace) -> None:
    times = []
    for n_outputs in args.outputs:
        time, count, error, peak = alone(args, _measured, n_outputs)
        times.append(time)
        print(
            f"{n_outputs:7,} outputs  {time:5.1f} s ({time / times[0]:.2f} times)  {peak:.2f} GiB"
            f"  {count} components  RMSE {error:.1e}"
        )


if __name__ == "__main__":
    command = CommandLine(__doc__, few, many, threads=1)
    command.option("--outputs", [1000, 100_000], "outputs in each fit")
    command.run()
