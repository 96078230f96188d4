"""A prosumer's decisions in one slot: what to offer, what to bid, and what its devices must do."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from commonwatt.core.market.auction import CAP_SHARE
from commonwatt.core.market.forecast import Expectation
from commonwatt.core.market.offers import Offers
from commonwatt.core.market.prices import Prices
from commonwatt.core.market.room import Room
from commonwatt.core.model.arrays import Bools, Floats, Ints
from commonwatt.core.model.case import Case

LEAST_OFFER_KWH = 1e-5


@dataclass(frozen=True, eq=False)
class Wishes:
    """The private parameters, each (N,) and NaN where the member gives none."""

    alpha: Floats
    beta: Floats
    gamma: Floats
    flexible_share: Floats

    @staticmethod
    def of(case: Case) -> "Wishes":
        return Wishes(*map(case.column, ("alpha", "beta", "gamma", "flexible_share")))


@dataclass(frozen=True, eq=False)
class Orders:
    """Set-points, each (N,). A limit that does not apply is infinite."""

    battery_kwh: Floats
    ev_kwh: Floats
    demand_shift_kwh: Floats
    least_draw_kwh: Floats
    """Negative for an export limit. The device holds it by discharging less, then by curtailing."""
    generation_limit_kwh: Floats


@dataclass(frozen=True, eq=False)
class Position:
    """Where a host's members stand in a slot. Each array is (N,)."""

    expected: Expectation
    battery: Room
    ev: Room
    orders: Orders
    prices: Prices
    wishes: Wishes

    @cached_property
    def draw_kwh(self) -> Floats:
        return self._draw(0)

    @cached_property
    def low_kwh(self) -> Floats:
        """The draw if the forecast errs towards export."""
        return self._draw(-1)

    @cached_property
    def high_kwh(self) -> Floats:
        return self._draw(1)

    @cached_property
    def headroom_kwh(self) -> Floats:
        """(2, N) how much more and how much less it could draw, at any price."""
        flexible = self._flexible_kwh
        return np.stack(
            [self._can_absorb + self._can_curtail + flexible, self._can_release + flexible]
        )

    @property
    def sheds_demand(self) -> Bools:
        """Whether drawing less can only come from demand, which takes its reactive energy along."""
        return self._can_release == 0

    def offers(self, anchor: Floats) -> Offers:
        """Sell the expected surplus or buy the deficit, in kWh as they leave the seller.

        A member with no price of its own slides from its retailer's price for the first kWh to
        `anchor` for the last. The short side then trades all, and the long side shares alike.
        """
        prices, wishes, draw = self.prices, self.wishes, self.draw_kwh
        sells, arrives = draw < 0, prices.loss_factor
        volume = np.where(sells, -draw, draw / arrives) * (np.abs(draw) >= LEAST_OFFER_KWH)
        tilt = 0.04 * prices.scale
        last = np.where(sells, np.maximum(anchor, prices.floor), np.minimum(anchor, prices.ceiling))
        first = np.where(
            sells, np.minimum(prices.floor, last - tilt), np.maximum(prices.ceiling, last + tilt)
        )
        own = np.where(
            sells,
            np.fmax(wishes.beta, prices.floor),
            np.fmin(wishes.beta * arrives, prices.ceiling),
        )
        given = ~np.isnan(wishes.alpha) | ~np.isnan(wishes.beta)
        own_slope = np.nan_to_num(wishes.alpha) * np.where(sells, 1, arrives**2)
        return Offers(
            np.where(sells, 0, -volume),
            np.where(sells, volume, 0),
            np.where(given, own_slope, np.abs(last - first) / np.maximum(volume, LEAST_OFFER_KWH)),
            np.where(given, own, first),
        )

    def storing_unsold(self, sold_kwh: Floats) -> "Position":
        """Stores take the surplus that found no buyer, where using it later is worth more."""
        orders, prices = self.orders, self.prices
        unsold = (-self._free_draw(0) - sold_kwh).clip(0)

        def more(room: Room, charge_kwh: Floats, kwh: Floats) -> Floats:
            return room.clip(charge_kwh + kwh * (prices.floor < room.efficiency**2 * prices.buy))

        battery = more(self.battery, orders.battery_kwh, unsold)
        ev = more(self.ev, orders.ev_kwh, unsold - (battery - orders.battery_kwh))
        return replace(self, orders=replace(orders, battery_kwh=battery, ev_kwh=ev))

    def after_trading(self, sold_kwh: Floats) -> "Position":
        """Where surplus earns nothing or costs money, export no more than peers have bought."""
        limit = np.where(self.prices.curtails, -sold_kwh, -np.inf)
        least = np.maximum(self.orders.least_draw_kwh, limit)
        return replace(self, orders=replace(self.orders, least_draw_kwh=least))

    def bids(self, members: Ints, more: Floats, price: Floats) -> Floats:
        """The kWh by which each would draw `more` (1) or less (-1) at that price, and not lose.

        Demand moves until its discomfort eats the reward: (10) to (12) of Khorasany et al.
        """
        buy, floor = self.prices.buy[members], self.prices.floor[members]
        flexible = self._flexible_kwh[members]
        # Drawing more costs a member at worst its tariff, or the feed-in price that it gives up.
        outlay = np.where(more > 0, np.maximum(buy, floor), np.maximum(-buy, 0))
        gamma = self.wishes.gamma[members]
        usual_gamma = CAP_SHARE * np.abs(buy) / 2 / np.maximum(flexible, 1e-9)
        slope = 2 * np.where(np.isnan(gamma), usual_gamma, gamma)
        moved = np.clip((price - outlay) / np.maximum(slope, 1e-12), 0, flexible)
        absorbed = (self._can_absorb + self._can_curtail)[members] * (price >= outlay)
        released = self._can_release[members] * (price >= self._refill_cost[members])
        return moved + np.where(more > 0, absorbed, released)

    def carry_out(self, award_kwh: Floats, price: Floats) -> Orders:
        """Deliver awards (positive to draw more) from storage, then generation, then demand."""
        more, less, orders = award_kwh.clip(0), (-award_kwh).clip(0), self.orders
        absorbed = np.minimum(more, self._can_absorb)
        released = np.minimum(less, self._can_release * (price >= self._refill_cost))
        curtailed = np.minimum(more - absorbed, self._can_curtail)
        battery = self.battery.clip(orders.battery_kwh + absorbed - released)
        ev = self.ev.clip(orders.ev_kwh + absorbed - released - (battery - orders.battery_kwh))
        return replace(
            orders,
            battery_kwh=battery,
            ev_kwh=ev,
            demand_shift_kwh=(more - absorbed - curtailed) - (less - released),
            least_draw_kwh=np.where(more > 0, self.low_kwh + more, orders.least_draw_kwh),
        )

    def without_the_dso(self) -> Orders:
        """The safe default: no export, batteries at rest, and EVs at their steady rate."""
        return replace(
            self.orders,
            battery_kwh=self.battery.usual_kwh,
            ev_kwh=self.ev.usual_kwh,
            least_draw_kwh=np.maximum(self.orders.least_draw_kwh, 0),
        )

    def _generation(self, error: int) -> Floats:
        expected = self.expected.generation_kwh - error * self.expected.generation_margin_kwh
        return np.clip(expected, 0, self.orders.generation_limit_kwh)

    def _free_draw(self, error: int) -> Floats:
        demand = self.expected.demand_kwh + error * self.expected.demand_margin_kwh
        return demand + self.orders.battery_kwh + self.orders.ev_kwh - self._generation(error)

    def _draw(self, error: int) -> Floats:
        return np.maximum(self._free_draw(error), self.orders.least_draw_kwh)

    @cached_property
    def _flexible_kwh(self) -> Floats:
        return self.expected.demand_kwh * self.wishes.flexible_share

    @cached_property
    def _can_absorb(self) -> Floats:
        room = self.battery.most_kwh + self.ev.most_kwh
        return (room - self.orders.battery_kwh - self.orders.ev_kwh).clip(0)

    @cached_property
    def _can_curtail(self) -> Floats:
        return (self._generation(-1) - (self.low_kwh - self._free_draw(-1))).clip(0)

    @cached_property
    def _can_release(self) -> Floats:
        """Storage gives way down to no import; it is not emptied into the grid."""
        room = (
            self.orders.battery_kwh
            + self.orders.ev_kwh
            - self.battery.least_kwh
            - self.ev.least_kwh
        )
        return np.minimum(room, self.draw_kwh).clip(0)

    @cached_property
    def _refill_cost(self) -> Floats:
        efficiency = np.where(
            np.isnan(self.ev.held_kwh), self.battery.efficiency, self.ev.efficiency
        )
        return self.prices.dearest / efficiency**2 - self.prices.buy
