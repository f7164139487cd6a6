"""Accuracy and coverage, fit by fit, beside other packages and among our own variants.

    python benchmarks/accuracy.py [peers] [designs] [family] [--keep DIRECTORY]

peers
    The defaults beside each model of ``peers.py``, which needs the ``benchmark`` extra. An analytic
    problem trains on Latin hypercubes, and is scored on 2,000 uniform rows, with noise if it has
    any. The black holes are split once, 8,000 to 2,000. A ratio is our figure over a peer's on the
    same runs. The best peer is chosen afresh for each fit and score, by its error on the test rows.
designs
    The defaults beside the two GPs whose intervals hold best in ``peers``, on 15 functions and
    three kinds of small design.
family
    The defaults beside the variants under ``structure="plain", nu=2.5``, on six small problems.

``scoring.py`` defines the scores. Seconds are the processor's, for ``fit``. With ``--keep``, each
model's scores go to a file as they come, and no fit that is there is made again. So delete a
model's file when its code changes.
"""

from __future__ import annotations

import json
import time
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import problems
from harness import CommandLine
from peers import SMT, Boosting, BoTorch, LibKriging, StationaryGP
from problems import ANALYTIC, DESIGNS, FUNCTIONS, Analytic, Split, black_holes, small_splits
from scipy.stats import gmean
from scoring import POOR, Judged, judged, summary
from sklearn.base import BaseEstimator, clone

from skdgp import DeepGPRegressor

OURS, BLACK_HOLES = "skdgp", "black_holes"
TUNING_ROWS = 500
KINDS = {
    "smooth": ["franke", "piston", "ishigami", "currin", "curved", "park", "damped"],
    "smooth and new": ["otl_circuit", "wing_weight", "robot_arm", "matern_draw"],
    "noisy": ["chirp", "friedman"],
    "sharp": ["spike", "thin_ridge", "dose_response", "front", "yielding"],
    "cliffs": ["two_cliffs", "disc", BLACK_HOLES],
}
NOISY = KINDS["noisy"] + KINDS["cliffs"]  # a stationary GP needs a nugget to pass a cliff
# These had no part in the design of skdgp, and were chosen before any was fitted.
NEW = {
    problems.otl_circuit: 6,
    problems.wing_weight: 10,
    problems.robot_arm: 8,
    problems.matern_draw: 4,
}
PROBLEMS = {f.__name__: Analytic(f, d, 10 * d + 10) for f, d in (FUNCTIONS | NEW).items()}
PROBLEMS |= ANALYTIC
FAMILY: dict[str, dict[str, Any]] = {
    "plain": {},
    "stationary": {"n_layers": 1},
    "Dunlop's (α = 1)": {"alpha_mode": "fixed", "heteroscedastic": False},
    "the paper's": {"heteroscedastic": False},
    "α per input": {"alpha_sharing": "input"},
    "3 layers, α per layer": {"n_layers": 3, "alpha_sharing": "layer"},
    "width 2": {"hidden_width": 2},
    "warping": {"layer_type": "warping"},
}


class Fit(NamedTuple):
    scores: Judged
    seconds: float


def fitted(args: Namespace, name: str, model: BaseEstimator, case: str, data: Split) -> Fit:
    """One model's fit to one design, from its file if that has it."""
    path = args.keep and args.keep / f"{name}.json"
    kept = json.loads(path.read_text()) if path and path.exists() else {}
    if case not in kept:
        start = time.process_time()
        model = clone(model).fit(data.X, data.y)
        taken = time.process_time() - start
        kept[case] = judged(model, data.X_test, data.y_test), taken
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(kept))
    scores, taken = kept[case]
    return Fit(Judged(*scores), taken)


def splits(problem: str, n_designs: int) -> dict[str, Split]:
    if problem == BLACK_HOLES:
        return {problem: black_holes(0.2)}
    return {f"{problem} {seed}": PROBLEMS[problem].split(seed) for seed in range(n_designs)}


def ours(**params: Any) -> DeepGPRegressor:
    return DeepGPRegressor(random_state=0, **params)


def models(noisy: bool) -> dict[str, BaseEstimator]:
    return {
        OURS: ours(),
        "scikit-learn Matérn": StationaryGP(2, TUNING_ROWS),
        "scikit-learn RBF": StationaryGP(2, TUNING_ROWS, nu=np.inf),
        "libKriging": LibKriging(noisy, TUNING_ROWS),
        "SMT": SMT(noisy, TUNING_ROWS),
        "BoTorch": BoTorch(True, TUNING_ROWS),  # its default is to learn the noise
        "BoTorch interpolating": BoTorch(noisy, TUNING_ROWS),
        "boosted trees": Boosting(),
    }


def warm_up(estimators: Iterable[BaseEstimator]) -> None:
    """Pay for imports and first calls before the clock starts."""
    for model in estimators:
        model.fit(*ANALYTIC["spike"].split(0)[:2])


