"""
Emulating binary black hole formation
=====================================

A simulator follows two massive stars, and reports the chirp mass of the pair of black holes that
they form, or 0 if they form none. So its output has cliffs in 11 dimensions. This fits the
default model to 9,000 of the runs that ship with skdgp, and scores it on the other 1,000. Beside it
is a stationary GP, which is the same estimator with ``n_layers=1``.

A few runs beside a cliff cause most of the squared error, so the two have a similar :term:`NSE`.
But the default puts a :term:`gate` at the cliff, and is far more precise away from it, which shows
in the :term:`CRPS`.

The script also takes a larger file of runs, and the paper's settings::

    python plot_black_holes.py runs.csv.gz --paper --layers 2 3 --seeds 0 1 2

The file is any table that :func:`~skdgp.datasets.read_runs` takes. Other columns are ignored.

The paper's own figures come from another simulator, COMPAS, so they are only a rough guide.
"""

import argparse
import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split

from skdgp import DeepGPRegressor
from skdgp.datasets import load_black_holes, read_runs
from skdgp.metrics import coverage, crps, nash_sutcliffe_efficiency
from skdgp.plotting import EmulationDisplay

COLUMNS = "m1,m2,a_au,v1,theta1,phi1,omega1,v2,theta2,phi2,omega2,chirp_mass"
NAMES = COLUMNS.split(",")
MIN_RUNS = 100
PAPER = {2: (0.9431, 0.917), 3: (0.9576, 0.904)}  # NSE and coverage, by the number of layers


def load(path):
    """Return X and y as ``load_black_holes`` does: with the separation as its log10."""
    runs = read_runs(path, columns=NAMES)
    table = runs.apply(pd.to_numeric, errors="coerce").astype(float)
    for i, j in np.argwhere(~np.isfinite(table.to_numpy()))[:1]:
        raise ValueError(f"{path}: row {runs.index[i]}, column {NAMES[j]}: needs a finite number")
    if (bad := table["a_au"] <= 0).any():
        raise ValueError(
            f"{path}: row {bad.idxmax()}, column a_au: must be positive. Give the separation in "
            "AU, not its logarithm"
        )
    if len(table) < MIN_RUNS:
        raise ValueError(f"{path}: it has {len(table)} runs, and at least {MIN_RUNS} are needed")
    table["a_au"] = np.log10(table["a_au"])
    return table[NAMES[:-1]].to_numpy(), table[NAMES[-1]].to_numpy()


# %%
# The inputs go in as they are: the estimator scales them itself. The CRPS, in solar masses, judges
# the mean and the std together, and lower is better. The plot shows the first seed.


def main():
    parser = argparse.ArgumentParser(description="Emulate a simulator of binary black holes.")
    parser.add_argument("path", nargs="?", help=f"a .csv or .csv.gz with the columns {COLUMNS}")
    parser.add_argument(
        "--paper", action="store_true", help="100 inducing points, no neighbours, 5%% held out"
    )
    parser.add_argument("--layers", type=int, nargs="+", default=[2], help="depths to fit")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0], help="each splits and fits anew"
    )
    args = parser.parse_args()
    if min(args.layers) < 1 or min(args.seeds) < 0:
        parser.error("--layers must be at least 1, and --seeds at least 0")
    try:
        X, y = load_black_holes(return_X_y=True) if args.path is None else load(args.path)
    except (ImportError, OSError, ValueError) as error:
        parser.error(str(error))

    settings = {"conditioning": "inducing", "n_inducing": 100} if args.paper else {}
    held_out = 0.05 if args.paper else 0.1
    names = {
        n: f"Deep GP, {n} layers" if n > 1 else "Stationary GP" for n in sorted({1, *args.layers})
    }
    panels, found = {}, {}

    print(f"{len(y):,} runs, {held_out:.0%} of them held out")
    print(
        f"{'':18} {'seed':>5} {'NSE':>7} {'95% coverage':>13} {'CRPS':>6} {'fit, s':>7}", flush=True
    )
    for n_layers, name in names.items():
        for seed in args.seeds:
            X_train, X_test, y_train, y_test = train_test_split(
                X, y, test_size=held_out, random_state=seed
            )
            model = DeepGPRegressor(
                n_layers=n_layers, verbose=int(sys.stderr.isatty()), random_state=seed, **settings
            )
            start = time.perf_counter()
            model.fit(X_train, y_train)
            seconds = time.perf_counter() - start
            mean, std = model.predict(X_test, return_std=True)
            lower, upper = model.predict_interval(X_test)
            print(
                f"{name:18} {seed:5} {nash_sutcliffe_efficiency(y_test, mean):7.2%} "
                f"{coverage(y_test, lower, upper):13.1%} {crps(y_test, mean, std):6.3f} "
                f"{seconds:7.0f}",
                flush=True,
            )
            found.setdefault(name, model.structure_)
            display = EmulationDisplay(
                y_true=y_test, mean=mean, lower=lower, upper=upper, target_name="chirp mass"
            )
            panels.setdefault(name, display)
        if args.paper and n_layers in PAPER:
            nse, covered = PAPER[n_layers]
            print(f"{'  the paper, on COMPAS':24} {nse:7.2%} {covered:13.1%}")

    for name, structure in found.items():
        print(f"\n{name}:\n{structure}")

    figure = plt.figure(figsize=(4.6 * len(panels), 4.8), layout="constrained")
    axes = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for ax, (name, display) in zip(axes, panels.items(), strict=True):
        display.plot(ax)
        ax.set_title(f"{name}\n{ax.get_title()}")
        ax.set_ylim(y.min() - 0.25 * np.ptp(y), y.max() + 0.25 * np.ptp(y))  # not the widest bars
    figure.savefig("black_holes.png")
    print("Saved black_holes.png")


if __name__ == "__main__":
    main()
