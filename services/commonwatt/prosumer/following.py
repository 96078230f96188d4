"""How a host turns the day's plan, or the lack of one, into a slot's first orders."""

from dataclasses import dataclass

import numpy as np

from commonwatt.bus.messages.days import Plan
from commonwatt.bus.setup import Setup
from commonwatt.core.market.forecast import Expectation
from commonwatt.core.market.prices import Prices
from commonwatt.core.market.room import Room, Stores, stored_kwh
from commonwatt.core.market.strategy import Orders
from commonwatt.core.model.arrays import Floats, Ints

GRID_AWARE = ("vec", "optimal", "communities")
CURTAILED_KWH = 1e-6


@dataclass(frozen=True, eq=False)
class Course:
    """One slot's course, each (N,)."""

    market: Ints
    orders: Orders
    price: Floats | None = None
    reactive_kvarh: Floats | None = None
    """The planned net reactive draw."""


class Following:
    """Stores aim at the plan's level, not its flow, so they make up for what went otherwise."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        self._setup, self.start = setup, plan.start
        self._cluster = np.array(plan.cluster)
        self._price, self._curtailed = np.array(plan.price).T, np.array(plan.curtailed_kwh).T
        self._draw, self._reactive = np.array(plan.draw_kwh).T, np.array(plan.reactive_kvarh).T
        self._battery_flow, self._ev_flow = np.array(plan.battery_kwh).T, np.array(plan.ev_kwh).T
        seconds = setup.case.slot_seconds
        self.end = plan.start + len(self._price) * seconds
        day = setup.window(plan.start, len(self._price))
        self._fuelled = day.column("fuel_cost") > 0
        self._generation = day.generation_kwh
        gained = stored_kwh(self._battery_flow, day.column("battery_efficiency"))
        self._battery_kwh = np.array(plan.battery_held_kwh) + gained.cumsum(axis=0)
        stores, held, levels = Stores(day), np.array(plan.ev_held_kwh, dtype=np.float64), []
        for row, charge in enumerate(self._ev_flow):
            held = stores.ev(plan.start + row * seconds, held).after(charge)
            levels.append(held)
        self._ev_kwh = np.array(levels)

    def course(
        self, start: int, expected: Expectation, battery: Room, ev: Room, prices: Prices
    ) -> Course:
        row = (start - self.start) // self._setup.case.slot_seconds
        curtailed = self._curtailed[row]
        limit = np.where(
            self._fuelled, self._generation[row] - curtailed, _generation_limit(prices)
        )
        held_back = (curtailed > CURTAILED_KWH) & (self._setup.options.sharing in GRID_AWARE)
        spare = np.clip(limit, 0, expected.generation_kwh) - expected.demand_kwh
        ev_kwh = ev.following(self._ev_kwh[row], self._ev_flow[row], spare)
        battery_kwh = battery.following(
            self._battery_kwh[row], self._battery_flow[row], spare - ev_kwh
        )
        orders = Orders(
            battery_kwh=battery_kwh,
            ev_kwh=ev_kwh,
            demand_shift_kwh=np.zeros(len(limit)),
            least_draw_kwh=np.where(held_back, self._draw[row], -np.inf),
            generation_limit_kwh=limit.clip(0),
        )
        market = np.full(len(limit), -1) if self._setup.options.sharing == "none" else self._cluster
        return Course(market, orders, self._price[row], self._reactive[row])


def unplanned(setup: Setup, battery: Room, ev: Room, prices: Prices) -> Course:
    """Stores do as they would by themselves, and only a market of all can do without clusters."""
    count = len(prices.buy)
    market = np.full(count, 0 if setup.options.sharing in ("all", "optimal") else -1)
    nothing, no_limit = np.zeros(count), np.full(count, -np.inf)
    return Course(
        market,
        Orders(battery.usual_kwh, ev.usual_kwh, nothing, no_limit, _generation_limit(prices)),
    )


def _generation_limit(prices: Prices) -> Floats:
    """A member that is paid to import does not generate."""
    return np.where(prices.buy < 0, 0, np.inf)
