"""Handing batches to the planner workers' queue group."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from prometheus_client import Counter

from commonwatt.bus.connection import Bus
from commonwatt.bus.messages.base import Message
from commonwatt.bus.messages.planning import CostsWanted, Worked
from commonwatt.core.model.errors import BusError

ATTEMPTS = 4
LEAST_PATIENCE_SECONDS = 3.0
BUSY_SECONDS = 120.0
"""How long all workers may stay busy with others' batches before we do ours ourselves."""

BATCHES = Counter("commonwatt_planner_batches", "Batches for planner workers.", ["outcome"])

log = logging.getLogger("commonwatt.clustering")


@dataclass(frozen=True)
class Batch:
    request: Message
    in_full: Message
    """The same for a worker that does not know the day yet."""
    seconds: float = 0
    """How long it may well take."""
    done: Callable[[Worked | None], None] | None = None
    """Told the answer as soon as there is one."""


class BatchQueue:
    """Keeps one batch under way for each worker that it has heard from.

    The broker picks a worker at random. One that is busy declines, and the batch is offered again.
    """

    def __init__(self, bus: Bus, patience_seconds: float = LEAST_PATIENCE_SECONDS) -> None:
        self._bus, self._patience = bus, patience_seconds
        self.workers: set[str] = set()
        self._warned = False

    async def roll_call(self, count: int, seconds: float) -> bool:
        """Whether `count` workers answer in time."""
        give_up = time.monotonic() + seconds
        while len(self.workers) < count and time.monotonic() < give_up:
            with suppress(BusError):
                self.workers.add((await self._bus.request(CostsWanted(), Worked, 1)).worker)
            await asyncio.sleep(0.01)
        return len(self.workers) >= count

    async def run(self, batches: Iterable[Batch]) -> list[Worked | None]:
        """The answers in order, with None for a batch that no worker did."""
        tasks: list[asyncio.Task[Worked | None]] = []
        pending: set[asyncio.Task[Worked | None]] = set()
        async with asyncio.TaskGroup() as group:
            for batch in batches:
                while len(pending) >= max(len(self.workers), 1):
                    _, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
                tasks.append(group.create_task(self._report(batch)))
                pending.add(tasks[-1])
        return [task.result() for task in tasks]

    async def _report(self, batch: Batch) -> Worked | None:
        answer = await self._see_through(batch)
        if batch.done:
            batch.done(answer)
        return answer

    async def _see_through(self, batch: Batch) -> Worked | None:
        for attempt in range(ATTEMPTS):
            try:
                answer = await self._offer(batch, max(self._patience, batch.seconds) * 2**attempt)
            except BusError as error:
                problem = error
                self.workers.clear()  # one is gone; the others make themselves known again
                BATCHES.labels("failed").inc()
            else:
                BATCHES.labels("done").inc()
                return answer
        if not self._warned:
            self._warned = True
            log.warning("No planner worker did a batch, so it is done here. %s", problem)
        return None

    async def _offer(self, batch: Batch, timeout: float) -> Worked:
        request, first, declined = batch.request, time.monotonic(), 0
        while time.monotonic() < first + BUSY_SECONDS:
            began = time.monotonic()
            answer = await self._bus.request(request, Worked, timeout)
            self.workers.add(answer.worker)
            if answer.status == "done":
                self._patience = max(self._patience, 4 * (time.monotonic() - began))
                return answer
            if answer.status == "unknown":
                request = batch.in_full
            declined += 1
            if declined > 4 * len(self.workers):
                await asyncio.sleep(min(0.001 * declined, 0.1))
        raise BusError("Every worker stayed busy.")
