"""The day to plan, put together from the hosts' outlooks."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from commonwatt.bus.messages.days import Outlook
from commonwatt.bus.setup import Setup
from commonwatt.core.model.members import EvSession
from commonwatt.core.model.plan import Day


class Outlooks:
    """The latest from each host. A host that is silent is taken to repeat its last forecast."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._latest: dict[str, Outlook] = {}

    def add(self, outlook: Outlook) -> str | None:
        """Keep it, or say what is wrong with it."""
        if sorted(outlook.members) != sorted(self._setup.roster.members[outlook.host]):
            return "it must cover each of the host's members once"
        stays = sorted(outlook.stays, key=lambda stay: (stay.member, stay.arrive))
        if any(a.member == b.member and b.arrive < a.depart for a, b in pairwise(stays)):
            return "one member's stays overlap"
        self._latest[outlook.host] = outlook
        return None

    def heard(self, start: int, slots: int) -> list[str]:
        """The hosts whose outlook is for this day."""
        latest = self._latest
        return [
            host
            for host in self._setup.roster.hosts
            if host in latest and (latest[host].start, _slots(latest[host])) == (start, slots)
        ]

    def day(self, start: int, slots: int) -> Day:
        """The members of a silent host get no store and no fuel, since no plan can steer them."""
        case, roster, heard = self._setup.window(start, slots), self._setup.roster, self.heard
        series = np.zeros((3, slots, len(roster.names)))
        battery_kwh, ev_kwh = np.zeros(len(roster.names)), np.full(len(roster.names), np.nan)
        steered, sessions = np.zeros(len(roster.names), dtype=bool), []
        for outlook in self._latest.values():
            tables = np.array([outlook.demand_kwh, outlook.generation_kwh, outlook.demand_kvarh])
            if _slots(outlook):
                rows = self._same_times(outlook, start, slots)
                series[:, :, roster.find(outlook.members)] = tables.transpose(0, 2, 1)[:, rows]
        for outlook in map(self._latest.__getitem__, heard(start, slots)):
            columns = roster.find(outlook.members)
            steered[columns], battery_kwh[columns] = True, outlook.battery_kwh
            ev_kwh[columns] = np.array(outlook.ev_kwh, dtype=np.float64)
            sessions += [EvSession(**stay.model_dump()) for stay in outlook.stays]
        members = tuple(
            member if known else replace(member, battery_kwh=0.0, fuel_cost=0.0)
            for member, known in zip(case.members, steered, strict=True)
        )
        case = replace(
            case,
            members=members,
            demand_kwh=series[0],
            generation_kwh=series[1],
            reactive_kvarh=series[2],
            ev_sessions=tuple(sessions),
        )
        return Day(case.rows(slice(None)), battery_kwh, ev_kwh)

    def _same_times(self, outlook: Outlook, start: int, slots: int) -> list[int]:
        """For each slot, the outlook's column at that time of day, or else its last."""
        seconds, last = self._setup.case.slot_seconds, _slots(outlook) - 1
        ahead = range(
            (start - outlook.start) // seconds, (start - outlook.start) // seconds + slots
        )
        return [n if 0 <= n <= last else min(n % (86_400 // seconds), last) for n in ahead]


def _slots(outlook: Outlook) -> int:
    return len(outlook.demand_kwh[0])
