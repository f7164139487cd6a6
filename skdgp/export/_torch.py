"""A fitted model as a ``torch.nn.Module``, which runs the engine's own formulas on its buffers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skdgp._engine.backend.arrays import differentiable, namespace
from skdgp._engine.backend.modes import engine_mode
from skdgp._engine.backend.threads import safe_after_fork
from skdgp._engine.backend.trees import as_leaf, mapped
from skdgp._engine.posteriors.prediction import BLOCK_ROWS
from skdgp._estimator.constraints import checked_noise
from skdgp._estimator.kernels import OtherKernels
from skdgp._predictive import steps_of
from skdgp.export._formulas import Formula
from skdgp.export._kernels import FixedFormulas

NEAR_WHOLE = 0.01  # from a level's position, so that finite differences may step along any column
NO_LEVEL = 2.0**40  # a position that every look-up refuses


class _Slot(NamedTuple):
    """Where a buffer goes."""

    name: str


class _Levels(dict[Any, tuple[Any, ...]]):
    """By a column's name if it has one, and else by its position. Either finds it."""

    names: Sequence[Any] = ()

    def __missing__(self, key: Any) -> tuple[Any, ...]:
        if isinstance(key, int) and 0 <= key < len(self.names) and self.names[key] in self:
            return self[self.names[key]]
        raise KeyError(key)


def _is_readable(X: Tensor) -> bool:
    """Whether X is an ordinary tensor, whose values no trace or transform stands in for."""
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or type(X) is not Tensor
    return not (traced or X.is_meta or torch._C._functorch.is_functorch_wrapped_tensor(X))


class Emulator(torch.nn.Module):
    """What :func:`to_torch` returns."""

    array_0: Tensor

    def __init__(self, formula: Formula, names: Sequence[Any], include_noise: bool) -> None:
        super().__init__()
        self.include_noise, self.n_features = include_noise, len(names)
        self.levels = _Levels({names[j]: own for j, own in formula.levels.items()})
        self.levels.names, self._counts = names, {j: len(own) for j, own in formula.levels.items()}
        self.takes_gaps = formula.knowledge.gaps is not None
        self._shape, self._formula = formula.shape, mapped(formula, self._owned)

    def _owned(self, node: Any) -> Any:
        if isinstance(node, OtherKernels):
            return mapped(FixedFormulas.of(node), self._owned)
        if not isinstance(leaf := as_leaf(node, "cpu"), Tensor):
            return node
        self.register_buffer(name := f"array_{len(self._buffers)}", leaf.detach().clone())
        return _Slot(name)

    def _rows(self, X: Tensor) -> Tensor:
        """Checked, with whole positions for the levels."""
        xp = namespace(X)
        if xp.any(X.abs() == torch.inf if self.takes_gaps else ~X.isfinite(), unknown=False):
            raise ValueError(f"X contains {'' if self.takes_gaps else 'NaN or '}infinity.")
        if not self._counts:
            return X
        columns = list(X.unbind(1))
        for j, count in self._counts.items():
            whole = columns[j].detach().round()
            wrong = (whole < 0) | (whole >= count) | ~((columns[j] - whole).abs() <= NEAR_WHOLE)
            if xp.any(wrong, unknown=False):
                value = float(columns[j].detach()[wrong][0])
                raise ValueError(
                    f"Column {self.levels.names[j]!r} of X holds {value:g}. It must "
                    f"hold positions in module.levels, which are 0 to {count - 1} there."
                )
            columns[j] = whole.masked_fill(wrong, NO_LEVEL)
        return torch.stack(columns, 1)

    def forward(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if not isinstance(X, Tensor):
            raise TypeError(f"X must be a torch.Tensor, got {type(X).__name__}.")
        if not X.dim() or X.shape[-1] != self.n_features:
            raise ValueError(
                f"X must have {self.n_features} columns. Its shape is {tuple(X.shape)}."
            )
        if self.array_0.dtype != torch.float64:
            raise TypeError(
                f"The module has been cast to {self.array_0.dtype}, but a GP's weights cancel and "
                "need float64. Export it again, and cast its results."
            )
        formula = mapped(
            self._formula,
            lambda node: getattr(self, node.name) if isinstance(node, _Slot) else node,
        )
        with differentiable(readable=_is_readable(X)), safe_after_fork():
            rows = self._rows(X.reshape(-1, self.n_features).to(torch.float64))
            blocks = [formula(x, self.include_noise) for x in namespace(X).blocks(rows, BLOCK_ROWS)]
        first = rows[:, :1]  # tied to the results, so that even a constant has derivatives
        tied = 0 * (torch.where(first == first, first, 0.0) if self.takes_gaps else first)
        mean, std = (torch.cat(own) + tied for own in zip(*blocks, strict=True))
        shape = (*X.shape[:-1], *self._shape)
        return mean.reshape(shape), std.reshape(shape)


def to_torch(model: Any, *, include_noise: bool = True) -> torch.nn.Module:
    """Write a fitted emulator as a torch module, for derivatives, batching and other devices.

    Parameters
    ----------
    model : fitted DeepGPRegressor, FieldRegressor or DistilledRegressor
        Or a search or pipeline that ends in one, after ``StandardScaler`` or ``MinMaxScaler`` only.
    include_noise : bool, default=True
        As in ``predict``. False gives the std of the simulator's mean response.

    Returns
    -------
    module : torch.nn.Module
        ``module(X)`` returns the ``(mean, std)`` of ``predict``, in float64. X is a tensor of shape
        (..., n_features) in the user's units, with dates as counts of the unit that they had in
        ``fit``. A categorical column holds each level's position in ``module.levels[column]``.
        Under ``missing_inputs="model"`` the others may hold NaN.

    Notes
    -----
    The module has derivatives of any order, and works under ``torch.func`` and ``torch.export``.
    It holds copies of the model's arrays as buffers, so that ``.to(device)`` moves it, and a later
    ``fit`` does not change it. A kernel or an estimator that it cannot express is refused by name.

    Examples
    --------
    >>> import numpy as np
    >>> import torch
    >>> from skdgp import DeepGPRegressor
    >>> from skdgp.export import to_torch
    >>> X = np.linspace(0, 3, 20)[:, None]
    >>> module = to_torch(DeepGPRegressor(random_state=0).fit(X, np.sin(X[:, 0])))
    >>> curvature = torch.func.hessian(lambda x: module(x)[0])(torch.tensor([1.0]))
    >>> round(curvature.item(), 2)
    -0.84
    """
    noise = checked_noise(include_noise, "to_torch")
    with engine_mode():
        formula, (steps, last) = Formula.of(model), steps_of(model)
        first = [*steps, last][0]
        names = list(getattr(first, "feature_names_in_", range(first.n_features_in_)))
        return Emulator(formula, names, noise)
