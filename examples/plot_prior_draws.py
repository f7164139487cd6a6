"""
Draws from the prior
====================

Each layer f sets the next one's squared length scale to exp(αf). A small α keeps every layer
smooth. A large one gives flat stretches and bursts of change.
"""

import matplotlib.pyplot as plt
import numpy as np

from skdgp import sample_prior

N_LAYERS, N_DRAWS = 7, 500
ALPHAS = [0.1, 1, 2, 3]
x, spacing = np.linspace(0, 1, 200, retstep=True)


def draw(alpha, length_scale, n_samples, seed):
    return sample_prior(
        x[:, None],
        n_layers=N_LAYERS,
        alpha_value=alpha,
        length_scale=length_scale,
        nu=2.5,
        jitter=2e-8,
        n_samples=n_samples,
        random_state=seed,
    )


figure, axes = plt.subplots(
    N_LAYERS, len(ALPHAS), figsize=(10, 9), sharex=True, sharey=True, layout="constrained"
)
for column, alpha in zip(axes.T, ALPHAS, strict=True):
    for ax, layer in zip(column, draw(alpha, 0.5, n_samples=3, seed=0), strict=True):
        ax.plot(x, layer, linewidth=1)
    column[0].set_title(f"α = {alpha}")
    column[-1].set_xlabel("x")
for number, ax in enumerate(axes[:, 0], start=1):
    ax.set_ylabel(f"Layer {number}")
figure.savefig("prior_draws.png")

# %%
# The paper's table of roughness
# ------------------------------
#
# Roughness is the sum of the last layer's absolute second derivatives over the 200 points,
# averaged over 500 draws. It depends far more on α than on the first layer's length scale λ.
#
# The smooth cells depend on the jitter, which the paper does not give. White noise with a variance
# of 2e-8 alone has a roughness of about 2,200, which is most of the first two columns. We use that
# value because it matches them; a smaller one lowers them.

PAPER = {
    0.1: [2327.4, 3183.7, 18616.8, 226127.6],
    0.5: [2342.7, 3100.3, 16246.2, 217751.7],
    1: [2323.2, 2975.7, 17352.1, 209352.8],
    2: [2332.6, 3167.3, 16189.5, 220885.9],
}

rng, ratios = np.random.RandomState(0), []
print("Roughness: ours (the paper's)")
print(f"{'λ':>3}", *(f"{f'α = {alpha}':>18}" for alpha in ALPHAS))
for length_scale, published in PAPER.items():
    cells = []
    for alpha, theirs in zip(ALPHAS, published, strict=True):
        last = draw(alpha, length_scale, N_DRAWS, rng)[-1]
        ours = np.abs(np.diff(last, n=2, axis=0) / spacing**2).sum(axis=0).mean()
        ratios.append(ours / theirs)
        cells.append(f"{ours:,.0f} ({theirs:,.0f})".rjust(18))
    print(f"{length_scale:3}", *cells, flush=True)
print(f"Ours are {min(ratios):.2f} to {max(ratios):.2f} times the paper's.")
