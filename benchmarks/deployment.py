"""Rows predicted in a second, with their std, by each form in which a model can be deployed.

    python benchmarks/deployment.py [--problems ...]

It needs the extra ``benchmark``. For each problem it fits the default, distils it, and exports both
to ONNX. Beside them stands skl2onnx's export, in float64, of a scikit-learn GP of the same runs.
Its kernel is an anisotropic RBF plus noise, tuned on 500 runs at most.

Each form gets batches of held-out rows that take it about half a second. They take turns, and times
are medians. RMSE is in units of y's std.
"""

from __future__ import annotations

import os
import tempfile
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import skl2onnx
from harness import MIB, CommandLine, Timer, interleaved, rms, seconds
from peers import StationaryGP
from problems import ANALYTIC, Split, black_holes
from sklearn.gaussian_process import GaussianProcessRegressor

from skdgp import DeepGPRegressor
from skdgp.export import distill, to_onnx

Predict = Callable[[np.ndarray], Any]  # gives the means and the stds

TUNING_ROWS = 500
PROBE_ROWS, BATCH_SECONDS = 500, 0.5


def _in_onnx_runtime(graph: Path | bytes, threads: int) -> Predict:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(graph, options)
    return lambda X: session.run(None, {"X": X})


def _exported(name: str, model: Any, threads: int) -> dict[str, Predict]:
    forms: dict[str, Predict] = {name: partial(model.predict, return_std=True)}
    with tempfile.TemporaryDirectory() as folder:
        try:
            taken = seconds(to_onnx, model, path := Path(folder, "model.onnx"))
        except ValueError as refusal:
            print(refusal)
            return forms
        print(f"{name}: {path.stat().st_size / MIB:.2f} MiB of ONNX, written in {taken:.1f} s")
        return forms | {f"{name} in ONNX Runtime": _in_onnx_runtime(path, threads)}


def _skl2onnx(data: Split, threads: int) -> Predict:
    """skl2onnx 1.20 converts neither Matérn 5/2 nor ``normalize_y`` with a std."""
    tuned = StationaryGP(nu=np.inf).fit(data.X[:TUNING_ROWS], data.y[:TUNING_ROWS])
    shift, scale = data.y.mean(), data.y.std()
    gp = GaussianProcessRegressor(tuned.gp_.kernel_, optimizer=None)
    gp.fit(data.X / tuned.scale_, (data.y - shift) / scale)
    graph = skl2onnx.to_onnx(gp, data.X[:1], options={type(gp): {"return_std": True}})
    run = _in_onnx_runtime(graph.SerializeToString(), threads)

    def predict(X: np.ndarray) -> Any:
        mean, std = run(X / tuned.scale_)
        return shift + scale * mean.ravel(), scale * std

    return predict


def _row_timer(predict: Predict, X: np.ndarray) -> Timer:
    predict(probe := X[:PROBE_ROWS])
    n_rows = int(np.ceil(len(probe) * BATCH_SECONDS / seconds(predict, probe)))
    rows = np.resize(X, (n_rows, X.shape[1]))
    return lambda: seconds(predict, rows) / n_rows


def _compare(args: Namespace, data: Split) -> None:
    model = DeepGPRegressor(random_state=0).fit(data.X, data.y)
    quick = distill(model, random_state=0)
    forms = _exported("the model", model, args.threads) | _exported(
        "distilled", quick, args.threads
    )
    forms["skl2onnx in ONNX Runtime"] = _skl2onnx(data, args.threads)
    timers = {name: _row_timer(predict, data.X_test) for name, predict in forms.items()}
    times = interleaved(timers, args.rounds)
    for name, taken in times.items():
        error = rms(forms[name](data.X_test)[0] - data.y_test) / data.y_test.std()
        ratio = times["the model"] / taken
        print(f"{name:28}{1 / taken:12,.0f} rows/s {ratio:8.2f} times the model  RMSE {error:.4f}")


if __name__ == "__main__":
    command = CommandLine(__doc__, threads=1)
    command.option("--problems", ["friedman", "black_holes"], f"black_holes, {', '.join(ANALYTIC)}")
    command.option("--rounds", 3, "timings of each form")
    args = command.run()
    for name in args.problems:
        data = black_holes(0.2) if name == "black_holes" else ANALYTIC[name].split(0)
        print(f"[{name}: {len(data.X)} runs of {data.X.shape[1]} inputs]")
        _compare(args, data)
