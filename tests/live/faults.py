"""A market of separate processes on loopback, and a seeded series of faults to put it through."""

import asyncio
import random
import signal
import subprocess
from collections import Counter, deque
from contextlib import ExitStack, aclosing, suppress
from itertools import cycle

from commonwatt.bus import streams
from commonwatt.bus.broker import STORE_NAME, embedded_broker
from commonwatt.bus.connection import TRANSIENT, connect
from commonwatt.bus.messages.clock import SlotOpened
from commonwatt.bus.messages.ledger import Settlement
from commonwatt.bus.processes import child
from commonwatt.bus.subjects import FACT, LOG, LOG_STREAM
from tests.support import COMMAND, free_port

APART = [
    *("ledger", "gateway", "meters", "negotiation", "auction", "dso"),
    *("prosumer --host 1", "prosumer --host 2", "clustering planner", "clock"),
]
GROUPED = ["ledger gateway", "meters auction", "negotiation prosumer clock", "dso"]


class Ordeal:
    """Each of `groups` is a `commonwatt serve` process, started again whenever it is killed."""

    def __init__(self, case, state, groups, slots, pace, deadline):
        self.state, self.groups, self.slots, self.pace = state, groups, slots, pace
        self.ports = {"port": free_port(), "mqtt_port": free_port()}
        bus, mqtt = (f"127.0.0.1:{port}" for port in self.ports.values())
        flags = {"bus": bus, "mqtt": mqtt, "case": case, "state": state, "hosts": 2}
        flags |= {"pace": pace, "deadline": deadline, "slots": slots}
        self.flags = [f"--{name}={value}" for name, value in flags.items()]
        self.processes, self.stack = {}, ExitStack()
        self.acknowledged = {}
        """What the broker has confirmed as stored, by sequence number."""
        self.recent = deque(maxlen=300)
        self.opened, self.done = set(), Counter()

    async def run(self, faults, seed):
        """Gives the whole log, once every slot is settled and the corrections have ceased."""
        with self.stack:
            self.output = self.stack.enter_context((self.state / "services.log").open("w"))
            self.start("broker")
            async with connect(self.broker.endpoint, "tap") as self.bus:
                await self.listen()
                for group in self.groups:
                    self.start(group)
                await self.inflict(faults, random.Random(seed))
                return await self.whole_log()

    def start(self, name):
        if name == "broker":
            store = self.state / STORE_NAME
            self.broker = self.stack.enter_context(embedded_broker(store, sync=True, **self.ports))
            self.processes[name] = self.broker.process
        else:
            command = [*COMMAND, "serve", *name.removesuffix(" copy").split(), *self.flags]
            process = child(command, stdout=subprocess.DEVNULL, stderr=self.output)
            self.processes[name] = self.stack.enter_context(process)

    async def listen(self):
        async def take(raw):
            if raw.subject.startswith(FACT):
                stored = (raw.subject.replace(FACT, LOG, 1), raw.data)
                assert (
                    self.acknowledged.setdefault(int(raw.headers["Nats-Sequence"]), stored)
                    == stored
                )
            else:
                self.recent.append(raw)

        for subject in ("fact.>", "log.>", "host.>", "negotiation.>", "device.>", "time"):
            await self.bus.client.subscribe(f"cw.{subject}", cb=take)
        await self.bus.subscribe(SlotOpened, lambda opened: self.opened.add(opened.start))

    async def inflict(self, count, chance):
        """Every process is killed at least once. Faults overlap, and the last slots have none."""
        targets = ["broker", *self.groups]
        kinds = [(self.kill, target) for target in targets]
        others = cycle([self.pause, self.repeat, self.second_copy, self.kill, self.kill])
        kinds += [(next(others), chance.choice(targets)) for _ in range(count - len(kinds))]
        chance.shuffle(kinds)
        under_way = []
        for number, (fault, target) in enumerate(kinds):
            while (
                len(self.opened) < 2 + number * (self.slots * 0.9 - 3) // count
                and not self.finished
            ):
                await asyncio.sleep(0.005)
            assert not self.finished, "the market ended before its faults did"
            await asyncio.sleep(chance.uniform(0, 0.15))
            under_way.append(asyncio.ensure_future(fault(target, random.Random(chance.random()))))
            self.done[fault.__name__] += 1
        await asyncio.gather(*under_way)

    @property
    def finished(self):
        return self.processes[self.clock].poll() == 0

    @property
    def clock(self):
        return next(group for group in self.groups if "clock" in group)

    async def kill(self, target, chance):
        process = self.processes[target]
        assert process.poll() in (None, 0), f"{target} ended by itself"
        process.kill()
        process.wait()
        self.start(target)

    async def pause(self, target, chance):
        process = self.processes[target]
        process.send_signal(signal.SIGSTOP)
        try:
            await asyncio.sleep(chance.uniform(0.2, 3))
        finally:
            process.send_signal(signal.SIGCONT)

    async def repeat(self, _, chance):
        """Old messages again, in another order. A settlement keeps the headers that guard it."""
        for raw in chance.sample(list(self.recent), min(100, len(self.recent))):
            with suppress(*TRANSIENT):
                guarded = raw.subject == Settlement.SUBJECT
                await self.bus.client.publish(
                    raw.subject, raw.data, headers=raw.headers if guarded else None
                )

    async def second_copy(self, target, chance):
        name = f"{self.clock if target == 'broker' else target} copy"
        self.start(name)
        process = self.processes.pop(name)
        await asyncio.sleep(chance.uniform(3, 6))
        process.kill()

    async def whole_log(self):
        while not self.finished:
            ended = {n: p.returncode for n, p in self.processes.items() if p.poll()}
            assert not ended, f"ended by themselves: {ended}"
            await asyncio.sleep(0.1)
        known = -1
        while known != len(self.acknowledged):
            known = len(self.acknowledged)
            await asyncio.sleep(4)
        stored = {}
        async with aclosing(streams.follow(self.bus, LOG_STREAM)) as batches:
            async for batch in batches:
                stored |= {entry.sequence: (entry.subject, entry.data) for entry in batch}
                if not batch or not batch[-1].pending:
                    return stored
        return None
