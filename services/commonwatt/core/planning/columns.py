"""The dispatch LP's variables and equations, laid out once a day for every member.

This is the model of Hashemipour et al. 2021, (1) to (10) and (13) to (17), with the trades between
pairs replaced by one pool per slot. Each variable is in at most two equations. Equations 0 to
T - 1 are the pool's; the others are one member's balance or one store's level in one slot.
"""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from commonwatt.core.model.arrays import Bools, Floats, Ints
from commonwatt.core.planning.pool import Pool
from commonwatt.core.planning.stores import Stores

TYPICAL_COST = 100.0
"""The solver sees prices of about this size, whatever the currency."""
TIE_BREAK = 1e-4
"""A toll on moving energy, in the solver's units: of equal plans, the calmest wins."""
NO_ROW = -1

Entry: TypeAlias = tuple[ArrayLike, ArrayLike]
"""An equation's number, and a variable's weight in it."""


class Kind(IntEnum):
    CURTAILED = 0
    CHARGE = 1
    DISCHARGE = 2
    EV_CHARGE = 3
    EV_DISCHARGE = 4
    PEER_BUY = 5
    PEER_SELL = 6
    GRID_BUY = 7
    GRID_SELL = 8
    LEVEL = 9


DRAW = np.array([1.0, 1, -1, 1, -1, 0, 0, 0, 0, 0])
"""By kind: how a kWh of it adds to demand less generation."""
LACK = np.array([-1.0, 0, 0, 0, 0, 1, -1, 1, -1, 0])
"""The same for what a member lacks, where curtailed energy is still on offer."""


