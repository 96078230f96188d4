"""Planner workers on this machine: an embedded broker, and a process for each."""

import asyncio
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from commonwatt.bus.broker import embedded_broker
from commonwatt.bus.connection import connect
from commonwatt.bus.endpoint import Endpoint
from commonwatt.bus.processes import child


@contextmanager
def own_workers(count: int) -> Iterator[Endpoint]:
    """They are still starting when this yields, and end with the block."""
    with embedded_broker() as broker, ExitStack() as stack:
        for _ in range(count):
            stack.enter_context(child(worker_command(broker.endpoint), env=_environment()))
        yield broker.endpoint


def worker_command(endpoint: Endpoint) -> list[str]:
    return [sys.executable, "-m", "commonwatt.planner.processes", endpoint.bus_url]


def _environment() -> dict[str, str]:
    return {"OPENBLAS_NUM_THREADS": "1", **os.environ}


async def _work(url: str) -> None:
    from commonwatt.planner.service import serve_planning

    async with connect(Endpoint(url), "planner") as bus:
        await serve_planning(bus)
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_work(sys.argv[1]))
