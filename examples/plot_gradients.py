"""
Gradients from an adjoint solver
================================

An adjoint solver returns the derivatives of its output along all inputs, for the price of one more
solve. With six inputs, each run then gives seven numbers instead of one, and ``fit`` uses them all.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve
from scipy.stats import qmc
from sklearn.metrics import root_mean_squared_error

from skdgp import DeepGPRegressor

# %%
# The solver. A cooling fin has six segments, whose thicknesses are the inputs. Heat enters at its
# root and leaves through its sides, so that the temperatures solve A(x) T = q. The output is the
# temperature of the tip, eᵀT. With the adjoint λ = A⁻ᵀe, its derivatives are −λᵀ (∂A/∂xⱼ) T.

N_SEGMENTS, CELLS = 6, 60
differences = np.diff(np.eye(CELLS + 1), axis=0) * CELLS
stiffnesses = np.array([rows.T @ rows / CELLS for rows in np.split(differences, N_SEGMENTS)])
cooling, (root, *_, tip) = 4 * np.eye(CELLS + 1) / CELLS, np.eye(CELLS + 1)


def solver(thicknesses):
    A = np.tensordot(thicknesses, stiffnesses, 1) + cooling
    temperatures, adjoint = solve(A, np.column_stack([100 * root, tip]), assume_a="pos").T
    return temperatures[-1], -adjoint @ stiffnesses @ temperatures


def make_runs(n_runs, seed=0):
    X = 0.1 + 1.9 * qmc.LatinHypercube(N_SEGMENTS, seed=seed).random(n_runs)
    y, gradients = map(np.array, zip(*map(solver, X), strict=True))
    return X, y, gradients


# %%
# Fit the same runs with and without their gradients.

X_test, y_test, _ = make_runs(500, seed=1)
sizes, errors, models = (6, 12, 24), {"Values alone": [], "With gradients": []}, {}
for n_runs in sizes:
    X, y, gradients = make_runs(n_runs)
    for label, given in zip(errors, (None, gradients), strict=True):
        models[label, n_runs] = model = DeepGPRegressor(random_state=0).fit(X, y, gradients=given)
        errors[label].append(root_mean_squared_error(y_test, model.predict(X_test)))
print(models["With gradients", 12].structure_)

# %%
# On the left, one thickness varies and the others stay at 1. No run lies on that line. With
# gradients, the interval is mostly too narrow to see. On the right is the error on 500 new runs.

line = np.ones((100, N_SEGMENTS))
line[:, 1] = np.linspace(0.1, 2, 100)
figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
for label, own in errors.items():
    model = models[label, 12]
    left.plot(line[:, 1], model.predict(line), label=label)
    left.fill_between(line[:, 1], *model.predict_interval(line), alpha=0.2)
    right.semilogy(sizes, own, "o-", label=label)
left.plot(line[:, 1], [solver(row)[0] for row in line], "k:", label="Solver")
left.set(xlabel="Thickness of the second segment", ylabel="Temperature of the tip")
left.set_title("12 runs, with 95% intervals")
right.set(xlabel="Runs", ylabel="RMSE", xticks=sizes)
left.legend()
right.legend()
figure.savefig("gradients.png")
