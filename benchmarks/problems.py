"""The benchmarks' data: analytic functions, a synthetic simulator and the black-hole runs.

Every function takes rows of the unit cube, and every design is seeded.
"""

from __future__ import annotations

import gzip
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import N_INPUTS
from scipy.special import expit
from scipy.stats import qmc

from skdgp.datasets import load_black_holes

BLOCK_ROWS = 50_000
TEST_ROWS = 2000

Function = Callable[[np.ndarray], np.ndarray]


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def franke(U: np.ndarray) -> np.ndarray:
    a, b = 9 * U.T
    return (
        0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
        + 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        + 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
        - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)
    )


def ishigami(U: np.ndarray) -> np.ndarray:
    a, b, c = np.pi * (2 * U.T - 1)
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def piston(U: np.ndarray) -> np.ndarray:
    """The seconds that a piston takes for one cycle."""
    low, high = [30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 11e4, 296, 360]
    mass, area, first_volume, spring, pressure, ambient, filling = qmc.scale(U, low, high).T
    force = pressure * area + 19.62 * mass - spring * first_volume / area
    energy = pressure * first_volume * ambient / filling
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / volume**2))


def friedman(U: np.ndarray) -> np.ndarray:
    """Inputs after the fifth are idle."""
    a, b, c, d, e = U.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def chirp(U: np.ndarray) -> np.ndarray:
    return np.sin(10 * np.pi * U[:, 0] ** 3)


def spike(U: np.ndarray) -> np.ndarray:
    """A narrow bump on a slow wave."""
    x = 4 * U[:, 0] - 2
    return np.sin(x) + 2 * np.exp(-30 * x**2)


def disc(U: np.ndarray) -> np.ndarray:
    """A round cliff on a slope."""
    return (np.hypot(U[:, 0] - 0.45, U[:, 1] - 0.55) < 0.3) + 0.4 * U[:, 0] * U[:, 1]


def two_cliffs(U: np.ndarray) -> np.ndarray:
    """A cliff along each of two inputs, and a wave along the third."""
    return np.tanh(60 * (U[:, 0] - 0.35)) + np.tanh(60 * (U[:, 1] - 0.6)) + np.sin(4 * U[:, 2]) / 2


def currin(U: np.ndarray) -> np.ndarray:
    a, b = U.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return -np.expm1(-0.5 / b) * ratio


def curved(U: np.ndarray) -> np.ndarray:
    """Dette and Pepelyshev's."""
    a, b, c = U.T
    return (
        4 * (a - 2 + 8 * b - 8 * b**2) ** 2
        + (3 - 4 * b) ** 2
        + 16 * (c + 1) ** 0.5 * (2 * c - 1) ** 2
    )


def park(U: np.ndarray) -> np.ndarray:
    a, b, c, d = U.T
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def thin_ridge(U: np.ndarray) -> np.ndarray:
    return np.exp(-(((U[:, 1] - 0.3 - 0.4 * U[:, 0] ** 2) / 0.12) ** 2))


def dose_response(U: np.ndarray) -> np.ndarray:
    """Hill's curve, between asymptotes that are not 0 and 1."""
    return 3 + 40 / (1 + ((0.3 + 0.4 * U[:, 1]) / (0.02 + U[:, 0])) ** (4 + 3 * U[:, 2]))


def front(U: np.ndarray) -> np.ndarray:
    """A smooth step, on a slope."""
    return expit(25 * (U[:, 0] + 0.3 * np.sin(3 * U[:, 1]) - 0.7)) + 0.2 * U[:, 1]


def yielding(U: np.ndarray) -> np.ndarray:
    """A plastic strain, which is 0 below a stress."""
    return np.maximum(np.hypot(2 * U[:, 0], U[:, 1]) - 0.7 - 0.5 * U[:, 2], 0)


def damped(U: np.ndarray) -> np.ndarray:
    return np.exp(-(3 + 3 * U[:, 1]) * U[:, 0]) * np.cos(14 * U[:, 0] + U[:, 1])


def otl_circuit(U: np.ndarray) -> np.ndarray:
    """The midpoint voltage of a push-pull circuit with no output transformer."""
    low, high = [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]
    base1, base2, feedback, collector1, collector2, gain = qmc.scale(U, low, high).T
    load, base = gain * (collector2 + 9), 12 * base2 / (base1 + base2)
    return (load * (base + 0.74) + feedback * (11.35 + 0.74 * load / collector1)) / (
        load + feedback
    )


def wing_weight(U: np.ndarray) -> np.ndarray:
    """The weight of a light aircraft's wing."""
    low = [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025]
    high = [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08]
    area, fuel, aspect, sweep, q, taper, thickness, load, gross, paint = qmc.scale(U, low, high).T
    cos = np.cos(np.radians(sweep))
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    loading = fuel**0.0035 * q**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


def robot_arm(U: np.ndarray) -> np.ndarray:
    """The reach of four segments in a plane, from their angles and lengths."""
    return np.abs((U[:, 4:] * np.exp(2j * np.pi * U[:, :4].cumsum(1))).sum(1))


