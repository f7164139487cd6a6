"""The user's inputs: their names, and the grids through them on which a model is drawn."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_scalar

from skdgp._table import Table

Feature = int | str
Point = ArrayLike | Mapping[Any, Any] | None


class Section:
    """A regular grid over the range of some inputs, with the others held at one point.

    Attributes
    ----------
    runs : ndarray of shape (n_rows, n_features)
        X as an array, with codes for levels, typical values in gaps, and angles in one turn.
    unknown : ndarray of shape (n_rows, n_features)
        A mask of the gaps that are unknown.
    indices : list of int
        The columns that vary.
    names : list of str
        Their names.
    levels : list of (list of str or None)
        The levels of each of them that is categorical.
    clocks : list of (Clock or None)
        The clock of each of them that is a time.
    grid : list of ndarray
        The values that each of them takes: ``n_points`` numbers, or the codes of its levels.
    shape : tuple of int
        How many those are.
    anchor : ndarray of shape (n_features,)
        The point at which the other inputs are held.
    points : ndarray of shape (prod(shape), n_features)
        The grid's rows, in C order.
    """

    def __init__(
        self,
        estimator: Any,
        X: ArrayLike,
        features: Sequence[Feature],
        at: Point,
        n_points: int,
        feature_names: Sequence[str] | None,
    ) -> None:
        check_scalar(n_points, "n_points", Integral, min_val=2)
        self.table = table = Table.of(estimator, X, feature_names)
        self.runs, self.unknown = table.numbers(X), np.isnan(table.numbers(X, gaps=True))
        ends = np.quantile(self.runs, [0, 1], axis=0)
        if (circles := table.knowledge.circles) is not None:
            self.runs = circles.wrapped(self.runs, ends := circles.ends(self.runs, ends))

        self.indices = [table.index(feature) for feature in features]
        if len(set(self.indices)) < len(self.indices):
            raise ValueError(f"The features must differ, got {features!r}.")
        self.names = [table.names[index] for index in self.indices]
        self.levels = [
            [str(level) for level in table.levels[j]] if j in table.levels else None
            for j in self.indices
        ]
        self.clocks = [table.clocks.get(j) for j in self.indices]
        self.anchor = self._anchor(at)

        self.grid = []
        for name, levels, j in zip(self.names, self.levels, self.indices, strict=True):
            low, high = (0, len(levels) - 1) if levels else ends[:, j]
            if low == high:
                raise ValueError(f"Feature {name!r} is constant in X: it has no range to plot.")
            self.grid.append(np.linspace(low, high, len(levels) if levels else n_points))
        self.shape = tuple(map(len, self.grid))
        mesh = np.stack(np.meshgrid(*self.grid, indexing="ij"), axis=-1).reshape(-1, len(self.grid))
        self.points = np.tile(self.anchor, (len(mesh), 1))
        self.points[:, self.indices] = mesh

    def _anchor(self, at: Any) -> NDArray[np.float64]:
        anchor = np.median(self.runs, axis=0)
        for j in self.table.levels:
            anchor[j] = np.bincount(self.runs[:, j].clip(min=0).astype(int)).argmax()
        for j, value in self.table.row({} if at is None else at, "at").items():
            anchor[j] = value
        if not np.isfinite(anchor).all():
            raise ValueError(f"at must be finite, got {at!r}.")
        return anchor


def as_features(features: Any, allowed_counts: tuple[int, ...]) -> list[Feature]:
    """Return one feature or a sequence of them as a list."""
    listed = [features] if np.ndim(features) == 0 else list(features)
    if len(listed) not in allowed_counts:
        counts = " or ".join(map(str, allowed_counts))
        raise ValueError(f"features must name {counts} inputs, got {features!r}.")
    return listed
