"""What batteries and EVs may do in each slot of a day, and what they carry into the next."""

from dataclasses import dataclass

import numpy as np

from commonwatt.core.model.arrays import Floats
from commonwatt.core.model.case import Case
from commonwatt.core.model.members import EvSession
from commonwatt.core.model.plan import Day
from commonwatt.core.model.schedule import Schedule
from commonwatt.core.model.slots import iso

SHORT_KWH = 1e-3
ROUNDING_KWH = 1e-7
"""A store this near to what was due holds exactly that."""


@dataclass(frozen=True, eq=False)
class Stores:
    """One kind of store, each (T, N). Where `max_charge_kwh` is 0 there is none."""

    max_charge_kwh: Floats
    max_discharge_kwh: Floats
    efficiency: Floats
    low_kwh: Floats
    """The least that it holds at the end of the slot. It can always be reached."""
    high_kwh: Floats
    opening_kwh: Floats
    """What it holds as the slot begins; NaN where that follows from the slot before."""


def batteries(day: Day) -> Stores:
    """Each ends the day with its start share. One that begins out of bounds goes back to them."""
    case = day.case
    size, efficiency = case.column("battery_kwh"), case.column("battery_efficiency")
    every_slot = np.ones_like(case.demand_kwh)
    rate = every_slot * np.where(size > 0, case.column("battery_kw") * case.slot_hours, 0)
    low = np.zeros_like(rate)
    low[-1] = size * case.column("battery_start_share")
    fullest = day.battery_kwh + np.cumsum(rate * efficiency, axis=0)
    # Its owner's demand is the one outlet that an overfull battery can count on.
    outlet = np.clip(case.demand_kwh, 0, rate)
    emptiest = day.battery_kwh - np.cumsum(outlet / efficiency, axis=0)
    opening = every_slot * np.nan
    opening[0] = day.battery_kwh
    bounds = np.minimum(low, fullest), np.maximum(size, emptiest)
    return Stores(rate, rate, every_slot * efficiency, *bounds, opening)


def vehicles(day: Day) -> Stores:
    """Each EV gets what is due at departure or at midnight, or else all that it can take."""
    case = day.case
    charge, discharge, low, high = (np.zeros_like(case.demand_kwh) for _ in range(4))
    efficiency, opening = np.ones_like(charge), np.full_like(charge, np.nan)
    for session in case.ev_sessions:
        rows, column = _plugged(case, session), case.index[session.member]
        if rows.start == rows.stop:
            continue
        held = _opening_kwh(day, session)
        charge[rows, column] = session.max_kw * case.slot_hours
        discharge[rows, column] = charge[rows, column] * session.v2g
        efficiency[rows, column] = session.efficiency
        high[rows, column] = session.capacity_kwh
        opening[rows.start, column] = held
        fullest = held + (rows.stop - rows.start) * _slot_gain_kwh(case, session)
        low[rows.stop - 1, column] = min(_due_kwh(case, session), fullest, session.capacity_kwh)
    return Stores(charge, discharge, efficiency, low, high, opening)


def short_vehicles(day: Day) -> tuple[str, ...]:
    """A warning for each EV that cannot reach its target."""
    case, warnings = day.case, []
    for session in case.ev_sessions:
        rows = _plugged(case, session)
        slots = rows.stop - rows.start + _slots_after_today(case, session)
        gained = slots * _slot_gain_kwh(case, session)
        most = min(_opening_kwh(day, session) + gained, session.capacity_kwh)
        if most < session.depart_kwh - SHORT_KWH:
            warnings.append(
                f"The EV of {session.member} cannot reach {session.depart_kwh:g} kWh by "
                f"{iso(session.depart)}. It charges as far as it can, to {most:.1f} kWh."
            )
    return tuple(warnings)


def next_day(day: Day, schedule: Schedule, tomorrow: Case) -> Day:
    """Tomorrow, with what `schedule` leaves in the stores."""
    case = day.case
    efficiency = case.column("battery_efficiency")
    gained = schedule.charge_kwh * efficiency - schedule.discharge_kwh / efficiency
    ev_kwh = np.full(len(case.members), np.nan)
    for session in case.ev_sessions:
        if session.arrive < _end(case) < session.depart:
            place = _plugged(case, session), case.index[session.member]
            held = (
                _opening_kwh(day, session)
                + schedule.ev_charge_kwh[place].sum() * session.efficiency
                - schedule.ev_discharge_kwh[place].sum() / session.efficiency
            )
            if abs(held - session.due_kwh(_end(case))) > ROUNDING_KWH:
                ev_kwh[place[1]] = held
    battery_kwh, due_kwh = day.battery_kwh + gained.sum(axis=0), Day.first(tomorrow).battery_kwh
    battery_kwh = np.where(np.abs(battery_kwh - due_kwh) > ROUNDING_KWH, battery_kwh, due_kwh)
    return Day(tomorrow, battery_kwh, ev_kwh)


def _end(case: Case) -> int:
    return int(case.starts[-1]) + case.slot_seconds


def _plugged(case: Case, session: EvSession) -> slice:
    first, stop = np.searchsorted(case.starts, [session.arrive, session.depart])
    return slice(int(first), int(stop))


def _slot_gain_kwh(case: Case, session: EvSession) -> float:
    return session.max_kw * case.slot_hours * session.efficiency


def _slots_after_today(case: Case, session: EvSession) -> int:
    return max(0, -((_end(case) - session.depart) // case.slot_seconds))


def _opening_kwh(day: Day, session: EvSession) -> float:
    first = int(day.case.starts[0])
    held = day.ev_kwh[day.case.index[session.member]]
    if session.arrive >= first or np.isnan(held):
        held = session.due_kwh(first)
    return min(max(float(held), 0.0), session.capacity_kwh)


def _due_kwh(case: Case, session: EvSession) -> float:
    """The straight line, or more where tomorrow's slots could not make up the rest."""
    later = _slots_after_today(case, session) * _slot_gain_kwh(case, session)
    return max(session.due_kwh(_end(case)), session.depart_kwh - later)
