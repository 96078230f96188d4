"""The committed backup, and ways to tamper with a copy of it. Run this file to make a new one."""

import asyncio
import json
import sys
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from commonwatt.bus import log
from commonwatt.bus.broker import embedded_broker
from commonwatt.bus.connection import connect
from commonwatt.bus.messages.devices import Readings
from commonwatt.bus.messages.ledger import Settlement
from commonwatt.bus.service import running
from commonwatt.bus.setup import Options, Setup
from commonwatt.ledger.archive import Log, read_backup, write_backup
from commonwatt.ledger.copying import log_on
from commonwatt.ledger.service import Ledger
from commonwatt.ledger.verifying import verify
from commonwatt.ledger.view import FILE_NAME, View
from tests.access.secured import eventually, trade
from tests.cluster.steady import steady_case

BACKUP = Path(__file__).with_name("format-1.backup")
"""Four slots of `CASE`, which is simulated, and a correction of the last. Never make it again:
later releases must open it as it is."""
NAMES = ("=1+1", "Müller & Söhne", "007", 'a,"b"')


def _case():
    case = steady_case(hosts=2)
    members = tuple(replace(m, name=n) for m, n in zip(case.members, NAMES, strict=True))
    (name, tariff), *_ = case.tariffs.items()
    flat = replace(tariff, buy=tariff.buy * 0 + 0.30, sell=tariff.sell * 0 + 0.10)
    return replace(case, members=members, tariffs={name: flat}).rows(slice(46, None))


CASE = _case()
OPTIONS = Options(forecast="perfect")


async def records(source=None):
    return [stored async for stored in (source or read_backup(BACKUP)).records()]


def log_of(listed, renumber=True):
    if renumber:
        listed = [replace(stored, sequence=n) for n, stored in enumerate(listed, 1)]

    async def each():
        for stored in listed:
            yield stored

    return Log(read_backup(BACKUP).identity, listed[-1].sequence, each)


def settlements(listed):
    """Their positions in the list."""
    return [n for n, stored in enumerate(listed) if stored.subject == Settlement.SUBJECT]


def edited(stored, change):
    content = json.loads(stored.data)
    change(content)
    return replace(stored, data=json.dumps(content).encode())


async def findings(source):
    with closing(View(None)) as books:
        return await verify(source, books)


async def wind_meters(state):
    """Real meters keep their registers. Bring the simulated ones to where the backup ends."""
    with embedded_broker() as broker:
        await trade(Setup(CASE, broker.endpoint, OPTIONS, None, state), 4)
    (state / FILE_NAME).unlink()


async def _make(path):
    with tempfile.TemporaryDirectory() as state, embedded_broker() as broker:
        setup = Setup(CASE, broker.endpoint, OPTIONS, None, Path(state))
        await trade(setup, 4)
        async with running([ledger := Ledger(setup)]), connect(broker.endpoint, "gateway") as bus:
            # Late readings show that one meter's last was a glitch, 0.5 kWh too high.
            last = await log.last(bus, Readings, host="h2")
            row = last.members.index(NAMES[3])
            end, registers = last.time[row], last.registers[row]
            late = [[r - 500_000 * (r > 4_000_000) for r in registers]] * 2
            fields = {"members": [NAMES[3]] * 2, "time": [end - 60, end + 60], "registers": late}
            empty = dict.fromkeys(("battery_held_kwh", "ev_held_kwh"), [None] * 2)
            await log.record(bus, last.model_copy(update=fields | empty))
            await eventually(lambda: ledger.view.revision(end - CASE.slot_seconds))
            await write_backup(await log_on(bus), path)


if __name__ == "__main__":
    asyncio.run(_make(Path(sys.argv[1])))
