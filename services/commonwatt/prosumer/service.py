"""One host's slot: forecast, negotiate, commit, bid, and send set-points."""

import asyncio
import time
from collections import deque
from dataclasses import replace

import numpy as np
from prometheus_client import Counter, Gauge

from commonwatt.bus import log, metrics
from commonwatt.bus.messages.clock import Dispatched, SlotOpened
from commonwatt.bus.messages.days import DayOpened, Plan
from commonwatt.bus.messages.devices import Readings
from commonwatt.bus.messages.flexibility import Awards, Bids, Call
from commonwatt.bus.messages.negotiation import Envelope, Lineup, Round
from commonwatt.bus.messages.schedules import Commitment, Deals
from commonwatt.bus.service import Service
from commonwatt.bus.setup import Setup
from commonwatt.bus.subjects import token
from commonwatt.core.market.prices import PriceList, Prices
from commonwatt.core.market.reactive import compensated_kvarh
from commonwatt.core.market.strategy import Orders, Position, Wishes
from commonwatt.core.model.arrays import Bools, Floats, Ints
from commonwatt.core.model.errors import BusError
from commonwatt.prosumer.following import Course, Following, unplanned
from commonwatt.prosumer.homes import Homes
from commonwatt.prosumer.preferences import Preferences
from commonwatt.prosumer.setpoints import set_points
from commonwatt.prosumer.talks import Agreed, Mailbox, Talks

RECALL_SECONDS = 8 * 86_400
"""How far back a restarted host reads the log, to learn its forecasts again."""
DSO_PATIENCE = 3.5
"""In deadlines, from the host's commitment."""

MEMBERS = Gauge("commonwatt_members_hosted", "Members that the hosts of this process speak for.")
SET_POINTS = Counter("commonwatt_set_points", "Set-points sent.")
FALLBACKS = Counter("commonwatt_safe_defaults", "Slots in which a host did not hear from the DSO.")


