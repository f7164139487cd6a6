"""The page's plots: skdgp's displays, in a small frame and with the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.stats import binom

from skdgp._report.assessment import Assessment
from skdgp._report.canvas import figure, name_levels
from skdgp._report.folds import some_of
from skdgp._report.markup import Html
from skdgp._report.policy import COVERAGE, LEVELS, PAGE, VERDICT
from skdgp._report.scores import Score
from skdgp._report.subject import Subject
from skdgp._report.verdict import PROMISED
from skdgp._report.words import number, percent
from skdgp.plotting import (
    CalibrationDisplay,
    EmulationDisplay,
    FieldDisplay,
    SliceDisplay,
    SobolDisplay,
    SurfaceDisplay,
)
from skdgp.plotting._inputs import Section

DECADES = 1e3  # the ratio of the greatest output to the least, beyond which axes are logarithmic
NEAREST_RUNS, SLICE_POINTS, MAP_POINTS = 12, 80, 30


def predictions(subject: Subject, score: Score) -> Html:
    held, truth = subject.assessment.held, subject.assessment.truth[:, score.columns]
    known = np.flatnonzero(~np.isnan(truth))
    drawn = np.unravel_index(some_of(known, PAGE.most_runs, subject.rng()), truth.shape)
    y = truth[drawn]
    mean, lower, upper = (
        own[:, score.columns][drawn] for own in (held.mean, held.lower, held.upper)
    )

    def draw(ax: Any) -> None:
        EmulationDisplay(y_true=y, mean=mean, lower=lower, upper=upper, coverage=COVERAGE).plot(ax)
        name = subject.label(score.name, 24)
        ax.set(title="", xlabel=f"Actual {name}", ylabel=f"Predicted {name}")
        ax.locator_params(nbins=5)
        ax.get_legend().remove()
        if min(y.min(), mean.min()) > 0 and y.max() > DECADES * y.min():
            ax.lines[0].remove()  # the diagonal
            ax.plot(*[[y.min(), y.max()]] * 2, "--", color="0.4", linewidth=1, zorder=1)
            ax.set(xscale="log", yscale="log")
            ax.set_ylim(bottom=min(y.min(), mean.min()) / 3)
            for axis in ax.xaxis, ax.yaxis:
                axis.set_major_formatter(lambda value, _: number(value))
                axis.set_minor_formatter(lambda *_: "")

    sample = f" A random {len(y):,} of {len(known):,} are shown." * (len(y) < len(known))
    return figure(
        draw,
        f"Predicted against actual {score.name}, with a typical error of {number(score.rmse)}",
        f"Predictions of unseen runs, with {PROMISED} intervals. Perfect ones lie on the dashed "
        f"line. Orange intervals miss the actual value.{sample}",
    )


def coverage(score: Score) -> Html:
    def draw(ax: Any) -> None:
        CalibrationDisplay(nominal=np.array(LEVELS), observed=np.array(score.coverages)).plot(ax)
        n, levels = np.round([1, *score.effective_runs, 1]), np.array([0, *LEVELS, 1])
        ends = np.divide(binom.interval(VERDICT.confidence, n, levels), n)
        ax.fill_between(levels, *ends, color="0.9", linewidth=0, zorder=0)
        ax.set(xlabel="Share promised", ylabel="Share inside the interval")
        for axis in ax.xaxis, ax.yaxis:
            axis.set_major_formatter(lambda share, _: f"{share:.0%}")

    return figure(
        draw,
        f"Coverage of {score.name}: the {PROMISED} intervals contain {percent(score.coverage)}",
        "Intervals of several widths. The grey band is the scatter that chance allows. Points "
        "below it mean that intervals are too narrow, and above it too wide.",
    )


def curve(subject: Subject, place: int, kind: str) -> Html:
    """Of the held-out run at this place."""
    own, (shown, x, label) = subject.assessment, subject.curve
    mean, std, truth = (v[[place], shown] for v in (own.held.mean, own.held.std, own.truth))
    run = subject.run(own.held.rows[place])

    def draw(axes: Any) -> None:
        FieldDisplay(mean=mean, std=std, y_true=truth, coverage=COVERAGE, x=x).plot(axes)
        axes[0].get_legend().remove()
        axes[0].set_ylabel(subject.label(own.scores[0].name, 18))
        axes[1].set(xlabel=label, ylabel="Error")

    return figure(
        draw,
        f"The predicted and the actual curve of {run}, and their difference",
        f"{kind}: {run}. The prediction is blue, with its {PROMISED} band. The actual run "
        "is dotted.",
        panels=2,
    )


def shares_along_curve(subject: Subject, inputs: Sequence[int]) -> Html:
    shown, x, label = subject.curve
    share, lower, upper = subject.importance.shares[:, None, shown][..., inputs]
    names = [subject.label(subject.assessment.table.names[j], 20) for j in inputs]

    def draw(ax: Any) -> None:
        SobolDisplay(indices=share, lower=lower, upper=upper, names=names, x=x).plot(ax)
        ax.get_legend().remove()
        ax.figure.legend(ax.lines, names, loc="outside upper center", ncols=2, frameon=False)
        ax.set(title="", xlabel=label)
        ax.yaxis.set_major_formatter(lambda share, _: f"{share:.0%}")

    alt = "Each input's share of the variance, along the outputs"
    return figure(draw, alt, "How the shares change along the outputs.")


def _moved_most(own: Assessment, rows: ndarray, j: int) -> int:
    """The output of a field that changes most along this input's slice."""
    section = Section(own.model, own.X.iloc[rows], [j], None, MAP_POINTS, None)
    means = own.model.predict(section.table.rows(section.points))
    return int(np.ptp(np.nan_to_num(means), axis=0).argmax())


