"""Checking that all ranks are about to fit the same model to the same kind of table."""

from __future__ import annotations

import re
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from skdgp._engine.backend.arrays import as_array
from skdgp._engine.backend.notices import warn
from skdgp._engine.posteriors.layered import Layered
from skdgp._engine.training.team import DistributedTeam, Team
from skdgp._estimator import identity
from skdgp._estimator.data import Data
from skdgp._estimator.settings import Settings
from skdgp._estimator.target import Target

TIME = re.compile("date|time|duration")  # types whose numbers depend on a unit
DRIFT = 1e-4  # between the copies of one model that unlike processors have trained


class Header(NamedTuple):
    """A table's columns, as the user gave them."""

    names: list[str | int] | None
    types: list[str]

    @classmethod
    def of(cls, given: Any, checked: np.ndarray) -> Header:
        labels = getattr(given, "column_names", getattr(given, "columns", None))
        if labels is None:
            kind = getattr(given, "dtype", checked.dtype)
            return cls(None, [str(getattr(kind, "name", kind)).lower()] * checked[0].size)
        names = [int(n) if isinstance(n, int | np.integer) else str(n) for n in labels]
        types = getattr(given, "dtypes", [checked.dtype.name] * len(names))
        return cls(names, [str(kind).lower() for kind in types])

    @property
    def naming(self) -> set[type]:
        """Names and numbers cannot be compared, since a frame without names has numbers."""
        return {type(name) for name in self.names or ()}


def _compare_headers(table: str, headers: list[Header]) -> None:
    """Refuse what would train a wrong model, and warn of what only may."""
    first_named: dict[frozenset[type], int] = {}
    for rank, header in enumerate(headers):
        other = first_named.setdefault(frozenset(header.naming), rank)
        if header.names != headers[other].names:
            raise ValueError(
                f"All ranks must have the same columns in the same order, but {table} has "
                f"{headers[other].names} on rank {other} and {header.names} on rank {rank}."
            )
    doubts = [
        f"has the names {headers[0].names} on rank 0 and {headers[rank].names} on rank {rank}"
        for rank in list(first_named.values())[1:]
    ]
    for rank, header in enumerate(headers):
        for j, (first, own) in enumerate(zip(headers[0].types, header.types, strict=True)):
            if own != first:
                column = header.names[j] if header.names else j
                where = f"on rank {rank} in column {column!r}"
                doubts.append(f"has {first} on rank 0 and {own} {where}")
                if TIME.search(first + own):
                    raise ValueError(f"All ranks must count time alike, but {table} {doubts[-1]}.")
    if doubts:
        warn(f"{table} {doubts[0]}. Check that its columns mean the same on every rank.")


def _numbers(warm: list[Target]) -> np.ndarray:
    """All that a warm start takes from the earlier fit."""
    arrays: list[Any] = [[]]
    for target in warm:
        gp: Any = target.posterior
        while not isinstance(gp, Layered):  # an inducing fit, inside its model error and its levels
            gp = gp.inner
        params = gp.network.params
        arrays += [*astuple(target.units), *(as_array(params[name]) for name in sorted(params))]
    return np.concatenate([np.ravel(array) for array in arrays])


def require_agreement(settings: Settings, given: tuple[Any, Any], data: Data, team: Team) -> None:
    if not settings.distributed:
        return
    if not isinstance(team, DistributedTeam):
        raise RuntimeError(
            "distributed=True needs a process group. Start the script with torchrun, or call "
            "torch.distributed.init_process_group before fit."
        )
    facts = identity.of_settings(settings) | {"checkpoint": str(settings.checkpoint is None)}
    del facts["random_state"]  # the first rank's is used
    facts |= {"inputs": str(data.X.shape[1]), "targets": str(data.columns.shape[1])}
    first, *rest = team.each(lambda: facts)
    if different := sorted({name for other in rest for name in identity.differences(first, other)}):
        raise ValueError(f"All ranks must fit the same model, but they differ in: {different}.")
    headers = team.each(lambda: (Header.of(given[0], data.X), Header.of(given[1], data.y)))
    for j, table in enumerate("Xy"):
        _compare_headers(table, [pair[j] for pair in headers])


def require_same_start(warm: list[Target], team: Team) -> None:
    if team.size == 1:
        return
    own = _numbers(warm)
    led = team.lead(lambda: own)
    alike = team.each(lambda: own.shape == led.shape and np.allclose(own, led, DRIFT, DRIFT))
    if not all(alike):
        raise ValueError(
            f"With warm_start=True all ranks must continue from the same fit, but ranks 0 and "
            f"{alike.index(False)} do not. Load the same model on each, or set warm_start=False."
        )