class Prosumer(Service):
    name = "prosumer"

    def __init__(self, setup: Setup, host: str) -> None:
        super().__init__(setup)
        self.host, self._columns = host, setup.roster.columns[host]
        self._own = replace(setup, case=setup.case.only(self._columns), grid=None)
        self._wishes = Wishes.of(self._own.case)
        self._prices, self._homes = PriceList(setup.case), Homes(self._own)
        self._mailbox = Mailbox()
        self._talks = Talks(self, host, self._mailbox, Preferences(setup))
        self._plans: list[Following] = []
        self._start = -1
        self._slot: asyncio.Task[None] | None = None
        self._position: Position | None = None
        self._awards: Awards | None = None

    @property
    def user(self) -> str:
        return f"host-{token(self.host)}"

    async def start(self) -> None:
        bus, since = self.bus, time.time() - RECALL_SECONDS
        async for readings in log.history(bus, Readings, since=since, host=self.host):
            self._homes.observe(readings)
        await self._recall_plans()
        await bus.subscribe(Readings, self._homes.observe, host=self.host)
        await bus.subscribe(Plan, self._on_plan, host=self.host)
        await bus.subscribe(DayOpened, lambda day: bus.publish(self._homes.outlook(self.host, day)))
        await bus.subscribe(Lineup, self._on_talk)
        await bus.subscribe(Round, self._on_talk)
        await bus.subscribe(Envelope, self._on_talk, to=self.host)
        await bus.subscribe(Call, self._on_call, host=self.host)
        await bus.subscribe(Awards, self._on_awards, host=self.host)
        await bus.subscribe(SlotOpened, self._on_opened)
        MEMBERS.inc(len(self._columns))

    async def stop(self) -> None:
        MEMBERS.dec(len(self._columns))

    async def _recall_plans(self) -> None:
        if self.setup.plans_days:
            since = time.time() - 2 * 86_400
            plans = deque(
                [p async for p in log.history(self.bus, Plan, since=since, host=self.host)], 2
            )
            for plan in plans:
                self._on_plan(plan)

    def _on_plan(self, plan: Plan) -> None:
        known = any(following.start == plan.start for following in self._plans)
        if not known and plan.members == self._own.case.names:
            self._plans = [*self._plans[-1:], Following(self._own, plan)]

    def _on_talk(self, message: Lineup | Round | Envelope) -> None:
        self._mailbox.put(message)
        self.notify()

    def _on_awards(self, awards: Awards) -> None:
        if awards.start == self._start and self._awards is None:
            self._awards = awards
            self.notify()

    async def _on_call(self, call: Call) -> None:
        members, kwh = self._own.roster.find(call.members), np.zeros(len(call.members))
        if call.start == self._start and self._position is not None:
            kwh = self._position.bids(members, np.array(call.more), np.array(call.price))
        await self.bus.publish(Bids(host=self.host, call=call.call, kwh=kwh.tolist()))

    def _on_opened(self, opened: SlotOpened) -> None:
        if opened.start > self._start:
            if self._slot is not None:
                self._slot.cancel()
            self._start, self._position, self._awards = opened.start, None, None
            self._slot = self.bus.spawn(self._live(opened.start, opened.deadline_seconds))

    async def _live(self, start: int, deadline: float) -> None:
        all_prices = self._prices.at(self.setup.row(start))
        prices, (battery, ev) = all_prices.take(self._columns), self._homes.rooms(start)
        plan = next((p for p in reversed(self._plans) if p.start <= start < p.end), None)
        expected, demand_kvarh = self._homes.expect(start)
        course = (
            plan.course(start, expected, battery, ev, prices)
            if plan
            else unplanned(self._own, battery, ev, prices)
        )
        position = Position(expected, battery, ev, course.orders, prices, self._wishes)
        agreed = await self._trade(start, deadline, position, course, all_prices)
        sold = np.bincount(agreed.seller, agreed.kwh, len(all_prices.buy)).astype(np.float64)
        sold = sold[self._columns]
        if (
            self.setup.options.forecast == "learned"
        ):  # a perfect plan has left nothing worth storing
            position = position.storing_unsold(sold)
        self._position = position = position.after_trading(sold)
        reactive = self._reactive_kvarh(course, position.draw_kwh, demand_kvarh)
        commitment = self._commitment(start, position, course, agreed, reactive)
        orders = await self._final_orders(commitment, position, deadline)
        case, shift = self._own.case, reactive - demand_kvarh
        for set_point in set_points(case, start, position, orders, course.market, shift):
            await self.bus.publish(set_point)
            SET_POINTS.inc()
        end = start + case.slot_seconds
        self._homes.project(end, battery.after(orders.battery_kwh), ev.after(orders.ev_kwh))
        await self.bus.publish(Dispatched(host=self.host, start=start))
        if plan is None:
            await self._recall_plans()  # it may have been recorded while we were cut off

    async def _trade(
        self, start: int, deadline: float, position: Position, course: Course, prices: Prices
    ) -> Agreed:
        """Negotiate, and keep each price between the seller's feed-in and the buyer's tariff."""
        if self.setup.options.sharing == "none":
            return Agreed.nothing()
        anchor = (
            np.full(len(self._columns), prices.middle) if course.price is None else course.price
        )
        offers = position.offers(anchor)
        agreed = await self._talks.negotiate(start, deadline, offers, course, prices)
        price = agreed.price
        if course.price is not None and self.setup.case.settings.market.pricing != "shadow":
            ours = np.where(self._is_ours(agreed.seller), agreed.seller, agreed.buyer)
            price = course.price[np.searchsorted(self._columns, ours)]
        floor, ceiling = prices.floor[agreed.seller], prices.ceiling[agreed.buyer]
        price = np.clip(price.round(9), floor, ceiling)
        made = (agreed.kwh > 0) & (floor <= ceiling)
        return Agreed(agreed.seller[made], agreed.buyer[made], agreed.kwh[made], price[made])

    def _reactive_kvarh(self, course: Course, draw_kwh: Floats, demand_kvarh: Floats) -> Floats:
        """The net reactive draw: as a community planned it, or just clear of the own penalty."""
        planned = course.reactive_kvarh if self.setup.options.sharing == "communities" else None
        return compensated_kvarh(self._own.case, draw_kwh, demand_kvarh, planned)

    def _commitment(
        self, start: int, position: Position, course: Course, agreed: Agreed, reactive_kvarh: Floats
    ) -> Commitment:
        def deals(chosen: Bools) -> Deals:
            return Deals(
                seller=self.setup.roster.named(agreed.seller[chosen]),
                buyer=self.setup.roster.named(agreed.buyer[chosen]),
                kwh=agreed.kwh[chosen].tolist(),
                price=agreed.price[chosen].tolist(),
            )

        sells = self._is_ours(agreed.seller)
        return Commitment(
            host=self.host,
            start=start,
            members=self._own.case.names,
            market=course.market.tolist(),
            pooled=(np.isnan(self._wishes.beta) | position.prices.curtails).tolist(),
            draw_kwh=position.draw_kwh.round(6).tolist(),
            low_kwh=position.low_kwh.round(6).tolist(),
            high_kwh=position.high_kwh.round(6).tolist(),
            reactive_kvarh=reactive_kvarh.round(6).tolist(),
            more_kwh=position.headroom_kwh[0].round(6).tolist(),
            less_kwh=position.headroom_kwh[1].round(6).tolist(),
            kvarh_per_kwh=(self._own.case.kvarh_per_kwh * position.sheds_demand).round(6).tolist(),
            sales=deals(sells),
            purchases=deals(~sells),
        )

    async def _final_orders(
        self, commitment: Commitment, position: Position, deadline: float
    ) -> Orders:
        """Record the commitment, and carry out whatever the DSO makes of it."""
        try:
            await log.record(self.bus, commitment, patience_seconds=deadline)
        except BusError:
            metrics.MISSED.labels("commitment").inc()
        if self.setup.case.settings.grid is None:
            return position.orders
        await self.until(lambda: self._awards, DSO_PATIENCE * deadline)
        if self._awards is None:
            FALLBACKS.inc()
            metrics.MISSED.labels("dso").inc()
            return position.without_the_dso()
        awarded = self._awards.awarded
        kwh, price = np.zeros((2, len(self._columns)))
        members = self._own.roster.find(awarded.members)
        kwh[members], price[members] = awarded.kwh, awarded.price
        return position.carry_out(kwh, price)

    def _is_ours(self, columns: Ints) -> Bools:
        return np.isin(columns, self._columns)
