"""The runs that a campaign has recorded, and the forms in which users give them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._estimator.categories import columns_of, is_frame
from skdgp._questions.space import frame_types
from skdgp.campaign._space import Space

Outputs = ndarray | dict[str, float] | None  # None if the run gave nothing


class Record(NamedTuple):
    row: ndarray
    outputs: Outputs
    error: str = ""  # why it failed, if that is known

    @property
    def key(self) -> bytes:
        """The same for two records of one run."""
        named = self.outputs if isinstance(self.outputs, dict) else {"": self.outputs}
        each = (k.encode() + np.array(v, np.float64).tobytes() for k, v in sorted(named.items()))
        return self.row.tobytes() + b"".join(each)


def _numbers(given: Any, what: str) -> ndarray:
    """With NaN for anything missing or infinite."""
    if given is None or type(given).__name__ == "NAType":
        return np.array(np.nan)
    try:
        if np.asarray(given).dtype.kind not in "biufO":
            raise TypeError
        found = np.ma.filled(np.ma.asarray(given, np.float64), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} must be a number, a dict of numbers or an array, got {given!r:.80}."
        ) from None
    return np.where(np.isfinite(found), found, np.nan)


def outputs_of(given: Any) -> Outputs:
    if hasattr(given, "items") and all(isinstance(name, str) for name, _ in given.items()):
        named = {str(k): _numbers(own, f"The output {k!r}") for k, own in given.items()}
        if arrays := [name for name, own in named.items() if own.size != 1]:
            raise ValueError(
                f"The output {arrays[0]!r} is an array. Give a dict of numbers, or one array alone."
            )
        found = {name: own.item() for name, own in named.items()}
        return None if np.isnan(list(found.values())).all() else found
    values = _numbers(given, "A run's output")
    return None if np.isnan(values).all() else values.reshape(()) if values.size == 1 else values


def _rows_of(table: Any) -> list[Any]:
    """Dicts, from a frame or a dict of columns that have names. Otherwise whatever it holds."""
    if is_frame(table):
        names, columns = list(table.columns), columns_of(table)
    elif isinstance(table, Mapping):
        names, columns = list(table), list(table.values())
    else:
        return list(table)
    if len({len(column) for column in columns}) > 1:
        raise ValueError("The columns of the runs differ in length.")
    rows = zip(*map(list, columns), strict=True)
    named = all(isinstance(name, str) for name in names)
    return [dict(zip(names, row, strict=True)) if named else row for row in rows]


def told(space: Space, inputs: Any, outputs: Any) -> list[Record]:
    """One run, or a sequence or table of them."""
    if hasattr(inputs, "items") and not is_frame(inputs):
        numeric = (
            own for name, own in inputs.items() if np.ndim(own) == 0 or isinstance(own, tuple)
        )
        if any(True for _ in numeric) or not len(inputs):
            inputs, outputs = [dict(inputs.items())], [outputs]
    try:
        inputs, outputs = _rows_of(inputs), _rows_of(outputs)
    except TypeError:
        raise ValueError(
            "Tell one run as a dict of inputs with its outputs, or several as a list or table of "
            "inputs with a list or table of outputs."
        ) from None
    if len(inputs) != len(outputs):
        raise ValueError(f"There are inputs of {len(inputs)} runs, but outputs of {len(outputs)}.")
    records = []
    for values, own in zip(inputs, outputs, strict=True):
        if not hasattr(values, "items"):
            if not np.iterable(values) or len(values) != len(space):
                raise ValueError(
                    f"A run's inputs must be a dict, or {len(space)} values in the order of the "
                    f"space. Got {values!r:.80}."
                )
            values = dict(zip(space.names, values, strict=True))
        records.append(Record(space.row(dict(values.items())), outputs_of(own)))
    return records


def kind_of(outputs: Outputs) -> str:
    if isinstance(outputs, dict):
        return "a dict"
    return f"an array of shape {np.shape(outputs)}" if np.ndim(outputs) else "a number"


class Runs:
    """Records as arrays. Y has a column for each name, or else the shape of a run's outputs."""

    def __init__(self, space: Space, records: list[Record]) -> None:
        self.space, self.records = space, records
        self.rows = np.array([own.row for own in records]).reshape(-1, len(space))
        given = [own.outputs for own in records if own.outputs is not None]
        self.names = list({k: 0 for own in given if isinstance(own, dict) for k in own})
        shape = (len(self.names),) if self.names else np.shape(given[0]) if given else ()
        self.Y = np.full((len(records), *shape), np.nan)
        for i, (_, own, _) in enumerate(records):
            if own is not None:
                self.Y[i] = (
                    [own.get(k, np.nan) for k in self.names] if isinstance(own, dict) else own
                )

    def __len__(self) -> int:
        return len(self.records)

    @property
    def is_field(self) -> bool:
        return self.Y.ndim > 1 and not self.names

    def column(self, name: str | None) -> ndarray:
        """None is the only output, or the whole field."""
        if not self.names:
            return self.Y
        if name is not None and name not in self.names:
            return np.full(len(self), np.nan)
        return self.Y[:, 0 if name is None else self.names.index(name)]

    def succeeded(self, *names: str | None) -> ndarray:
        """Which runs gave all these outputs. A field needs only some of its values."""
        each = (~np.isnan(y).all(tuple(range(1, y.ndim))) for y in map(self.column, names))
        return np.logical_and.reduce(list(each))

    @property
    def replicates_differ(self) -> bool:
        """Whether the simulator has shown that it is stochastic."""
        keys = {own.key: own.row.tobytes() for own in self.records if own.outputs is not None}
        return len(set(keys.values())) < len(keys)

    @property
    def y(self) -> Any:
        if self.names and (frame := next(frame_types())):
            return frame(dict(zip(self.names, self.Y.T.copy(), strict=True)))
        return self.Y.copy()
