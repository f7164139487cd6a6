"""The runs that a campaign has recorded, and the forms in which users give them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._estimator.categories import columns_of, is_frame
from skdgp._questions.space import frame_types
from skdgp.campaign._space import Space, label_of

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

    def without(self, names: Collection[str]) -> Record:
        if not isinstance(self.outputs, dict):
            return self
        return self._replace(outputs={k: v for k, v in self.outputs.items() if k not in names})


def _numbers(given: Any, what: str) -> ndarray:
    """With NaN for anything missing or infinite."""
    if given is None or type(given).__name__ == "NAType":
        return np.array(np.nan)
    try:
        if np.asarray(given).dtype.kind not in "biufO":
            raise TypeError
        found = np.ma.filled(np.ma.asarray(given, np.float64), np.nan)
    except (OverflowError, TypeError, ValueError):
        raise ValueError(
            f"{what} must be a number, a dict of numbers or an array, got {given!r:.80}."
        ) from None
    return np.where(np.isfinite(found), found, np.nan)


def outputs_of(given: Any) -> Outputs:
    if _is_named(given):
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
    elif isinstance(table, ndarray) and table.dtype.names:
        names, columns = list(table.dtype.names), [table[name] for name in table.dtype.names]
    elif isinstance(table, Mapping):
        names, columns = list(table), list(table.values())
    else:
        return list(table)
    if len({len(column) for column in columns}) > 1:
        raise ValueError("The columns of the runs differ in length.")
    rows = zip(*map(list, columns), strict=True)
    named = all(isinstance(name, str) for name in names)
    return [dict(zip(names, row, strict=True)) if named else row for row in rows]


def _is_one(value: Any, levels: tuple[Any, ...] = ()) -> bool:
    """Rather than a column of values. A level may itself be a tuple or a list."""
    if isinstance(value, str) or not np.iterable(value):
        return True
    return bool(levels) and isinstance(value, tuple | list | dict) and label_of(value) in levels


def _is_named(given: Any) -> bool:
    """A dict, or a series with names for labels."""
    labelled = hasattr(given, "items") and not is_frame(given)
    return labelled and all(isinstance(name, str) for name, _ in given.items())


def told(space: Space, inputs: Any, outputs: Any) -> list[Record]:
    """One run, or a sequence or table of them."""
    levels = {space.names[j]: labels for j, labels in space.levels.items()}
    if _is_named(inputs) and any(_is_one(v, levels.get(k, ())) for k, v in inputs.items()):
        inputs, outputs = [inputs], [outputs]
    try:
        inputs = _rows_of(inputs)
        if len(space) > 1 and inputs and _is_one(inputs[0], space.levels.get(0, ())):
            inputs, outputs = [inputs], [outputs]
        named = _is_named(outputs) and any(_is_one(own) for _, own in outputs.items())
        # A series of one number may be labelled by its run's name rather than its output's.
        labels_runs = named and not isinstance(outputs, Mapping) and len(outputs) == len(inputs)
        alone = _is_one(outputs) or (named and len(inputs) == 1 and not labels_runs)
        outputs = [outputs] if alone else _rows_of(outputs)
    except TypeError:
        raise ValueError(
            "Tell one run as a dict of inputs with its outputs, or several as a list or table of "
            "inputs with a list or table of outputs."
        ) from None
    if len(inputs) != len(outputs):
        raise ValueError(f"There are inputs of {len(inputs)} runs, but outputs of {len(outputs)}.")
    records = []
    for number, (values, own) in enumerate(zip(inputs, outputs, strict=True)):
        try:
            records.append(Record(space.row(_by_name(space, values)), outputs_of(own)))
        except ValueError as error:
            raise ValueError(f"In row {number}: " * (len(inputs) > 1) + str(error)) from None
    return records


def _by_name(space: Space, values: Any) -> dict[str, Any]:
    if hasattr(values, "items") and not _is_one(values, space.levels.get(0, ())):
        return dict(values.items())
    values = [values] if len(space) == 1 and _is_one(values, space.levels.get(0, ())) else values
    if not isinstance(values, Collection) or len(values) != len(space):
        raise ValueError(
            f"A run's inputs must be a dict, or {len(space)} values in the order of the space. "
            f"Got {values!r:.80}."
        )
    return dict(zip(space.names, values, strict=True))


def kind_of(outputs: Outputs) -> str:
    if isinstance(outputs, dict):
        return "a dict"
    return f"an array of shape {shape}" if (shape := getattr(outputs, "shape", ())) else "a number"


class Runs:
    """Records as arrays. Y has a column for each name, or else the shape of a run's outputs."""

    def __init__(self, space: Space, records: list[Record]) -> None:
        self.space, self.records = space, records
        self.rows = np.array([own.row for own in records]).reshape(-1, len(space))
        given: list[Any] = [own.outputs for own in records if own.outputs is not None]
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

    @property
    def names_given(self) -> list[str]:
        """Of the outputs for which some run has a value."""
        return [name for name in self.names if self.succeeded(name).any()]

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
