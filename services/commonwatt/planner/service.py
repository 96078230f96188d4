"""A planner worker: it costs clusters and splits pools for whoever asks. It holds no case."""

import asyncio
import secrets
from collections import OrderedDict
from collections.abc import Callable

from prometheus_client import Counter

from commonwatt.bus import metrics
from commonwatt.bus.connection import Bus
from commonwatt.bus.messages.planning import CostsWanted, SplitWanted, Worked
from commonwatt.bus.service import Service
from commonwatt.core.planning.dispatch import Dispatcher
from commonwatt.core.planning.search.regroup import Part, split
from commonwatt.planner.communities import serve_communities

REMEMBERED_DAYS = 4

EVALUATIONS = Counter("commonwatt_cluster_evaluations", "Clusters costed by planner workers.")


class Worker:
    """Does one batch at a time, in a thread, so that it can decline others meanwhile."""

    def __init__(self) -> None:
        self._name = secrets.token_hex(6)
        self._busy = False
        self._days: OrderedDict[str, Dispatcher] = OrderedDict()

    async def costs(self, wanted: CostsWanted) -> Worked:
        if not wanted.clusters:
            return Worked(worker=self._name, status="done")
        if not self._busy and wanted.day is None and wanted.digest not in self._days:
            return Worked(worker=self._name, status="unknown")
        return await self._unless_busy(lambda: self._costs(wanted))

    async def split(self, wanted: SplitWanted) -> Worked:
        return await self._unless_busy(lambda: self._split(wanted))

    async def _unless_busy(self, work: Callable[[], Worked]) -> Worked:
        if self._busy:
            return Worked(worker=self._name, status="busy")
        self._busy = True
        try:
            with metrics.STAGE.labels("planner_batch").time():
                return await asyncio.to_thread(work)
        finally:
            self._busy = False

    def _costs(self, wanted: CostsWanted) -> Worked:
        digest = wanted.day.digest() if wanted.day else wanted.digest
        if wanted.day and digest not in self._days:
            self._days[digest] = Dispatcher(wanted.day.day())
        self._days.move_to_end(digest)
        if len(self._days) > REMEMBERED_DAYS:
            self._days.popitem(last=False)
        costs = [self._days[digest].cost(cluster) for cluster in wanted.clusters]
        EVALUATIONS.inc(len(costs))
        return Worked(worker=self._name, status="done", digest=digest, costs=costs)

    def _split(self, wanted: SplitWanted) -> Worked:
        part = Part(wanted.day.day(), **wanted.model_dump(exclude={"v", "day"}))
        return Worked(worker=self._name, status="done", labels=split(part).tolist())


async def serve_planning(bus: Bus) -> None:
    """Join the planner workers, for clusters and for communities."""
    worker = Worker()
    await bus.serve(CostsWanted, worker.costs, at_once=True)
    await bus.serve(SplitWanted, worker.split, at_once=True)
    await serve_communities(bus)


class Planner(Service):
    name = "planner"

    async def start(self) -> None:
        await serve_planning(self.bus)
