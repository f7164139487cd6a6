"""Where the search spends its work, and what it leaves out."""

import numpy as np
import pytest
from scipy.stats import qmc
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from toy_runs import shrink_budget

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import ARD, Projected
from skdgp._engine.runs import Dataset
from skdgp._engine.selection import choices, stationary_members
from skdgp._engine.selection.structure import StructureSearch
from skdgp._engine.training import budget

X = qmc.LatinHypercube(2, seed=0).random(120)


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


@pytest.mark.parametrize("bump", [False, True])
def test_kernels_are_refined_unless_hidden_layers_lead_by_far(monkeypatch, bump):
    shrink_budget(monkeypatch, search_rows=50)
    refined = calls_of(monkeypatch, stationary_members, "_refined")
    a, b = X.T - 0.4
    y = a * np.exp(-90 * (a * a + b * b)) if bump else np.sin(5 * a + b * b) * np.cos(4 * b)
    model = DeepGPRegressor(random_state=0).fit(X, y)
    assert ("hidden layer" in str(model.structure_)) == bump
    assert len(refined) == (not bump)


class Counted(choices.Choice):
    """It proposes the best kernel with these changes, and is not allowed to tune it."""

    def __init__(self, *log_noises):
        self.log_noises, self.count = log_noises, 0

    def proposals(self, best):
        log_noise = self.log_noises[min(self.count, len(self.log_noises) - 1)]
        self.count += 1
        yield choices.Proposal([Kernel(2.5, best.kernel.terms, log_noise)], None)


@pytest.mark.parametrize(("log_noise", "tries"), [(-2.1, 1), (-6.0, 2)])
def test_a_clear_loser_is_tried_again_only_after_a_great_gain(log_noise, tries):
    search = StructureSearch(Dataset(X, np.sin(X.sum(1)), np.zeros(len(X))), (-20.0, 3.0))
    kernel = Kernel(2.5, {ARD((0, 1)): np.zeros(3)}, -2.0)
    start = search.fitted(choices.Proposal([kernel], None), 0)
    loser, winner = Counted(2.0), Counted(log_noise)
    path = search.improved(start, [loser, winner], lambda *_: None, steps=0)
    assert [own.kernel.log_noise for own in path] == [-2.0, log_noise]
    assert loser.count == tries


def test_no_structure_is_a_member_twice():
    y = np.sin(3 * X[:25, 0]) + X[:25, 1] + np.random.default_rng(0).normal(0, 0.05, 25)
    members = DeepGPRegressor(random_state=0).fit(X[:25], y)._targets[0].posterior.members()
    kernels = [(own.nu, len(own.kernel.theta), own.transform) for _, own in members]
    assert len(set(kernels)) == len(kernels) > 1


def test_a_fields_components_share_a_budget_also_inside_a_pipeline(monkeypatch):
    paths = calls_of(monkeypatch, stationary_members, "_path")
    estimator = make_pipeline(StandardScaler(), DeepGPRegressor(n_layers=1))
    Y = np.sin(X[:15] @ [[1, 2, 3], [3, 1, 0]])
    FieldRegressor(estimator, n_components=2, random_state=0).fit(X[:15], Y)
    estimator.fit(X[:15], Y[:, 0])
    shared = budget.FULL.shared(2)
    assert [problem.budget for problem, *_ in paths] == [shared, shared, budget.FULL]
    assert shared.search_effort < budget.FULL.search_effort


def improved_by(choice, kernel, U, y):
    search = StructureSearch(Dataset(U, (y - y.mean()) / y.std(), 0 * y), (-27.0, 3.0))
    start = search.fitted(choices.Proposal([kernel], None))
    return search.improved(start, [choice], lambda *_: None)[-1].kernel


def test_a_kink_in_one_main_effect_gets_a_second_scale():
    mains = {ARD((j,)): np.array([0.0, -1.0]) for j in range(2)}
    y = np.sin(7 * X[:, 0]) + np.abs(3 * X[:, 1] - 1)
    found = improved_by(choices.FinerEffect(), Kernel(np.inf, mains, -8.0), X, y)
    assert [term.inputs for term in found.terms] == [(0,), (1,), (1,)]


def test_directions_that_do_not_matter_are_dropped():
    U = np.random.default_rng(0).uniform(-1, 1, (60, 4))
    y = np.sin(U.sum(1)) + (U[:, 0] - U[:, 1]) ** 2 / 2
    terms = {Projected((0, 1, 2, 3), 4): np.append(0.0, 0.4 * np.eye(4))}
    [(term, theta)] = improved_by(
        choices.FewerDirections(), Kernel(np.inf, terms, -6.0), U, y
    ).terms.items()
    idle = np.array([[1, 1, -1, -1], [0, 0, 1, -1]])
    assert term.rank == 2
    assert np.abs(idle @ term.directions(theta)).max() < 1e-2 * np.abs(theta[1:]).max()
