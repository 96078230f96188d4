"""Simulated homes: each lives through a slot under its set-point, and counts what flowed."""

import numpy as np

from commonwatt.bus.messages.devices import Disturbance, SetPoint
from commonwatt.bus.setup import Setup
from commonwatt.core.market.metering import REGISTERS
from commonwatt.core.market.reactive import control_range_kvarh
from commonwatt.core.market.room import Stores
from commonwatt.core.model.arrays import Bools, Floats, Ints
from commonwatt.core.model.money import MICRO, to_micro

ORDERS = (
    "battery_kwh",
    "ev_kwh",
    "demand_shift_kwh",
    "least_draw_kwh",
    "generation_limit_kwh",
    "reactive_kvarh",
    "pool",
)
CLOUD_SHARE = 0.15
RUSH_KW = 7.0
OUTAGE_EVERY = 5


class Simulation:
    """`setup` has the simulated members only."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._case = setup, setup.case
        case, count = self._case, len(self._case.members)
        self._stores, self._reactive_range = Stores(case), control_range_kvarh(case)
        self._flexible_share = case.column("flexible_share")
        self._drives = np.isin(case.names, [session.member for session in case.ev_sessions])
        self._disturbed: dict[str, int] = {}
        self.time = -1
        """When the registers were last advanced to."""
        self.registers: Ints = np.zeros((count, len(REGISTERS)), dtype=np.int64)
        self.held_kwh = np.stack([self._stores.first_battery_kwh, np.full(count, np.nan)])
        self.quiet: Bools = np.zeros(count, dtype=bool)
        """Meters that cannot report at present."""

    def disturb(self, disturbance: Disturbance) -> None:
        self._disturbed[disturbance.kind] = disturbance.slots

    def live(self, start: int, set_points: dict[int, SetPoint]) -> None:
        """One slot. A device keeps its own limits, whatever it is told."""
        orders = np.full((len(ORDERS), len(self.quiet)), np.nan)
        for member, set_point in set_points.items():
            orders[:, member] = [getattr(set_point, name) for name in ORDERS]
        battery_kwh, ev_kwh, shift, least_draw, limit, reactive, pool = orders
        demand, available, kvarh = self._weather(start)
        shift = np.nan_to_num(shift).clip(*np.outer([-1, 1], demand * self._flexible_share))
        battery, ev = (
            self._stores.battery(self.held_kwh[0]),
            self._stores.ev(start, self.held_kwh[1]),
        )
        battery_kwh = battery.clip(np.where(np.isnan(battery_kwh), battery.usual_kwh, battery_kwh))
        ev_kwh = ev.clip(np.where(np.isnan(ev_kwh), ev.usual_kwh, ev_kwh))
        # What can be held back to stop an export, in this order.
        sources = np.stack([(-battery_kwh).clip(0), (-ev_kwh).clip(0), np.fmin(available, limit)])
        uses = demand + shift + battery_kwh.clip(0) + ev_kwh.clip(0)
        if self._case.settings.market.surplus == "curtail":
            least_draw = np.where(np.isnan(pool), np.fmax(least_draw, 0), least_draw)
        sources = _held_back(sources, np.nan_to_num(least_draw - (uses - sources.sum(axis=0))))
        sources = _held_back(sources, self._pool_excess(uses - sources.sum(axis=0), pool))
        self.held_kwh = np.stack(
            [battery.after(battery_kwh.clip(0) - sources[0]), ev.after(ev_kwh.clip(0) - sources[1])]
        )
        inject, absorb = self._reactive_range
        kvarh = kvarh + shift * self._case.kvarh_per_kwh
        kvarh += np.nan_to_num(reactive).clip(-inject, absorb)
        flows = [demand + shift, available, available - sources[2], battery_kwh.clip(0), sources[0]]
        self._count(to_micro([*flows, ev_kwh.clip(0), sources[1], kvarh]))
        self.time = start + self._case.slot_seconds

    def registers_kwh(self) -> Floats:
        return self.registers / MICRO

    def _weather(self, start: int) -> tuple[Floats, Floats, Floats]:
        """Demand, generation and reactive demand: the case's, and what was injected."""
        case, row = self._case, self._setup.row(start)
        active = {kind for kind, slots in self._disturbed.items() if slots > 0}
        self._disturbed = {kind: self._disturbed[kind] - 1 for kind in active}
        self.quiet = (np.arange(len(self.quiet)) % OUTAGE_EVERY == 0) & ("outage" in active)
        rush = self._drives * (RUSH_KW * case.slot_hours * ("ev_rush" in active))
        sun = CLOUD_SHARE if "cloud" in active else 1
        return case.demand_kwh[row] + rush, case.generation_kwh[row] * sun, case.demand_kvarh[row]

    def _pool_excess(self, draw_kwh: Floats, pool: Floats) -> Floats:
        """A pool's fast controller takes the same share off each export, until none leaves it."""
        number = np.nan_to_num(pool + 1).astype(np.int64)
        number = np.unique(np.append(number, 0), return_inverse=True)[1][:-1]
        export = (-draw_kwh).clip(0) * (number > 0)
        taken = np.bincount(number, draw_kwh.clip(0)) / self._case.settings.market.loss_factor
        kept = (taken / np.bincount(number, export).clip(1e-12)).clip(0, 1)
        return export * (1 - kept[number])

    def _count(self, flows: Ints) -> None:
        demand, generation, curtailed, charge, discharge, ev_charge, ev_discharge, _ = flows
        draw = demand - generation + curtailed + charge - discharge + ev_charge - ev_discharge
        self.registers = self.registers + np.vstack([draw.clip(0), (-draw).clip(0), flows]).T


def _held_back(sources: Floats, kwh: Floats) -> Floats:
    before = sources.cumsum(axis=0) - sources
    return sources - (kwh - before).clip(0, sources)
