"""The user's inputs: their names, and the grids through them on which a model is drawn."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_array, check_scalar

from skdgp._estimator.times import counted

Feature = int | str
Point = ArrayLike | Mapping[Any, float] | None


class Section:
    """A regular grid over the range of some inputs, with the others held at one point.

    Attributes
    ----------
    runs : ndarray of shape (n_rows, n_features)
        X as an array.
    indices : list of int
        The columns that vary.
    names : list of str
        Their names.
    grid : list of ndarray of shape (n_points,)
        The values that each of them takes.
    shape : tuple of int
        ``n_points`` for each of them.
    anchor : ndarray of shape (n_features,)
        The point at which the other inputs are held.
    points : ndarray of shape (prod(shape), n_features)
        The grid's rows, in C order.
    """

    def __init__(
        self,
        X: ArrayLike,
        features: Sequence[Feature],
        at: Point,
        n_points: int,
        feature_names: Sequence[str] | None,
    ) -> None:
        check_scalar(n_points, "n_points", Integral, min_val=2)
        self.runs = check_array(counted(X)[0], dtype=np.float64, input_name="X")
        self._X: Any = X
        self._all_names = _name_features(X, self.runs.shape[1], feature_names)

        self.indices = [self._index(feature) for feature in features]
        if len(set(self.indices)) < len(self.indices):
            raise ValueError(f"The features must differ, got {features!r}.")
        self.names = [self._all_names[index] for index in self.indices]
        self.anchor = self._anchor(at)

        self.grid = []
        for name, column in zip(self.names, self.runs.T[self.indices], strict=True):
            if np.ptp(column) == 0:
                raise ValueError(f"Feature {name!r} is constant in X: it has no range to plot.")
            self.grid.append(np.linspace(column.min(), column.max(), n_points))
        self.shape = (n_points,) * len(self.grid)
        self.points = np.tile(self.anchor, (n_points ** len(self.grid), 1))
        mesh = np.stack(np.meshgrid(*self.grid, indexing="ij"), axis=-1)
        self.points[:, self.indices] = mesh.reshape(len(self.points), -1)

    def like_X(self, points: NDArray[np.float64]) -> Any:
        """Return rows as the model expects them: in a DataFrame if X was one."""
        if not hasattr(self._X, "columns"):
            return points
        return type(self._X)(dict(zip(self._X.columns, points.T, strict=True)))

    def _index(self, feature: Feature) -> int:
        if isinstance(feature, str) and feature in self._all_names:
            return self._all_names.index(feature)
        if isinstance(feature, int | np.integer) and 0 <= feature < len(self._all_names):
            return int(feature)
        raise ValueError(
            f"Unknown feature {feature!r}. Give a column index below {len(self._all_names)} or "
            f"one of {self._all_names}."
        )

    def _anchor(self, at: Any) -> NDArray[np.float64]:
        anchor = np.median(self.runs, axis=0)
        if isinstance(at, Mapping):
            for feature, value in at.items():
                anchor[self._index(feature)] = value
        elif at is not None:
            if np.size(at) != len(anchor):
                raise ValueError(
                    f"at must be a dict or hold {len(anchor)} values, one for each feature, "
                    f"got {at!r}."
                )
            anchor[:] = np.ravel(at)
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


def _name_features(X: ArrayLike, n_features: int, names: Sequence[str] | None) -> list[str]:
    if names is None:
        names = getattr(X, "columns", [f"x{index}" for index in range(n_features)])
    if len(names) != n_features:
        raise ValueError(f"feature_names has {len(names)} names, but X has {n_features} features.")
    return [str(name) for name in names]