def matern_draw(U: np.ndarray) -> np.ndarray:
    """A draw from a Matérn 5/2 GP with length scales of 0.4 to 1.2, by random Fourier features."""
    rng, d, n_waves = np.random.default_rng(0), U.shape[1], 2000
    frequencies = rng.normal(size=(d, n_waves)) / np.sqrt(rng.chisquare(5, n_waves) / 5)
    phases = U / np.linspace(0.4, 1.2, d) @ frequencies + rng.uniform(0, 2 * np.pi, n_waves)
    return np.sqrt(2 / n_waves) * np.cos(phases).sum(1)


class Analytic(NamedTuple):
    function: Function
    n_inputs: int
    n_rows: int
    noise: float = 0.0  # its std, in training and test rows alike

    def split(self, seed: int) -> Split:
        """A Latin hypercube to train on, and uniform rows to test on."""
        rng = np.random.default_rng(seed)
        X = qmc.LatinHypercube(self.n_inputs, seed=rng).random(self.n_rows)
        X_test = rng.random((TEST_ROWS, self.n_inputs))
        y, y_test = (self.function(U) + rng.normal(0, self.noise, len(U)) for U in (X, X_test))
        return Split(X, y, X_test, y_test)


ANALYTIC = {
    problem.function.__name__: problem
    for problem in [
        Analytic(spike, 1, 25),
        Analytic(franke, 2, 40),
        Analytic(chirp, 1, 60, noise=0.05),
        Analytic(piston, 7, 70),
        Analytic(two_cliffs, 3, 100),
        Analytic(disc, 2, 120),
        Analytic(ishigami, 3, 150),
        Analytic(friedman, 8, 300, noise=1.0),
    ]
}

# Each function's number of inputs, and the kinds of small design on which intervals are judged.
FUNCTIONS: dict[Function, int] = {
    **{spike: 1, franke: 2, disc: 2, ishigami: 3, two_cliffs: 3, friedman: 6, piston: 7},
    **{currin: 2, curved: 3, park: 4, thin_ridge: 2, dose_response: 3, front: 2, yielding: 3},
    damped: 2,
}
DESIGNS: dict[str, Callable[[int, np.random.Generator], np.ndarray]] = {
    "even": lambda d, rng: qmc.LatinHypercube(d, seed=rng).random(10 * d + 10),
    "sparse": lambda d, rng: rng.random((5 * d + 5, d)),
    "inner": lambda d, rng: 0.1 + 0.8 * qmc.LatinHypercube(d, seed=rng).random(10 * d + 10),
}


def small_splits(design: str, seeds: int) -> Iterator[Split]:
    """Each of ``FUNCTIONS`` on designs of one kind, with 1,000 uniform rows to test on."""
    for f, d in FUNCTIONS.items():
        for rng in map(np.random.default_rng, range(seeds)):
            X, X_test = DESIGNS[design](d, rng), rng.random((1000, d))
            yield Split(X, f(X), X_test, f(X_test))


def simulator(U: np.ndarray) -> np.ndarray:
    """A smooth response with a step inside it, which falls to 0 beyond a curved boundary.

    It takes six inputs or more. Those after the sixth matter less and less.
    """
    a, b, c, d, e, f = U.T[:6]
    minor = np.sin(3 * U[:, 6:]) @ (1 / np.arange(3, U.shape[1] - 3))
    response = 2 + 2 * a * b + np.sin(5 * c + 2 * d) + minor + 1.5 * (e + 0.5 * f * a > 0.7)
    return np.where(a + 0.3 * np.sin(4 * b) - 0.4 * c * d > 0.35, response, 0.0)


def fill(X: np.ndarray, y: np.ndarray, seed: int = 0) -> None:
    """Write runs of the simulator in blocks. A longer design begins with the shorter one."""
    rng = np.random.default_rng(seed)
    for start in range(0, len(X), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        U = rng.random(X[rows].shape)
        X[rows], y[rows] = U, simulator(U)


def simulate(n_rows: int, n_inputs: int = N_INPUTS, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    X, y = np.empty((n_rows, n_inputs)), np.empty(n_rows)
    fill(X, y, seed)
    return X, y


def simulated_test(n_rows: int = 10_000, n_inputs: int = N_INPUTS) -> tuple[np.ndarray, np.ndarray]:
    """Runs that no training design holds."""
    return simulate(n_rows, n_inputs, seed=1)


def black_holes(test_share: float, path: Path | None = None, seed: int = 0) -> Split:
    """A random split of the shipped runs, or of a gzipped or plain CSV file with their columns."""
    if path is None:
        X, y = load_black_holes(return_X_y=True)
    else:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
            separation = file.readline().strip().split(",").index("a_au")
            table = np.loadtxt(file, delimiter=",")
        X, y = table[:, :-1], table[:, -1]
        X[:, separation] = np.log10(X[:, separation])
    order = np.random.default_rng(seed).permutation(len(X))
    test, train = np.split(order, [round(test_share * len(X))])
    return Split(X[train], y[train], X[test], y[test])
