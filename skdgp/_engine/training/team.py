"""The processes that share one fit: a single one, or the ranks of ``torch.distributed``."""

from __future__ import annotations

import os
import pickle
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from skdgp._engine.training.callers import callers

T = TypeVar("T")

TIMEOUT = timedelta(minutes=10)  # for a rank that neither answers nor dies
FAILED, FINISHED = "a failure", "the end of the fit"  # places at which ranks meet


class Team:
    """One process on its own."""

    rank, size = 0, 1

    def sum(self, values: Tensor) -> Tensor:
        """The sum of a vector over ranks."""
        return values

    def each(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result of ``work``."""
        return [work()]

    def lead(self, work: Callable[[], T]) -> T:
        """The first rank's result of ``work``, which the others do not run."""
        return work()


def _place() -> str:
    """The chain of our own functions that led here."""
    ours = [name for module, name in callers() if module.startswith("skdgp.")]
    return " > ".join(name for name in reversed(ours[1:]) if name.isidentifier())


class DistributedTeam(Team):
    """Ranks that learn at their next meeting if one of them has failed or gone another way.

    Every meeting begins with the same collective, so any two match: the sum of a frame that holds
    each rank's place in the program, and room for a vector as long as the last. A training step
    needs no other. Meetings run on a thread of their own, where no signal can cut one in half.
    """

    def __init__(self, group: Any, courier: ThreadPoolExecutor) -> None:
        self.group, self.courier = group, courier
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self.room, self.stopped = 0, False

    def sum(self, values: Tensor) -> Tensor:
        place = f"{_place()} of {len(values)} numbers"
        return self.meet(place, values.detach().cpu()).to(values)

    def each(self, work: Callable[[], T]) -> list[T]:
        return [pickle.loads(message) for message in self.meet(_place(), pickle.dumps(work()))]

    def lead(self, work: Callable[[], T]) -> T:
        results: list[Any] = self.each(lambda: work() if self.rank == 0 else None)
        return results[0]

    def meet(self, place: str, load: Tensor | bytes | str) -> Any:
        """The sum of tensors, or the list of anything else."""
        return self.courier.submit(self._meet, place, load).result()

    def _meet(self, place: str, load: Tensor | bytes | str) -> Any:
        if self.stopped:  # the others will not come
            raise RuntimeError("The ranks have stopped.")
        self.stopped = True
        try:
            result = self._exchange(place, load)
        except RuntimeError as error:
            raise RuntimeError(
                "Another rank has died or stopped answering. Start the job again; with "
                f"`checkpoint` set it resumes where it was. The connection reported: {error}"
            ) from error
        if isinstance(result, list):
            _require_one_place(result)
            result = [message for _, message in result]
        self.stopped = place == FINISHED
        return result

    def _exchange(self, place: str, load: Tensor | bytes | str) -> Tensor | list[Any]:
        """The sum if all ranks came for the same one, or else each one's place and message."""
        frame = torch.zeros(self.size + self.room, dtype=torch.float64, device="cpu")
        places, room = frame[: self.size], frame[self.size :]
        places[self.rank] = zlib.crc32(place.encode())
        if isinstance(load, Tensor) and len(load) == self.room:
            room.copy_(load)
        dist.all_reduce(frame, group=self.group)
        if isinstance(load, Tensor) and bool((places == places[0]).all()):
            if len(load) == self.room:
                return room
            self.room = len(load)
            return self._exchange(place, load)
        gathered: list[Any] = [None] * self.size
        message = None if isinstance(load, Tensor) else load
        dist.all_gather_object(gathered, (place, message), group=self.group)
        return gathered


def _require_one_place(gathered: list[tuple[str, Any]]) -> None:
    for rank, (place, message) in enumerate(gathered):
        if place == FAILED:
            raise RuntimeError(f"The fit stopped because rank {rank} failed with {message}")
    for rank, (place, _) in enumerate(gathered):
        if place != gathered[0][0]:
            raise RuntimeError(
                f"The fit stopped because the ranks went different ways: rank 0 is at "
                f"{gathered[0][0]}, and rank {rank} at {place}. All must run the same release, "
                "and fit the same models in the same order."
            )


@contextmanager
def teamwork(distributed: bool) -> Iterator[Team]:
    """The team for one fit. Whatever ends the block on one rank ends it on all.

    Ranks come from the default process group, which is started from torchrun's variables if need
    be. With neither, this process is on its own.
    """
    if not (
        distributed and dist.is_available() and (dist.is_initialized() or "RANK" in os.environ)
    ):
        yield Team()
        return
    if not dist.is_initialized():
        dist.init_process_group("gloo", timeout=TIMEOUT)
    with ExitStack() as stack:
        group = None
        if "cpu:" not in dist.get_backend_config():  # as under NCCL
            group = dist.new_group(backend="gloo", timeout=TIMEOUT)
            stack.callback(dist.destroy_process_group, group)
        team = DistributedTeam(group, stack.enter_context(ThreadPoolExecutor(1)))
        try:
            yield team
            team.meet(FINISHED, "")
        except BaseException as error:
            with suppress(RuntimeError):  # this rank's own error says more
                team.meet(FAILED, f"{type(error).__name__}: {error}".removesuffix(": "))
            raise
