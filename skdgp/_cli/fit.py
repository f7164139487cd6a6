"""``skdgp fit``."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._cli.checks import save
from skdgp._cli.columns import Runs, named, refuse, runs_of
from skdgp._cli.models import save_model
from skdgp._cli.terminal import UsageError, cause_of, progress, say, show
from skdgp._report import assess, html
from skdgp._report.words import counted
from skdgp.datasets._runs_file import listed, opened

DAY = 86_400e6  # in the unit of the dates that are read
# The starts of warnings that count the runs from 0, so that a note takes their place.
REPLACED = ("The fit discounted", "Y holds the fill value")


def _is_categorical(column: Any) -> bool:
    return column.dtype.kind in "Ob"


def _some(runs: Runs, which: Any) -> str:
    labels = np.array(runs.labels)[which]
    return f"{counted(len(labels), 'run')}: {listed(labels)}"


def _periods(args: Namespace, X: Any) -> dict[str, float]:
    pairs = (
        (own, p) for given, p in args.period for own in named([given], [*X], "--period", "input")
    )
    return {name: period * (DAY if X[name].dtype.kind == "M" else 1) for name, period in pairs}


def _bounds(args: Namespace, Y: Any) -> dict[str, tuple[float | None, float | None]]:
    """Those for all targets give way to those for some."""
    found: dict[str, Any] = {}
    for given, pair in sorted(args.bounds, key=lambda own: bool(own[0])):
        found |= dict.fromkeys(named([given], [*Y], "--bounds", "target") if given else Y, pair)
    return found


def _estimator(args: Namespace, runs: Runs) -> Any:
    X = runs.X
    own: dict[str, Any] = {}
    if args.categorical:
        own["categorical_features"] = [name for name in X if _is_categorical(X[name])]
    if args.period:
        own["periodic_features"] = _periods(args, X)
    if args.keep_outliers:
        own["outliers"] = "keep"
    if (gaps := X.select_dtypes("number").isna()).any(axis=None):
        own["missing_inputs"] = "model"
        runs.notes.append(
            f"Empty cells of {listed(gaps.columns[gaps.any()])} are taken as unknown, in "
            f"{_some(runs, gaps.any(axis=1))}."
        )
    failed = runs.Y.isna().all(axis=1) if runs.is_field else runs.Y.isna().any(axis=1)
    if failed.any():
        runs.notes.append(f"An empty output is taken as a failure, in {_some(runs, failed)}.")
    shared = {"target_bounds": _bounds(args, runs.Y) or None, "random_state": args.seed}
    if runs.is_field:
        return FieldRegressor(DeepGPRegressor(**own) if own else None, **shared)
    return DeepGPRegressor(failed_runs="model" if failed.any() else "raise", **own, **shared)


def _refuse_beyond(bounds: dict[str, Any], Y: Any) -> None:
    """The library counts the runs from 0. This names the worst, by its row in the file."""
    low, high = np.array([bounds.get(name, (None, None)) for name in Y], dtype=float).T
    beyond = np.fmax(low - Y, Y - high)
    worst = np.nanmax(beyond.to_numpy(), initial=0)
    refuse(
        (beyond == worst) & (beyond > 0),
        f"the value lies outside --bounds, by {worst:.3g}. Widen them, correct the value, or "
        "empty the cell if the run failed.",
    )


def _fit(model: Any, runs: Runs, y: Any, params: dict[str, Any]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "|".join(REPLACED))
        try:
            with progress():
                model.set_params(verbose=1).fit(runs.X, y, **params)
        except ValueError as error:
            if "outside target_bounds" in str(error):
                _refuse_beyond(model.target_bounds, runs.Y)
            raise
    model.set_params(verbose=0)


def _overview(runs: Runs) -> str:
    def with_kind(name: str) -> str:
        if _is_categorical(column := runs.X[name]):
            return f"{name} ({counted(column.nunique(dropna=False), 'level')})"
        return f"{name} (dates)" if column.dtype.kind == "M" else name

    count = runs.Y.shape[1]
    outputs = f"A field of {count:,} outputs" if runs.is_field else "Target" + "s" * (count > 1)
    inputs = ", ".join(map(with_kind, runs.X))
    return f"{counted(len(runs.X), 'run')}. Inputs: {inputs}. {outputs}: {listed(runs.Y)}."


def _structure(model: Any, runs: Runs) -> str:
    if runs.is_field:
        parts = {f"component {i}": own.structure_ for i, own in enumerate(model.estimators_, 1)}
        if not parts:
            return "The structure is one stationary GP for the whole field."
    else:
        found = model.structure_ if runs.Y.shape[1] > 1 else [model.structure_]
        parts = dict(zip(runs.Y, found, strict=True))
    return "\n\n".join(f"Structure of {name}:\n{own}" for name, own in parts.items())


def _judge(args: Namespace, model: Any, runs: Runs, y: Any, params: dict[str, Any]) -> None:
    say("Cross-validating...")
    with progress("Refits") as reached:
        found = assess(
            model, runs.X, y, fit_params=params, random_state=args.seed, progress=reached
        )
    show(f"\n{found.summary()}")
    if args.report:
        title = f"An emulator of {os.path.basename(args.runs)}"
        with progress("Drawing the report") as reached:
            page = html(
                found,
                title=title,
                notes=runs.notes,
                row_labels=runs.labels,
                units=runs.units,
                progress=reached,
            )
        save(args.report, lambda file: file.write(page.encode(errors="replace")))
        say(f"Saved the report as {args.report}.")


def run(args: Namespace) -> None:
    try:
        wanted = [name.strip() for given in args.target for name in given.split(",")]
        with opened(args.runs, wanted, args.sheet, args.encoding) as file:
            runs = runs_of(file, args)
        model = _estimator(args, runs)
        for line in [_overview(runs), *runs.notes, "Fitting..."]:
            say(line)
        y, params = runs.Y.squeeze(axis=1), {}
        if runs.noise_variance is not None:
            params["noise_variance"] = runs.noise_variance.squeeze(axis=1).to_numpy()
        _fit(model, runs, y, params)
    except UsageError:
        raise
    except ValueError as error:
        raise ValueError(f"{args.runs}: {error}") from None
    if args.model:
        save_model(model, args.model)
    say(f"Saved the model as {args.model}." if args.model else "To keep the model, add --model.")
    if len(model.outliers_):
        runs.notes.append(
            f"Outliers or fill values were discounted, in {_some(runs, model.outliers_)}. If they "
            "are true, add --keep-outliers. If they mark failed runs, empty those cells."
        )
        say(runs.notes[-1])
    show(_structure(model, runs))
    try:
        if not args.no_scores:
            _judge(args, model, runs, y, params)
    except BrokenPipeError:
        raise
    except Exception as error:
        kept = f"the model is saved as {args.model}" if args.model else "the model was fitted"
        what = "report" if args.report else "cross-validation"
        raise ValueError(f"{kept}, but the {what} failed: {cause_of(error)}") from None
