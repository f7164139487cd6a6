"""One exact stationary GP of any form."""

from __future__ import annotations

import math
from copy import copy

import numpy as np
import torch
from numpy import ndarray
from scipy.linalg import blas
from torch import Tensor

from skdgp._engine.distributions import Moments, Normals
from skdgp._engine.forms.form import Form
from skdgp._engine.forms.likelihood import NEGLIGIBLE_NOISE, Conditioned, Table
from skdgp._engine.numerics.arrays import as_array, as_tensor, linearised
from skdgp._engine.numerics.linalg import ROUNDING, checked_variance
from skdgp._engine.posterior import (
    BLOCK_ELEMENTS,
    Description,
    Loader,
    Members,
    Posterior,
    State,
    Stretch,
    Summary,
)
from skdgp._engine.twins import Twins, left_out

LONGEST_SCALE = math.exp(10)  # shown for an input that the form leaves out
PLAIN_ROUNDING = 1e-13  # of the mean; where it may be more, the mean takes the smooth way


class StationaryPosterior(Posterior):
    """It works in NumPy, and hands autograd the gradients for X."""

    kind = "stationary"
    stretch = Stretch()

    def __init__(self, form: Form, table: Table, device: torch.device | str) -> None:
        self.form, self.table, self.device = form, table, torch.device(device)
        self.runs = Conditioned(form, table)
        self.block_rows = max(256, BLOCK_ELEMENTS // len(table.y))
        size = float(np.linalg.norm(self.runs.weights * form.diagonal(self.runs.points)))
        self.delicate = np.finfo(float).eps * size > PLAIN_ROUNDING

    def calibrated(self, stretch: Stretch) -> StationaryPosterior:
        twin = copy(self)
        twin.stretch = stretch
        return twin

    def _tensor(self, values: ndarray, X: Tensor, W: ndarray, diagonal: float = 0.0) -> Tensor:
        """Values that change with X as those of ``Form.slopes`` do."""
        if not X.requires_grad:
            return as_tensor(values, self.device)
        x = as_array(X)
        slopes = self.form.slopes(self.form.points(x), self.runs.points, W, diagonal)
        return linearised(values, X, slopes * self.form.point_slopes(x))

    def _mean(self, X: Tensor, U: ndarray, K: ndarray | None = None) -> Tensor:
        points, weights = self.runs.points, self.runs.weights
        if self.delicate:
            return self._tensor(self.form.applied(U, points, weights), X, weights)
        return self._tensor((self.form.matrix(U, points) if K is None else K) @ weights, X, weights)

    def mean(self, X: Tensor) -> Tensor:
        return self._mean(X, self.form.points(as_array(X)))

    def distribution(self, X: Tensor) -> Normals:
        U = self.form.points(as_array(X))
        K = self.form.matrix(U, self.runs.points)
        V = self.runs.whitened(K.T)
        latent = (1 + ROUNDING) * self.form.diagonal(U) - np.einsum("ij,ij->j", V, V)
        if X.requires_grad:
            V = blas.dtrsm(-2.0, self.runs.factor, V, lower=True, trans_a=True)
        variance = self.stretch.latent * checked_variance(self._tensor(latent, X, V.T, 1.0))
        return Normals(self._mean(X, U, K)[None], (variance + self._noise)[None])

    @property
    def _noise(self) -> float:
        return self.stretch.noise * self.form.noise

    def covariance(self, X: Tensor) -> Tensor:
        U = self.form.points(as_array(X))
        V, C = self.runs.whitened(self.form.matrix(U, self.runs.points).T), self.form.matrix(U, U)
        C.flat[:: len(C) + 1] *= 1 + ROUNDING
        C -= V.T @ V
        C *= self.stretch.latent
        C.flat[:: len(C) + 1] += self._noise
        return as_tensor(C, self.device)

    def left_out(self, X: Tensor, rows: ndarray, twins: Twins) -> Moments:
        errors, variances = left_out(self.runs.factor, self.table.y, twins)
        stretch, floor = self.stretch.for_left_out(), ROUNDING * self.form.variance()
        latent = np.maximum(variances - self.form.noise - self.table.known_noise, floor)
        moments = self.table.y - errors, stretch.latent * latent + stretch.noise * self.form.noise
        return as_tensor(moments[0][rows], self.device), as_tensor(moments[1][rows], self.device)

    def _scales(self) -> ndarray:
        inverse = self.form.inverse_scales(self.table.X.shape[1])
        return 1 / np.where(inverse > 0, inverse, 1 / LONGEST_SCALE)

    def length_scale(self, X: Tensor) -> Tensor:
        return as_tensor(self._scales() / self.form.point_slopes(as_array(X)), self.device)

    def summary(self) -> Summary:
        log_variance = math.log(self.stretch.latent * self.form.variance())
        return Summary("exact", self.form.nu, log_variance, np.log(self._scales()))

    def members(self) -> Members:
        latent, noise = self.stretch[:2]
        apart = (
            abs(latent - noise) * self.form.noise + abs(latent - 1) * self.table.known_noise.max()
        )
        return [
            (
                1.0,
                Description(
                    nu=self.form.nu, form=self.form, rescaled=bool(apart > NEGLIGIBLE_NOISE)
                ),
            )
        ]

    def state(self) -> State:
        rest = {"form": self.form.state(), "stretch": tuple(self.stretch)}
        return {"kind": self.kind, "runs": tuple(self.table[:3])} | rest

    @classmethod
    def restore(cls, state: State, load: Loader) -> StationaryPosterior:
        X, y, known_noise = (np.array(column) for column in state["runs"])
        table = Table(X, y, known_noise)
        posterior = cls(Form.restore(state["form"]), table, load.device)
        return posterior.calibrated(Stretch(*state["stretch"]))
