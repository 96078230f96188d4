"""Reads the log for those who may not use JetStream's consumers.

The broker does not check where a consumer delivers. Whoever may make one, or pull from one, can
point its empty status messages at `$JS.API.STREAM.DELETE`, and so delete the log.
"""

import asyncio
from contextlib import aclosing
from dataclasses import asdict

from commonwatt.bus import streams
from commonwatt.bus.access.logins import may_recall
from commonwatt.bus.connection import Bus
from commonwatt.bus.messages.recall import Recall, Recalled, Record
from commonwatt.bus.subjects import LOG_STREAM

PAGE_BYTES = 4 << 20


async def serve_recall(bus: Bus) -> None:
    """Answer `Recall`. For the services that are trusted with the log."""

    async def page(wanted: Recall) -> Recalled:
        if not may_recall(wanted.user, wanted.filter):
            bus.set_aside("forged", wanted.subject(), f"it may not read {wanted.filter!r}")
            return Recalled(records=[])
        found: list[Record] = []
        size = 0
        batches = streams.follow(
            bus, LOG_STREAM, wanted.filter, after=wanted.after, since=wanted.since
        )
        async with asyncio.timeout(streams.RECALL_SECONDS), aclosing(batches):
            async for batch in batches:
                found += [Record(**asdict(stored)) for stored in batch]
                size += sum(len(stored.data) for stored in batch)
                if not batch or not batch[-1].pending or size > PAGE_BYTES:
                    break
        return Recalled(records=found)

    await bus.serve(Recall, page, at_once=True)
