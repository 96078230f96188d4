"""What a host knows of its members' homes: their readings, forecasts and stores."""

from dataclasses import asdict

import numpy as np

from commonwatt.bus.messages.days import DayOpened, Outlook, Stay
from commonwatt.bus.messages.devices import Readings
from commonwatt.bus.setup import Setup
from commonwatt.core.market.forecast import Expectation, Forecaster
from commonwatt.core.market.metering import REGISTERS, believable, largest_kw
from commonwatt.core.market.pairs import groups
from commonwatt.core.market.room import Room, Stores
from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.model.money import MICRO

LEARNED_FROM = [REGISTERS.index("demand_kwh"), REGISTERS.index("generation_kwh")]


class Homes:
    """`setup` has the host's own members only."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._case = setup, setup.case
        count, self._seconds = len(self._case.members), self._case.slot_seconds
        self._forecaster, self._stores = Forecaster(count, self._seconds), Stores(self._case)
        self._read_at = np.full(count, -1)
        self._registers = np.zeros((count, len(REGISTERS)), dtype=np.int64)
        self._most_kw = largest_kw(self._case)
        self._usual_kvarh_per_kwh = self._case.kvarh_per_kwh
        if (given := self._case.reactive_kvarh) is not None:  # it stands in for a power factor
            demand_kwh = self._case.demand_kwh.sum(axis=0).clip(1e-3)
            self._usual_kvarh_per_kwh = given.sum(axis=0) / demand_kwh
        self._held = np.stack([self._stores.first_battery_kwh, np.full(count, np.nan)])
        self._projected: dict[int, Floats] = {}
        """What the stores should hold at the end of the latest slots, if they obey."""

    def observe(self, readings: Readings) -> None:
        members = self._setup.roster.find(readings.members)
        times, registers = np.array(readings.time), np.array(readings.registers)
        held = np.array([readings.battery_held_kwh, readings.ev_held_kwh], dtype=np.float64)
        for rows in groups(times):
            moment = int(times[rows[0]])
            rows = rows[(members[rows] >= 0) & (moment > self._read_at[members[rows]])]
            self._correct_stores(moment, members[rows], held[:, rows])
            if self._setup.options.forecast == "learned":
                self._learn(moment, members[rows], registers[rows])

    def expect(self, start: int) -> tuple[Expectation, Floats]:
        """The slot's forecast, and its reactive demand."""
        case, row = self._case, self._setup.row(start)
        if self._setup.options.forecast == "perfect":
            expected = Expectation.certain(case.demand_kwh[row], case.generation_kwh[row])
            return expected, case.demand_kvarh[row]
        expected = self._forecaster.next_slot(start)
        return expected, expected.demand_kwh * self._usual_kvarh_per_kwh

    def rooms(self, start: int) -> tuple[Room, Room]:
        return self._stores.battery(self._held[0]), self._stores.ev(start, self._held[1])

    def project(self, end: int, battery_kwh: Floats, ev_kwh: Floats) -> None:
        """The stores' levels at `end`, until readings say otherwise."""
        self._held = np.stack([battery_kwh, ev_kwh])
        recent = {at: held for at, held in self._projected.items() if at >= end - 2 * self._seconds}
        self._projected = recent | {end: self._held.copy()}

    def outlook(self, host: str, day: DayOpened) -> Outlook:
        """Owners book their EVs' stays ahead, so those are known under either kind of forecast."""
        case = self._setup.window(day.start, day.slots)
        demand, generation, kvarh = case.demand_kwh, case.generation_kwh, case.demand_kvarh
        if self._setup.options.forecast == "learned":
            demand, learned = self._forecaster.day_ahead(case.starts)
            generation = np.where(case.column("fuel_cost") > 0, generation, learned)
            kvarh = demand * self._usual_kvarh_per_kwh
        battery, ev = self.rooms(day.start)
        return Outlook(
            host=host,
            start=day.start,
            members=case.names,
            demand_kwh=demand.T.tolist(),
            generation_kwh=generation.T.tolist(),
            demand_kvarh=kvarh.T.tolist(),
            battery_kwh=battery.held_kwh.clip(0).tolist(),
            ev_kwh=[None if np.isnan(kwh) else kwh for kwh in ev.held_kwh.clip(0).tolist()],
            stays=[Stay(**asdict(session)) for session in case.ev_sessions],
        )

    def _learn(self, moment: int, members: Ints, registers: Ints) -> None:
        elapsed = moment - self._read_at[members]
        due = elapsed >= 0.9 * self._seconds
        members, registers, elapsed = members[due], registers[due], elapsed[due]
        rise = registers - self._registers[members]
        sound = (self._read_at[members] >= 0) & believable(rise, elapsed, self._most_kw[members])
        if sound.any():
            per_slot = (
                rise[sound][:, LEARNED_FROM].T.clip(0) / MICRO * (self._seconds / elapsed[sound])
            )
            self._forecaster.learn(moment - self._seconds // 2, members[sound], *per_slot)
        self._read_at[members], self._registers[members] = moment, registers

    def _correct_stores(self, moment: int, members: Ints, held_kwh: Floats) -> None:
        """On the wall clock a later slot is already committed, so only the surprise is added."""
        current = self._held[:, members]
        if moment >= max(self._projected, default=0):
            seen = held_kwh
        elif moment in self._projected:
            seen = current + held_kwh - self._projected[moment][:, members]
        else:
            return
        self._held[:, members] = np.where(np.isnan(seen), current, seen)
