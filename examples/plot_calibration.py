"""
From a table of runs to a posterior
===================================

A made-up simulator gives a drug's concentration in the blood at ten times after a dose. Its runs
are in a file, crashes and all. One patient has been measured after two doses. How quickly does this
patient absorb and clear the drug, and into what volume?
"""

import io

import numpy as np
import pandas as pd
from scipy.stats import lognorm, qmc

from skdgp import FieldRegressor
from skdgp.diagnostics import sobol_indices
from skdgp.inverse import implausibility, infer_inputs
from skdgp.plotting import PosteriorDisplay, SobolDisplay

HOURS = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16])
OUTPUTS = [f"{hours:g} h" for hours in HOURS]
RANGES = {"absorption": (0.6, 2.5), "clearance": (1, 6), "volume": (15, 45), "dose": (100, 400)}


def simulator(runs):
    """In mg/l. A capsule dissolves more slowly than a syrup, and the slowest runs crash."""
    absorption, clearance, volume, dose = runs[list(RANGES)].to_numpy().T[..., None]
    rise = absorption * np.where(runs[["form"]] == "capsule", 0.7, 1.0)
    fall = clearance / volume
    curves = dose / volume * rise / (rise - fall) * (np.exp(-fall * HOURS) - np.exp(-rise * HOURS))
    return pd.DataFrame(np.where(rise < 0.5, np.nan, curves), columns=OUTPUTS)


def design(n_runs, seed):
    unit = qmc.LatinHypercube(4, seed=seed).random(n_runs)
    runs = pd.DataFrame(qmc.scale(unit, *np.transpose(list(RANGES.values()))), columns=list(RANGES))
    return runs.assign(form=np.resize(["capsule", "syrup"], n_runs))


runs = design(80, seed=0)
file = io.StringIO(runs.join(simulator(runs)).to_csv(index_label="run"))

truth = {"absorption": 1.3, "clearance": 3.6, "volume": 27}
trials = pd.DataFrame({"dose": [150, 300], "form": ["capsule", "syrup"]})
observed = simulator(trials.assign(**truth))
observed += np.random.default_rng(0).normal(0, 0.25, observed.shape)
observed.loc[0, "12 h"] = np.nan  # a sample was lost

# %%
# Fit the emulator, and ask which inputs matter for a syrup. Absorption acts only on the first
# blood samples and clearance mostly on the last, so both early and late samples are needed.

table = pd.read_csv(file, index_col="run")
model = FieldRegressor(random_state=0).fit(table.drop(columns=OUTPUTS), table[OUTPUTS])

indices = sobol_indices(model, {"form": ["syrup"]}, random_state=0)
display = SobolDisplay.from_result(indices, features=list(RANGES), x=HOURS)
display.axes_[1].set_xlabel("Hours")
display.figure_.savefig("calibration_sobol.png")

# %%
# History matching needs no prior. The second trial alone rules out most of 10,000 possible
# patients.

candidates = design(10_000, seed=1).assign(**trials.loc[1])
ruled_out = implausibility(model, candidates, observed.loc[1], noise_std=0.25) > 3
print(f"Ruled out: {ruled_out.mean():.1%}")

# %%
# The posterior uses both trials, and a prior on the volume.

prior = {"volume": lognorm(0.18, scale=29)}
posterior = infer_inputs(model, observed, 0.25, prior=prior, known=trials, random_state=0)
print(posterior)
PosteriorDisplay.from_result(posterior, truth=truth).figure_.savefig("calibration_posterior.png")

samples = posterior.to_pandas()
half_life = np.log(2) * samples.volume / samples.clearance
print(f"Half-life {half_life.mean():.2f} ± {half_life.std():.2f} hours")