Results = dict[str, dict[str, Fit]]  # by case, then by model


def ratios(results: Results, score: str, rivals: list[str]) -> dict[str, float]:
    """Our score over the least of the rivals', for each case."""
    return {
        case: getattr(fits[OURS].scores, score)
        / min(getattr(fits[name].scores, score) for name in rivals)
        for case, fits in results.items()
    }


def compared(results: Results, rivals: list[str]) -> str:
    cells = []
    for score in ("rmse", "crps"):
        each = ratios(results, score, rivals)
        worst, values = max(each, key=each.__getitem__), np.array([*each.values()])
        quartiles = " ".join(f"{q:.3f}" for q in np.percentile(values, [25, 50, 75]))
        cells.append(
            f"{score.upper()} quartiles {quartiles}  won {np.mean(values < 1):4.0%}  "
            f"worst {each[worst]:5.3f} {f'({worst})':18}"
        )
    return "".join(cells)


def peers(args: Namespace) -> None:
    warm_up(models(noisy=False).values())
    names = [*models(noisy=False)]
    rivals, results = names[1:], {}
    print("Over the best peer, whose name is that of the least median RMSE:")
    for problem in args.problems:
        cases, entrants = splits(problem, args.designs), models(problem in NOISY)
        own = results[problem] = {
            case: {name: fitted(args, name, model, case, data) for name, model in entrants.items()}
            for case, data in cases.items()
        }
        rmse = {name: np.median([own[case][name].scores.rmse for case in own]) for name in names}
        label = "{} ({} × {})".format(problem, *next(iter(cases.values())).X.shape)
        print(
            f"{label:24}{compared(own, rivals)}our RMSE {rmse[OURS]:.4f}  "
            f"least coverage {min(fits[OURS].scores.coverage for fits in own.values()):.2f}  "
            f"{min(rivals, key=rmse.__getitem__)}"
        )

    def pooled(chosen: Iterable[str]) -> Results:
        return {case: fits for name in chosen for case, fits in results.get(name, {}).items()}

    print()
    for kind, chosen in (KINDS | {"all": args.problems}).items():
        if own := pooled(chosen):
            print(f"{f'{kind}, {len(own)} fits':24}{compared(own, rivals)}")
    every = pooled(args.problems)
    print("\nOver each peer:")
    for name in rivals:
        times = [fits[OURS].seconds / fits[name].seconds for fits in every.values()]
        print(f"{name:24}{compared(every, [name])}time median {np.median(times):.2f}")
    print("\nEach model:")
    for name in names:
        scores, times = zip(*(fits[name] for fits in every.values()), strict=True)
        print(f"{name:24}{summary([*scores])}  median seconds {np.median(times):.2f}")


def designs(args: Namespace) -> None:
    chosen = (OURS, "scikit-learn Matérn", "BoTorch")
    entrants = {name: models(noisy=False)[name] for name in chosen}
    warm_up(entrants.values())
    functions = np.repeat([f.__name__ for f in FUNCTIONS], args.seeds)
    for design in DESIGNS:
        runs = list(zip(functions, small_splits(design, args.seeds), strict=True))
        for name, model in entrants.items():
            fits = [
                fitted(args, name, model, f"{f} {design} {i % args.seeds}", data).scores
                for i, (f, data) in enumerate(runs)
            ]
            poor = dict.fromkeys(functions[[fit.coverage < POOR for fit in fits]])
            print(f"{design:7}{name:21}{summary(fits)}\n{'':28}poor on: {', '.join(poor)}")


def family(args: Namespace) -> None:
    variants = {name: ours(structure="plain", nu=2.5, **own) for name, own in FAMILY.items()}
    small = [name for name, problem in ANALYTIC.items() if problem.n_rows <= 120]
    cases = [case for name in small for case in splits(name, args.family_designs).items()]
    warm_up([ours()])
    for name, model in ({OURS: ours()} | variants).items():
        scores, times = zip(*(fitted(args, name, model, *case) for case in cases), strict=True)
        coverage, _, rmse, crps = np.transpose(scores)
        print(
            f"{name:24}RMSE {gmean(rmse):.3f}  CRPS {gmean(crps):.3f}  "
            f"mean coverage {coverage.mean():.1%}  seconds {gmean(times):.1f}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    every_problem = [name for names in KINDS.values() for name in names]
    command = CommandLine(__doc__, peers, designs, family, threads=1)
    command.add_argument("--keep", type=Path, help="a directory for the scores of each fit")
    command.add_argument(
        "--problems", nargs="+", choices=every_problem, default=every_problem, help="in peers"
    )
    command.option("--designs", 5, "designs for each analytic problem, in peers")
    command.option("--seeds", 3, "designs of each kind for each function, in designs")
    command.option("--family-designs", 1, "designs for each problem, in family")
    command.run()
