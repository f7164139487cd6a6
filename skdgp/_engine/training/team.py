"""The processes that share one fit: a single one, or the ranks of ``torch.distributed``."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

TIMEOUT = timedelta(minutes=10)  # for a rank that neither answers nor dies


class Team:
    """One process on its own."""

    rank, size = 0, 1

    def sum(self, values: Tensor) -> Tensor:
        """The sum over ranks. It may overwrite its argument."""
        return values

    def each(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result of ``work``. If it raises on one rank, every rank raises."""
        return [work()]

    def lead(self, work: Callable[[], T]) -> T:
        """The first rank's result of ``work``, which the others do not run."""
        return work()


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RuntimeError(
            "Another rank has died or stopped answering. Start the job again; with `checkpoint` "
            f"set it resumes where it was. The connection reported: {error}"
        ) from error


class DistributedTeam(Team):
    """The default process group, started with gloo from torchrun's variables if there is none."""

    def __init__(self) -> None:
        if not dist.is_initialized():
            if "RANK" not in os.environ:
                raise RuntimeError(
                    "distributed=True needs a process group. Start the script with torchrun, or "
                    "call torch.distributed.init_process_group before fit."
                )
            dist.init_process_group("gloo", timeout=TIMEOUT)
        self.rank, self.size = dist.get_rank(), dist.get_world_size()

    def sum(self, values: Tensor) -> Tensor:
        with _explained():
            dist.all_reduce(values)
        return values

    def each(self, work: Callable[[], T]) -> list[T]:
        result, failure = None, None
        try:
            result = work()
        except Exception as error:
            failure = error
        report = None if failure is None else f"{type(failure).__name__}: {failure}"
        gathered: list[Any] = [None] * self.size
        with _explained(), torch.no_grad():
            dist.all_gather_object(gathered, (result, report))
        if failure is not None:
            raise failure
        for rank, (_, report) in enumerate(gathered):
            if report is not None:
                raise RuntimeError(f"The fit stopped because rank {rank} failed with {report}")
        return [result for result, _ in gathered]

    def lead(self, work: Callable[[], T]) -> T:
        results: list[Any] = self.each(lambda: work() if self.rank == 0 else None)
        return results[0]
