"""One market with the grid's limits inside the LP, corrected by AC power flow until they hold."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from commonwatt.core.grid import TOLERANCE, Limits
from commonwatt.core.model.arrays import Bools, Floats
from commonwatt.core.model.case import Case
from commonwatt.core.model.plan import Day, DayPlan
from commonwatt.core.model.schedule import Schedule
from commonwatt.core.planning.limited import LimitedDispatch
from commonwatt.core.planning.prices import day_bills, priced_plan
from commonwatt.core.planning.secure.burden import typical_price
from commonwatt.core.planning.secure.operator import HELD, Operator, check, limits_at, severity

MOST_ROUNDS = 60
REFINING_ROUNDS = 2
MARGIN = {"unbalance": 1e-3, "line": 1e-4, "transformer": 1e-4}
VOLTAGE_MARGIN = 2e-5
"""The LP aims this much excess inside each limit, so that the next power flow finds it held."""
PENALTY = 1000.0
"""Typical prices per kWh past a limit, counted at the member who affects that limit most."""


class _Row(NamedTuple):
    number: int
    kind: str
    where: str
    unit: float
    """Excess per unit of the row."""


def plan_optimal(day: Day, grid: Operator, blind: DayPlan, sparing: Floats) -> tuple[DayPlan, int]:
    """The cheapest plan that holds the limits, or else breaks them least; and the LPs solved."""
    case = day.case
    program, plan = _Program(day, grid), blind
    excess = check(grid, case, blind.schedule).excess
    harmless = excess <= HELD
    program.spare(blind.schedule, ~harmless, sparing)
    best, best_rank = blind, (severity(excess), 0.0)
    rounds = 0
    while rounds < MOST_ROUNDS:
        slots = excess > program.conceded() + HELD
        slots |= ~harmless & (rounds < REFINING_ROUNDS)
        if not slots.any():
            break
        for slot in np.flatnonzero(slots):
            program.correct(plan.schedule, int(slot))
        plan = _undisturbed(case, program.dispatch.solve(), blind, harmless)
        excess, rounds = check(grid, case, plan.schedule).excess, rounds + 1
        rank = severity(excess), float(day_bills(case, plan).total.sum())
        if rank < best_rank:
            best, best_rank = plan, rank
    return best, rounds


class _Program:
    """The dispatch, and the tangents to the limits that it has been given so far."""

    def __init__(self, day: Day, grid: Operator) -> None:
        self._case, self._grid = day.case, grid
        self.dispatch = LimitedDispatch(day)
        self._rows: dict[int, list[_Row]] = {}
        self._penalty = PENALTY * typical_price(day.case)

    def spare(self, blind: Schedule, slots: Bools, price: Floats) -> None:
        """Charge each member's `price` per kWh that it is moved from `blind` in these slots."""
        spared = np.flatnonzero(price)
        picks = np.zeros((len(spared), len(price)))
        picks[np.arange(len(spared)), spared] = 1
        for slot in np.flatnonzero(slots) if len(spared) else ():
            for rows in (picks, -picks):
                self.dispatch.add_limits(slot, rows, rows @ blind.draw_kwh[slot], price[spared])

    def correct(self, schedule: Schedule, slot: int) -> None:
        """Add the tangents at `schedule`.

        Most limits are convex, so that old tangents stay true. Voltage rises ever more slowly with
        export, so an old tangent to an overvoltage is too strict, and gives way to the new one.
        """
        limits = limits_at(self._grid, self._case, schedule, slot)
        rows = self._rows.setdefault(slot, [])
        renewed = set(zip(limits.kind, limits.where, strict=True))
        stale = [r for r in rows if r.kind == "overvoltage" and (r.kind, r.where) in renewed]
        self.dispatch.move_limits(np.array([row.number for row in stale], np.int64), np.inf)
        rows[:] = [row for row in rows if row not in stale]
        rows += self._add(limits, schedule.draw_kwh[slot], slot)

    def conceded(self) -> Floats:
        """(T,) the excess that the LP itself finds no way to avoid."""
        excess = np.zeros(len(self._case.starts))
        slack = self.dispatch.slack if self._rows else excess
        for slot, rows in self._rows.items():
            excess[slot] = max((slack[row.number] * row.unit for row in rows), default=0.0)
        return np.where(excess > HELD, 1.01 * excess + TOLERANCE / 10, 0.0)

    def _add(self, limits: Limits, draw_kwh: Floats, slot: int) -> list[_Row]:
        per_kwh = limits.per_kw / self._case.slot_hours
        unit = np.abs(per_kwh).max(axis=1, initial=1e-9)
        margin = np.array([MARGIN.get(kind, VOLTAGE_MARGIN) for kind in limits.kind])
        bound = (per_kwh @ draw_kwh - limits.excess - margin) / unit
        numbers = self.dispatch.add_limits(slot, per_kwh / unit[:, None], bound, self._penalty)
        return list(map(_Row, numbers.tolist(), limits.kind, limits.where, unit.tolist()))


def _undisturbed(case: Case, plan: DayPlan, blind: DayPlan, harmless: Bools) -> DayPlan:
    """Take the harmless slots from `blind` where the stores do the same in both plans.

    The LP does not care whose surplus it curtails there, and `blind` shares that out evenly.
    """
    ours, theirs = plan.schedule, blind.schedule
    same = harmless
    for name in ("charge_kwh", "discharge_kwh", "ev_charge_kwh", "ev_discharge_kwh"):
        same = same & (np.abs(getattr(ours, name) - getattr(theirs, name)).max(axis=1) < 1e-7)
    columns = {
        field.name: np.where(same[:, None], getattr(theirs, field.name), getattr(ours, field.name))
        for field in fields(Schedule)
    }
    merged = replace(Schedule(**columns), reactive_kvarh=case.demand_kvarh)
    return priced_plan(case, merged, plan.price)