def slices(subject: Subject, score: Score, inputs: Sequence[int]) -> list[Html]:
    """Slices of one output share their scale."""
    own, displays = subject.assessment, {}
    for j in inputs:
        rows = subject.design.rows
        if j not in own.table.levels:  # so the other inputs take values with which this one applies
            rows = rows[own.X.iloc[rows, j].notna().to_numpy()]
        output = _moved_most(own, rows, j) if own.is_field else score.columns.start
        missing = np.isnan(own.Y[rows, output]) & ~own.failed[rows]
        kept = rows[~own.discounted[rows, output] & ~missing]
        displays[j, output] = SliceDisplay.from_estimator(
            own.model,
            own.X.iloc[kept],
            own.Y[kept],
            feature=j,
            target=output,
            coverage=COVERAGE,
            n_points=SLICE_POINTS,
            n_runs=NEAREST_RUNS,
            ax=_spare_axes(),
        )

    def one(j: int, output: int) -> Html:
        display, name, target = displays[j, output], own.table.names[j], own.names[output]
        ends = [other.ax_.get_ylim() for (_, of), other in displays.items() if of == output]

        def draw(ax: Any) -> None:
            display.feature_name = subject.label(name)
            display.target_name = subject.label(target)
            display.plot(ax)
            ax.get_legend().remove()
            ax.set_ylim(np.min(ends), np.max(ends))
            _fit_axis(subject, ax.xaxis, j)

        span = f"{number(display.mean.min())} and {number(display.mean.max())}"
        return figure(draw, f"{target} as {name} changes: the prediction stays between {span}")

    return [one(*pair) for pair in displays]


def failures(subject: Subject, inputs: Sequence[int], output: int) -> Html:
    own, rows = subject.assessment, subject.design.rows
    failed = own.failed[rows] if own.is_field else np.isnan(own.Y[rows, output])
    names = [own.table.names[j] for j in inputs]

    def draw(ax: Any) -> None:
        display = SurfaceDisplay.from_estimator(
            own.model,
            own.X.iloc[rows],
            kind="failure",
            features=inputs,
            n_points=MAP_POINTS,
            show_runs=True,
            feature_names=[subject.label(name) for name in own.table.names],
            target=output,
            ax=ax,
            cmap="OrRd",
            alpha=0.6,
            vmin=0,
            vmax=1,
        )
        assert display.scatter_ is not None
        display.scatter_.set_facecolor(np.where(failed, "black", "white").tolist())
        for axis, j in zip((ax.xaxis, ax.yaxis), inputs, strict=True):
            _fit_axis(subject, axis, j)

    return figure(
        draw,
        f"The chance that a run fails, over {names[0]} and {names[1]}",
        "The chance of failure, with other inputs at typical values. Black runs failed, and white "
        "ones did not.",
    )


def _spare_axes() -> Any:
    from matplotlib.figure import Figure

    return Figure().subplots()


def _fit_axis(subject: Subject, axis: Any, j: int) -> None:
    table = subject.assessment.table
    if j in table.levels:
        name_levels(axis, [subject.value(j, level) for level in table.levels[j]])
    elif j not in table.clocks:
        axis.get_major_locator().set_params(nbins=5)
