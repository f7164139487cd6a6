"""
A campaign that chooses its runs
================================

A made-up reactor makes its product faster when it is hotter, but the product decays if it stays
too long. The wall must stay under 800 K, and the solver crashes when the reaction runs away. A
:class:`~skdgp.campaign.Campaign` finds the greatest yield in 22 runs.
"""

import numpy as np
from scipy.stats import loguniform

from skdgp.campaign import Campaign, Maximize
from skdgp.plotting import CampaignDisplay


def reactor(inputs):
    kelvin, seconds = inputs["temperature"], inputs["residence time"]
    reacted = 1 - np.exp(-seconds * np.exp(9 - 7000 / kelvin))
    if kelvin > 720 and reacted > 0.99:
        raise FloatingPointError("thermal runaway")
    return {"yield": reacted * np.exp(-seconds / 20), "wall": kelvin + 120 * reacted}


space = {"temperature": (500, 800), "residence time": loguniform(0.1, 100)}
goal = Maximize("yield", subject_to={"wall": (None, 800)})
campaign = Campaign(space, goal, random_state=0).run(reactor, n_runs=22)

inputs, outputs = campaign.best
for name, value in (inputs | outputs).items():
    print(f"{name:15} {value:8.4g}")

# %%
# The first ten runs fill the space. Later ones close in on the wall's limit.

CampaignDisplay.from_campaign(campaign).figure_.savefig("campaign.png")
