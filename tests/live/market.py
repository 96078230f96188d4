"""A real market in this process, on a real broker, with a tap on all of its traffic."""

import asyncio
import json
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, field, replace

from commonwatt.bus.broker import embedded_broker
from commonwatt.bus.connection import connect
from commonwatt.bus.service import running
from commonwatt.bus.setup import Options, Setup
from commonwatt.cli import wiring
from commonwatt.clock.service import Timing
from commonwatt.files.cases import read_case
from commonwatt.files.grids import load_grid
from commonwatt.ledger import results
from commonwatt.ledger.view import FILE_NAME, View
from tests.support import ROOT


def rural(first_hour, hours, **changes):
    case = read_case(ROOT / "examples" / "rural").rows(slice(first_hour, first_hour + hours))
    return replace(case, **changes)


@dataclass
class Market:
    setup: Setup
    bus: object
    broker: object
    heard: list = field(default_factory=list)

    def payloads(self, prefix):
        return [json.loads(m.data) for m in self.heard if m.subject.startswith(prefix)]

    async def hear(self, prefix, count=1, seconds=60):
        async with asyncio.timeout(seconds):
            while sum(m.subject.startswith(prefix) for m in self.heard) < count:
                await asyncio.sleep(0.01)

    def services(self, names=wiring.ORDER, without=(), deadline=30, timing=None, **wires):
        timing = timing or Timing(deadline, slots=len(self.setup.case.starts))
        names = [name for name in names if name not in without]
        return wiring.build(names, self.setup, wiring.Wiring(timing, **wires))

    async def run(self, **choices):
        services = self.services(**choices)
        async with running(services):
            await wiring.finish(services, strict=True)

    def lines(self):
        with closing(View(self.setup.state / FILE_NAME)) as view:
            return results.lines(view, self.setup.case)

    def trades(self):
        with closing(View(self.setup.state / FILE_NAME)) as view:
            return list(results.trades(view))


@asynccontextmanager
async def market(case, state, **options):
    settings = Options(**{"forecast": "perfect", **options})
    with embedded_broker() as broker:
        async with connect(broker.endpoint, "tap") as bus:
            found = Market(
                Setup(case, broker.endpoint, settings, load_grid(case), state), bus, broker
            )

            async def keep(message):
                found.heard.append(message)

            # Not under `cw.planner.`, where a listener would pass for a worker.
            for subject in (
                "fact",
                "host",
                "negotiation",
                "clock",
                "device",
                "auction",
                "dso",
                "ledger",
            ):
                await bus.client.subscribe(f"cw.{subject}.>", cb=keep)
            await bus.client.subscribe("_INBOX.dso.>", cb=keep)
            await bus.flush()
            yield found
