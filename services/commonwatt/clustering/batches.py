"""Handing batches to the planner workers."""

import asyncio
import logging
import time
from collections import Counter as Tally
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from prometheus_client import Counter

from commonwatt.bus.connection import Bus
from commonwatt.bus.messages.base import Message
from commonwatt.bus.messages.planning import CostsWanted, Worked
from commonwatt.core.model.errors import BusError

ANYONE = ""
"""In place of a worker's name: the queue group."""
ATTEMPTS = 4
DEPTH = 2
"""Batches under way per worker: one waits behind the one in hand, so that it is never idle."""
LEAST_PATIENCE_SECONDS = 3.0
BUSY_SECONDS = 120.0
"""How long all workers may stay busy with others' batches before we do ours ourselves."""
ROLL_CALL_SECONDS = 1.0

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
    worker: str = ANYONE
    """Who should do it, if that one is still there."""


class BatchQueue:
    """Finds workers through their queue group, and keeps each of them supplied.

    The group picks a worker at random, often a busy one while another is idle. So it gets a batch
    only when no worker is known, or when the chosen one declines.
    """

    def __init__(self, bus: Bus, patience_seconds: float = LEAST_PATIENCE_SECONDS) -> None:
        self._bus, self._patience = bus, patience_seconds
        self.workers: frozenset[str] = frozenset()
        """Replaced and never changed, since a search reads it from its own thread."""
        self._under_way: Tally[str] = Tally()
        self._changed = asyncio.Event()
        self._next_roll_call = 0.0
        self._warned = False

    async def roll_call(self, count: int, seconds: float) -> bool:
        """Whether `count` workers answer in time."""
        give_up = time.monotonic() + seconds
        while len(self.workers) < count and time.monotonic() < give_up:
            await self._look_around()
            await asyncio.sleep(0.01)
        return len(self.workers) >= count

    async def run(self, batches: Iterable[Batch]) -> list[Worked | None]:
        """The answers in order, with None for a batch that no worker did."""
        tasks = []
        async with asyncio.TaskGroup() as group:
            for batch in batches:
                if time.monotonic() >= self._next_roll_call:
                    self._next_roll_call = time.monotonic() + ROLL_CALL_SECONDS
                    self._bus.spawn(self._look_around())
                worker = batch.worker if batch.worker in self.workers else await self._with_room()
                self._under_way[worker] += 1
                tasks.append(group.create_task(self._report(batch, worker)))
        return [task.result() for task in tasks]

    async def _look_around(self) -> None:
        """Call the group for as long as new workers turn up."""

        async def call() -> None:
            with suppress(BusError):
                self._meet((await self._bus.request(CostsWanted(), Worked, 1)).worker)

        known = None
        while known is None or self.workers - known:
            known = self.workers
            await asyncio.gather(*(call() for _ in range(2 * len(known) + 2)))

    def _meet(self, worker: str) -> None:
        if worker not in self.workers:
            self.workers |= {worker}
            self._changed.set()

    def _idlest(self) -> str:
        return min(self.workers, key=self._under_way.__getitem__, default=ANYONE)

    async def _with_room(self) -> str:
        while self._under_way[worker := self._idlest()] >= (DEPTH if self.workers else 1):
            self._changed.clear()
            await self._changed.wait()
        return worker

    async def _report(self, batch: Batch, worker: str) -> Worked | None:
        try:
            answer = await self._see_through(batch, worker)
        finally:
            self._under_way[worker] -= 1
            self._changed.set()
        if batch.done:
            batch.done(answer)
        return answer

    async def _see_through(self, batch: Batch, worker: str) -> Worked | None:
        for attempt in range(ATTEMPTS):
            timeout = max(self._patience, DEPTH * batch.seconds) * 2**attempt
            try:
                answer = await self._offer(batch, worker, timeout)
            except BusError as error:
                problem = error
                self.workers -= {worker}  # if it is only slow, it answers the next roll call
                worker = self._idlest()
                BATCHES.labels("failed").inc()
            else:
                BATCHES.labels("done").inc()
                return answer
        if not self._warned:
            self._warned = True
            log.warning("No planner worker did a batch, so it is done here. %s", problem)
        return None

    async def _offer(self, batch: Batch, worker: str, timeout: float) -> Worked:
        request, first, declined = batch.request, time.monotonic(), 0
        while time.monotonic() < first + BUSY_SECONDS:
            began = time.monotonic()
            answer = await self._bus.request(request, Worked, timeout, worker=worker)
            self._meet(answer.worker)
            if answer.status == "done":
                self._patience = max(self._patience, 4 * (time.monotonic() - began))
                return answer
            if answer.status == "unknown":
                request = batch.in_full
            else:
                worker, declined = ANYONE, declined + 1
                await asyncio.sleep(min(0.001 * declined, 0.1))
        raise BusError("Every worker stayed busy.")
