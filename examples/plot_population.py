"""
Ten million binaries
====================

To predict a population of black holes, an emulator must be evaluated for many millions of binary
stars. :func:`~skdgp.export.distill` turns it into a small network that is quick enough.
"""

import time

import matplotlib.pyplot as plt
import numpy as np

from skdgp import DeepGPRegressor
from skdgp.datasets import load_black_holes
from skdgp.export import distill

X, y = load_black_holes(return_X_y=True)
model = DeepGPRegressor(random_state=0).fit(X, y)

# %%
# The runs are uniform in the heavier star's mass, but in nature heavy stars are rare. So the
# network is trained around a sample of the population, and not around the runs.

SLOPE = 2.3  # of the initial mass function
rng = np.random.default_rng(0)


def binaries(n):
    m1 = rng.uniform(150 ** (1 - SLOPE), 8 ** (1 - SLOPE), n) ** (1 / (1 - SLOPE))
    columns = [m1, rng.uniform(0.1, m1), rng.uniform(-2, 3, n)]
    for _ in range(2):  # each supernova's kick: its speed, its direction, and the orbit's phase
        speed, polar = 265 * np.sqrt(rng.chisquare(3, n)), np.arccos(rng.uniform(-1, 1, n))
        columns += [speed, polar, *rng.uniform(0, 2 * np.pi, (2, n))]
    return np.column_stack(columns)


quick = distill(model, binaries(50_000), random_state=0)
print(f"The network differs from the emulator by {quick.fidelity_:.0%} of the output's std.")

# %%
# A binary forms a pair of some chirp mass, or nothing. Near the cliff between the two, the mean is
# a blend that no binary has. If a pair of mass m forms with the chance p, the mean is p m and the
# variance is p (1 − p) m². So the mean and the std together give both p and m.

edges = np.geomspace(3, 45, 81)


def pairs_per_million(regressor, n_rows, batch):
    counts, start = 0, time.perf_counter()
    for _ in range(n_rows // batch):
        mean, std = regressor.predict(binaries(batch), return_std=True)
        chance = mean**2 / (mean**2 + std**2)
        counts += np.histogram(mean / chance.clip(min=1e-12), edges, weights=chance)[0]
    print(f"{n_rows:,} binaries in {time.perf_counter() - start:.1f} s")
    return 1e6 * counts / n_rows


slowly = pairs_per_million(model, 20_000, 20_000)
population = pairs_per_million(quick, 10_000_000, 250_000)

# %%
# The runs themselves, each weighted by how common its stars are, give a coarse check. The
# emulator misses most pairs below 8 solar masses, of which it saw few, and so does the network.

weights = X[:, 0] ** -SLOPE / np.sum(X[:, 0] ** -SLOPE)
runs, squares = (1e6 * np.histogram(y, edges[::4], weights=w)[0] / 4 for w in (weights, weights**2))
step = np.log10(edges[1] / edges[0])

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.stairs(slowly / step, edges, color="0.7", label="20,000 binaries, by the emulator")
ax.stairs(population / step, edges, linewidth=2, label="10,000,000 binaries, by the network")
errors = np.sqrt(1e6 * squares / 4)
ax.errorbar(edges[2::4], runs / step, errors / step, fmt="k.", label="10,000 runs, reweighted")
ax.set(xscale="log", xlabel="Chirp mass (solar masses)", ylim=(0, 1.5 * population.max() / step))
ax.set_ylabel("Pairs per million binaries, per decade of mass")
ax.set_xticks([3, 5, 10, 20, 40], labels=[3, 5, 10, 20, 40])
ax.minorticks_off()
ax.legend(loc="upper left")
figure.savefig("population.png")
