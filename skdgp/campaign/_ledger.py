"""Which runs are recorded and which are pending. A run is in the journal before it counts."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp.campaign._goals import Goal
from skdgp.campaign._journal import Journal
from skdgp.campaign._policy import RUNS
from skdgp.campaign._runs import Record, Runs, kind_of, outputs_of
from skdgp.campaign._space import Space


class Ledger:
    def __init__(self, space: Space, goal: Goal, journal: Journal | None) -> None:
        self.space, self.goal, self.journal = space, goal, journal
        self.records: list[Record] = []
        self.pending: list[ndarray] = []
        self.withdrawn: list[ndarray] = []  # rows whose failure said nothing about them
        self._restored: Counter[bytes] = Counter()  # which a script that starts again may tell
        self._runs: Runs | None = None

    @property
    def runs(self) -> Runs:
        if self._runs is None:
            self._runs = Runs(self.space, list(self.records))
        return self._runs

    def failed(self, record: Record) -> bool:
        """Whether it gave none of the outputs that the goal needs."""
        return bool(self._failures(Runs(self.space, [record]))[0])

    @property
    def n_failed(self) -> int:
        return int(self._failures(self.runs).sum())

    def _failures(self, runs: Runs) -> ndarray:
        return ~np.logical_or.reduce([runs.succeeded(name) for name in self.goal._outputs(runs)])

    def hold(self) -> None:
        """Take the journal, with any runs that it has gained since it was last held."""
        if self.journal is None or self.journal.is_held:
            return
        records: list[Record] = []
        withdrawn: list[ndarray] = []
        try:
            for number, entry in self.journal.hold():
                try:
                    self._replay(entry, records, withdrawn)
                except ValueError as error:
                    raise self.journal.damaged(number, str(error)) from None
            before, keys = ([own.key for own in each] for each in (self.records, records))
            if Counter(before) - Counter(keys):
                raise ValueError(
                    f"The journal {self.journal.path} no longer has all of this campaign's runs. "
                    "Tell its X and y to a campaign with a new journal."
                )
            self.withdrawn = withdrawn
            if keys != before:
                self._restored += Counter(keys) - Counter(before)
                self.records, self._runs = records, None
        except BaseException:
            self.release()
            raise

    def _replay(self, entry: Any, records: list[Record], withdrawn: list[ndarray]) -> None:
        match entry:
            case {"inputs": dict(inputs), "outputs": outputs}:
                error = str(entry.get("error", ""))
                records.append(Record(self.space.row(inputs), outputs_of(outputs), error))
                self._check(records[-1], records)
            case {"withdrawn": int(count)}:
                if not (0 < count <= len(records) and all(map(self.failed, records[-count:]))):
                    raise ValueError(f"It withdraws {count} failed runs, which are not above it.")
                withdrawn += [records.pop().row for _ in range(count)]
            case _:
                raise ValueError('It is not a run, with "inputs" and "outputs".')

    def release(self) -> None:
        if self.journal is not None:
            self.journal.release()

    def check(self, record: Record) -> None:
        self._check(record, self.records)

    def _check(self, record: Record, others: list[Record]) -> None:
        self.goal._check(record.outputs)
        first = next((own.outputs for own in others if own.outputs is not None), None)
        if not (
            first is None or record.outputs is None or kind_of(first) == kind_of(record.outputs)
        ):
            raise ValueError(
                f"The run's output is {kind_of(record.outputs)}, but that of an earlier run is "
                f"{kind_of(first)}."
            )

    def tell(self, records: list[Record]) -> None:
        """All or none. A run that came from the journal is not recorded again."""
        self.hold()
        every, left, new = self.records + records, self._restored.copy(), []
        for record in records:
            self._check(record, every)
            left[record.key] -= 1
            new += [record] * (left[record.key] < 0)
        self.add(new)
        self._restored = +left

    def add(self, records: list[Record]) -> None:
        if self.journal is not None and records:
            self.hold()
            self.journal.append([self._entry(record) for record in records])
        self.records += records
        self._runs = None
        for record in records:
            self.settle(record.row)

    def settle(self, row: ndarray) -> None:
        """It is no longer pending. Its inputs may have been rounded on their way."""
        if self.pending:
            cube = self.space.cube(np.array([row, *self.pending]))
            distances = abs(cube[1:] - cube[0]).max(1)
            if distances.min() <= RUNS.rounded:
                del self.pending[distances.argmin()]

    def withdraw(self, count: int) -> None:
        """The last runs."""
        if self.journal is not None:
            self.journal.append([{"withdrawn": count}])
        self.withdrawn += [self.records.pop().row for _ in range(count)]
        self._runs = None

    def _entry(self, record: Record) -> dict[str, Any]:
        entry = {"inputs": self.space.values(record.row, labels=True), "outputs": record.outputs}
        return entry | ({"error": record.error} if record.error else {})
