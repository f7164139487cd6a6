"""A fitted model as an ONNX file."""

from __future__ import annotations

import json
import os
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from skdgp._engine.backend import drafts
from skdgp._engine.backend.modes import engine_mode
from skdgp._engine.backend.trees import mapped
from skdgp._engine.posteriors.nearest import NearestNeighborPosterior
from skdgp._estimator.constraints import checked_noise
from skdgp._predictive import output_names, steps_of
from skdgp.export._formulas import Formula
from skdgp.export._onnx_check import Inputs, disagreement
from skdgp.export._torch import to_torch


class NotExportableError(TypeError, ValueError):
    """For the model's class, or for what its fit has found."""


def _refusal(reason: str) -> NotExportableError:
    return NotExportableError(
        f"This model cannot be written in ONNX: {reason.rstrip('.')}. A small network that "
        "learns its predictions can be exported in its place: to_onnx(distill(model), path), with "
        "skdgp.export.distill."
    )


def _require_extra() -> None:
    # Or ONNX Runtime would report to Microsoft, for a user who has asked only for a file.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        for name in ("onnx", "onnxruntime"):
            import_module(name)
    except ImportError as error:
        raise ImportError(
            "to_onnx needs onnx and onnxruntime: run `pip install onnx onnxruntime`, or install "
            "skdgp with its extra, `pip install 'skdgp[onnx]'`."
        ) from error


def _without_neighbors(node: Any) -> Any:
    if isinstance(node, NearestNeighborPosterior):
        raise TypeError(
            "it has a member with conditioning='local', which looks up each row's nearest "
            "neighbours among the runs and factorises their covariance. Fit it with "
            "conditioning='inducing' or 'exact'"
        )
    return node


def _metadata(model: Any, inputs: Inputs, levels: dict[int, Any], noise: bool) -> dict[str, Any]:
    steps, last = steps_of(model)
    first, table, ends = [*steps, last][0], inputs.space.table, inputs.space.ends
    columns, outputs = range(len(table.names)), output_names(model)
    ranges = [None] * len(columns) if ends is None else inputs.unscaled(ends).T.tolist()
    return {
        "input_names": list(getattr(first, "feature_names_in_", table.columns or table.names)),
        "input_levels": [levels.get(j) for j in columns],
        "input_ranges": [None if j in levels else ranges[j] for j in columns],
        "input_time_units": [table.clocks[j].unit if j in table.clocks else None for j in columns],
        "output_names": None if outputs is None else list(outputs),
        "include_noise": noise,
    }


def _json(entry: Any) -> str:
    def plain(label: Any) -> Any:
        return (
            label.item() if isinstance(label, np.bool_ | np.integer | np.floating) else str(label)
        )

    return json.dumps(entry, ensure_ascii=False, default=plain)


def to_onnx(model: Any, path: str | os.PathLike[str], *, include_noise: bool = True) -> None:
    """Write a fitted emulator as an ONNX file, which predicts without Python or skdgp.

    It needs the extra ``onnx``.

    Parameters
    ----------
    model : fitted regressor
        Any that :func:`to_torch` takes, unless a member has ``conditioning="local"``.
    path : str or path
        Of the file. One that is there is replaced, but only if the export succeeds.
    include_noise : bool, default=True
        As in ``predict``. False gives the std of the simulator's mean response.

    Notes
    -----
    The file's input ``"X"`` is float64, of shape (n_rows, n_features) for any number of rows, in
    the user's units. A categorical column holds each level's position. Its outputs ``"mean"`` and
    ``"std"`` have the shapes that ``predict`` gives. Its metadata hold the names, levels and ranges
    of the inputs: see :ref:`onnx`.

    Before it is written, the file is run in ONNX Runtime on rows at, between and around the runs.
    The mean must be within 1e-6 of y's std, and the std within 3%. A model that fails or cannot be
    expressed is refused with the reason. Its distilled form can still be exported.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import onnxruntime
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.export import to_onnx
    >>> X = np.linspace(0, 3, 20)[:, None]
    >>> model = DeepGPRegressor(random_state=0).fit(X, np.sin(X[:, 0]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     to_onnx(model, f"{folder}/sine.onnx")
    ...     session = onnxruntime.InferenceSession(f"{folder}/sine.onnx")
    >>> mean, std = session.run(["mean", "std"], {"X": np.array([[1.0]])})
    >>> mean.round(3)
    array([0.841])
    """
    noise = checked_noise(include_noise, "to_onnx")
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a path, got {type(path).__name__}.")
    if (file := Path(path).resolve()).is_dir():
        raise IsADirectoryError(f"{file} is a folder. Give the name of a file.")
    if not file.parent.is_dir():
        raise FileNotFoundError(f"The folder {file.parent} does not exist.")
    _require_extra()
    from onnx.helper import set_model_props

    from skdgp.export._onnx_graph import graph_of

    with engine_mode():
        try:
            mapped(formula := Formula.of(model), _without_neighbors)
            module = to_torch(model, include_noise=noise)
        except TypeError as error:
            raise _refusal(str(error)) from None
        inputs, levels = Inputs.of(model), formula.levels
        metadata = _metadata(model, inputs, levels, noise)
        counts = {j: (metadata["input_names"][j], len(own)) for j, own in levels.items()}
        try:
            graph = graph_of(module, inputs.trials()[0, 0], counts)
        except NotImplementedError as error:
            raise _refusal(f"it would need {error}") from error
    set_model_props(graph, {key: _json(entry) for key, entry in metadata.items()})
    if reason := disagreement(contents := graph.SerializeToString(), inputs, noise):
        raise _refusal(reason)
    drafts.replace(Path(path), lambda draft: draft.write(contents))
