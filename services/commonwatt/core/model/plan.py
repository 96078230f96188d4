"""What a day-ahead plan starts from, and what it gives."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from commonwatt.core.model.arrays import Floats
from commonwatt.core.model.case import Case
from commonwatt.core.model.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Day:
    """One local day of a case, and what the stores hold as it begins."""

    case: Case
    battery_kwh: Floats
    """(N,)"""
    ev_kwh: Floats
    """(N,) for an EV that is already plugged in; NaN puts it on its session's straight line."""

    @staticmethod
    def first(case: Case) -> "Day":
        """A day with nothing before it."""
        held = case.column("battery_kwh") * case.column("battery_start_share")
        return Day(case, held, np.full(len(case.members), np.nan))


@dataclass(frozen=True, eq=False)
class DayPlan:
    schedule: Schedule
    price: Floats
    """(T, N) in each member's cluster, per kWh as sold. A buyer pays for what is lost too."""
    compensation: Floats
    """(N,) what the DSO owes each member for the day's restrictions."""
    restricted_kwh: Floats
    """(N,) how far the grid's limits moved each member from the grid-blind plan."""
    reactive_price: Floats | None = None
    """(T, N) per kvarh traded, where reactive energy is."""
    charges: dict[str, Floats] = field(default_factory=dict)
    """Further bill columns, each (N,), positive when paid: `fuel`, `reactive`, `penalty`."""
    warnings: tuple[str, ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)
    """Facts about the search, ready for JSON."""