@dataclass(frozen=True, eq=False)
class Columns:
    """V variables. `rows` and `weights` are (V, 2), and the others (V,)."""

    kind: Ints
    slot: Ints
    member: Ints
    cost: Floats
    low: Floats
    high: Floats
    rows: Ints
    weights: Floats

    def take(self, chosen: Ints) -> "Columns":
        return Columns(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @staticmethod
    def join(parts: list["Columns"]) -> "Columns":
        names = [field.name for field in fields(Columns)]
        return Columns(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


class Layout:
    """The variables of all the members that decide something. A cluster's LP picks its own."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.scale = TYPICAL_COST / pool.typical_price
        self.slots = len(pool.buy)
        self._sides = [np.zeros(self.slots)]
        case = pool.case
        balance = self._add_rows(pool.decides, case.demand_kwh - case.generation_kwh)
        columns = Columns.join(
            [
                *self._trades(balance),
                *self._store(pool.batteries, balance, Kind.CHARGE, Kind.DISCHARGE),
                *self._store(pool.vehicles, balance, Kind.EV_CHARGE, Kind.EV_DISCHARGE),
            ]
        )
        self.right_side: Floats = np.concatenate(self._sides)
        self._columns = columns.take(np.argsort(columns.member, kind="stable"))
        self._first = np.searchsorted(self._columns.member, np.arange(len(case.members) + 1))
        self._sums = self._summed_trades()

    def columns(self, active: Ints) -> Columns:
        """What the summed members buy, then what they sell, each (T, R); then those of `active`."""
        own = [np.arange(self._first[m], self._first[m + 1]) for m in active]
        return Columns.join([self._sums, self._columns.take(np.concatenate([active[:0], *own]))])

    def _add_rows(self, present: Bools, right_side: Floats) -> Ints:
        numbers = np.full(present.shape, NO_ROW)
        numbers[present] = sum(map(len, self._sides)) + np.arange(present.sum())
        self._sides.append(right_side[present])
        return numbers

    def _summed_trades(self) -> Columns:
        pool, every = self.pool, np.ones(self.pool.buy.shape, dtype=bool)
        slot, none = np.arange(self.slots)[:, None], (NO_ROW, 0.0)
        saved, forgone = -pool.buy * self.scale, pool.spare_value * self.scale + TIE_BREAK / 2
        return Columns.join(
            [
                _where(every, Kind.PEER_BUY, saved, 0, (slot, -1 / pool.loss_factor), none),
                _where(every, Kind.PEER_SELL, forgone, 0, (slot, 1.0), none),
            ]
        )

    def _trades(self, balance: Ints) -> list[Columns]:
        pool, case = self.pool, self.pool.case
        buy, sell = (price[:, pool.retailer_of] * self.scale for price in (pool.buy, pool.sell))
        most_in, most_out = _reach_kwh(pool)
        slot, none = np.arange(self.slots)[:, None], (NO_ROW, 0.0)
        into, out_of = (balance, 1.0), (balance, -1.0)

        def trade(kind: Kind, cost: ArrayLike, high: Floats, *entries: Entry) -> Columns:
            return _where(pool.decides & (high > 0), kind, cost, high, *entries)

        unburnt = TIE_BREAK / 2 - pool.fuel_cost * self.scale
        return [
            trade(Kind.CURTAILED, unburnt, case.generation_kwh, out_of, none),
            trade(Kind.PEER_BUY, TIE_BREAK, most_in, into, (slot, -1 / pool.loss_factor)),
            trade(Kind.PEER_SELL, TIE_BREAK, most_out, out_of, (slot, 1.0)),
            trade(Kind.GRID_BUY, buy + TIE_BREAK, most_in, into, none),
            trade(Kind.GRID_SELL, -sell, most_out * pool.exports, out_of, none),
        ]

    def _store(self, store: Stores, balance: Ints, fill: Kind, empty: Kind) -> list[Columns]:
        """level - level before - charge * efficiency + discharge / efficiency = 0"""
        present = store.max_charge_kwh > 0
        level = self._add_rows(present, np.nan_to_num(store.opening_kwh))
        following = np.full_like(level, NO_ROW)
        following[:-1] = np.where(np.isnan(store.opening_kwh), level, NO_ROW)[1:]
        toll, most_in, most_out = 2 * TIE_BREAK, store.max_charge_kwh, store.max_discharge_kwh
        carried = (level, 1.0), (following, -1.0)
        return [
            _where(present, fill, toll, most_in, (level, -store.efficiency), (balance, -1.0)),
            _where(
                most_out > 0, empty, toll, most_out, (level, 1 / store.efficiency), (balance, 1)
            ),
            _where(present, Kind.LEVEL, 0, store.high_kwh, *carried, low=store.low_kwh),
        ]


def _reach_kwh(pool: Pool) -> tuple[Floats, Floats]:
    """(T, N) the most that each member can take in, and give out. These keep the LP bounded."""
    demand, generation = pool.case.demand_kwh, pool.case.generation_kwh
    may_stop = (pool.buy[:, pool.retailer_of] < 0) | (pool.fuel_cost != 0) | pool.restrictable
    charge = pool.batteries.max_charge_kwh + pool.vehicles.max_charge_kwh
    discharge = pool.batteries.max_discharge_kwh + pool.vehicles.max_discharge_kwh
    return demand + charge - generation * ~may_stop, generation + discharge - demand


def _where(
    present: Bools,
    kind: Kind,
    cost: ArrayLike,
    high: ArrayLike,
    *entries: Entry,
    low: ArrayLike = 0.0,
) -> Columns:
    """A variable wherever `present`, in the equations of its two `entries`."""
    first, second = entries
    slot, member = np.nonzero(present)

    def pick(values: ArrayLike, dtype: type = np.float64) -> NDArray[Any]:
        table: NDArray[Any] = np.empty(present.shape, dtype)
        table[:] = values
        return table[present]

    rows = np.column_stack([pick(first[0], np.int64), pick(second[0], np.int64)])
    weights = np.column_stack([pick(first[1]), pick(second[1])])
    kinds = np.full(len(slot), int(kind))
    bounds = pick(low), pick(high)
    return Columns(kinds, slot, member, pick(cost), *bounds, rows, weights)
