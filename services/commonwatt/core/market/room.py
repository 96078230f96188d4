"""How much each battery and EV can take or give in one slot."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.model.case import Case
from commonwatt.core.model.slots import local_date, midnight


@dataclass(frozen=True, eq=False)
class Room:
    """One kind of store, each (N,). Energy is at the plug, and positive when charging."""

    held_kwh: Floats
    """NaN for an EV that is away."""
    least_kwh: Floats
    most_kwh: Floats
    usual_kwh: Floats
    """What it does without a set-point."""
    efficiency: Floats

    def clip(self, charge_kwh: Floats) -> Floats:
        return np.clip(charge_kwh, self.least_kwh, self.most_kwh)

    def after(self, charge_kwh: Floats) -> Floats:
        return self.held_kwh + stored_kwh(charge_kwh, self.efficiency)

    def following(self, level_kwh: Floats, flow_kwh: Floats, spare_kwh: Floats) -> Floats:
        """The charge that brings it to a plan's level, where the plan has that flow.

        What it holds beyond the plan only saves its owner an import, and is not sold off.
        `spare_kwh` is the owner's surplus without this store, negative for a deficit.
        """
        to_level = plug_kwh(np.nan_to_num(level_kwh - self.held_kwh), self.efficiency)
        return self.clip(np.maximum(to_level, np.minimum(flow_kwh, spare_kwh)))


def stored_kwh(charge_kwh: Floats, efficiency: Floats) -> Floats:
    return np.where(charge_kwh > 0, charge_kwh * efficiency, charge_kwh / efficiency)


def plug_kwh(gain_kwh: Floats, efficiency: Floats) -> Floats:
    return np.where(gain_kwh > 0, gain_kwh / efficiency, gain_kwh * efficiency)


class Stores:
    """The limits that a device enforces, and that its host plans within."""

    def __init__(self, case: Case) -> None:
        self._case, self._count = case, len(case.members)
        self._size, self._efficiency = case.column("battery_kwh"), case.column("battery_efficiency")
        self._rate = case.column("battery_kw") * case.slot_hours
        self.first_battery_kwh = self._size * case.column("battery_start_share")
        sessions = case.ev_sessions
        self._member = np.array([case.index[s.member] for s in sessions], dtype=np.int64)
        rows = [
            (
                s.arrive,
                s.depart,
                s.capacity_kwh,
                s.arrive_kwh,
                s.depart_kwh,
                s.max_kw,
                s.efficiency,
                s.v2g,
            )
            for s in sessions
        ]
        self._sessions = np.array(rows, dtype=np.float64).reshape(-1, 8).T

    def battery(self, held_kwh: Floats) -> Room:
        """A battery outside its bounds is made to move back inside them."""
        least = plug_kwh(-held_kwh, self._efficiency).clip(-self._rate, self._rate)
        most = plug_kwh(self._size - held_kwh, self._efficiency).clip(-self._rate, self._rate)
        return Room(held_kwh, least, most, np.clip(0.0, least, most), self._efficiency)

    def ev(self, start: int, held_kwh: Floats) -> Room:
        """The least always leaves time to be charged by departure, and to be on course at midnight.

        `held_kwh` is as the slot before left it, or NaN where that is not known.
        """
        seconds = self._case.slot_seconds
        plugged = (self._sessions[0] <= start) & (start < self._sessions[1])
        member = self._member[plugged]
        if not len(member):
            nothing = np.zeros(self._count)
            return Room(nothing + np.nan, nothing, nothing, nothing, nothing + 1)
        arrive, depart, size, first, last, max_kw, efficiency, v2g = self._sessions[:, plugged]

        def due(moment: Floats | int) -> Floats:
            return first + (last - first) * np.clip((moment - arrive) / (depart - arrive), 0, 1)

        arrives = (start - arrive < seconds) & (start != self._case.starts[0])
        held = np.where(np.isnan(held_kwh[member]), due(start), held_kwh[member])
        held = np.where(arrives, first, held)
        rate = max_kw * self._case.slot_hours
        deadlines = np.stack([np.minimum(depart, self._day_end(start)), depart])
        slots_left = np.ceil((deadlines - start) / seconds)
        needed = (due(deadlines) - (slots_left - 1) * rate * efficiency).max(axis=0).clip(0)
        most = plug_kwh(size - held, efficiency).clip(0, rate)
        least = plug_kwh(needed - held, efficiency).clip(-rate * v2g, most)
        steady = plug_kwh((last - held).clip(0) / slots_left[1], efficiency).clip(least, most)
        spread = self._spread
        return Room(
            spread(member, held, np.nan),
            spread(member, least, 0),
            spread(member, most, 0),
            spread(member, steady, 0),
            spread(member, efficiency, 1),
        )

    def _day_end(self, start: int) -> int:
        zone = self._case.settings.timezone
        end = midnight(local_date(start, zone) + timedelta(days=1), zone)
        case_end = int(self._case.starts[-1]) + self._case.slot_seconds
        return min(end, case_end) if start < case_end else end

    def _spread(self, member: Ints, values: Floats, elsewhere: float) -> Floats:
        spread = np.full(self._count, elsewhere, dtype=np.float64)
        spread[member] = values
        return spread
