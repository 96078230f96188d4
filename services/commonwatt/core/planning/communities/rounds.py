"""The rounds between the communities and the DSO, and the one plan that they end in."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from commonwatt.core.grid import Grid
from commonwatt.core.market.reactive import reactive_groups
from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.model.plan import Day, DayPlan
from commonwatt.core.model.schedule import Schedule
from commonwatt.core.model.slots import iso
from commonwatt.core.planning.communities.community import Community, plan_community
from commonwatt.core.planning.communities.exchange import Multipliers, Offer, Verdict
from commonwatt.core.planning.communities.multipliers import Operator
from commonwatt.core.planning.pool import Pool
from commonwatt.core.planning.prices import day_bills

import os
MOST_ROUNDS = 50
LEAST_ROUNDS = int(os.environ.get("LEAST", 10))
"""The first plan inside the limits has usually overshot, so the rounds go on at least this long."""
PATIENCE = 8
"""Rounds without a fall in the violations, after which they count as incurable."""
NEGLIGIBLE = 5e-4
"""An extra cost, as a share of the bills, that no further round is spent on."""


@dataclass(frozen=True, eq=False)
class _Round:
    plan: DayPlan
    bills: Floats
    verdict: Verdict | None


class Rounds:
    """Until `done`: plan each of `communities` under its signal, and `record` the DSO's verdict.

    It calls no solver and no power flow itself, so the same rounds run in one process or on a bus.
    """

    def __init__(self, day: Day, transformer_of: Ints | None, *, trades: bool = True) -> None:
        """`transformer_of` (N,) bounds reactive trading. Without `trades` no one shares energy."""
        self._day, members = day, day.case.members
        self.typical_price = Pool(day).typical_price
        self._group = reactive_groups(members, transformer_of)
        places: dict[tuple[str, str], int] = {}
        point = np.array([places.setdefault((m.bus, m.phase), k) for k, m in enumerate(members)])
        names = [member.community for member in members]
        order = {name: rank for rank, name in enumerate(dict.fromkeys(filter(None, names)))}
        rank = np.array([order.get(name, len(order)) for name in names])
        self._cluster = rank + np.maximum(np.cumsum(rank == len(order)) - 1, 0) * (rank == len(order))
        self._columns = [np.flatnonzero(rank == number) for number in np.unique(rank)]
        self._points, self.communities = [], []
        for columns in self._columns:
            points, own = np.unique(point[columns], return_inverse=True)
            part = Day(day.case.only(columns), day.battery_kwh[columns], day.ev_kwh[columns])
            shares = trades and bool(names[columns[0]])
            self._points.append(points)
            self.communities.append(Community(part, shares, self._group[columns], own))
        self.signals: Sequence[Multipliers | None] = [None] * len(self.communities)
        self._rounds: list[_Round] = []

    @property
    def count(self) -> int:
        return len(self._rounds)

    def offers(self, plans: Sequence[DayPlan]) -> list[Offer]:
        """What the DSO gets to see of the communities' plans."""
        offers = []
        for plan, community, points in zip(plans, self.communities, self._points, strict=True):
            power = np.zeros((2, len(plan.price), len(points)))
            energy = np.array([plan.schedule.draw_kwh, plan.schedule.reactive_kvarh])
            np.add.at(power, (..., community.point), energy / self._day.case.slot_hours)
            offers.append(Offer(points, *power))
        return offers

    def record(self, plans: Sequence[DayPlan], verdict: Verdict | None) -> None:
        """End a round. There is no verdict where there is no grid."""
        plan = self._joined(plans)
        self._rounds.append(_Round(plan, day_bills(self._day.case, plan).total, verdict))
        if verdict is not None:
            self.signals = verdict.multipliers

    @property
    def done(self) -> bool:
        if not self._rounds:
            return False
        first, best = self._rounds[0], self._best()
        if first.verdict is None or best.verdict is None or not first.verdict.violations:
            return True
        if best.verdict.excess == 0:
            cheap = best.bills.sum() - first.bills.sum() <= NEGLIGIBLE * np.abs(first.bills).sum()
            settled = self.count >= LEAST_ROUNDS and self._excesses()[LEAST_ROUNDS - 1 :].min() == 0
            return cheap or settled or self.count >= MOST_ROUNDS
        excesses = self._excesses()
        stalled = self.count > 2 * PATIENCE and excesses.min() > 0.99 * excesses[:-PATIENCE].min()
        return stalled or self.count >= MOST_ROUNDS

    def _excesses(self) -> Floats:
        return np.array([one.verdict.excess if one.verdict else 0.0 for one in self._rounds])

    def _best(self) -> _Round:
        """The cheapest of the rounds that come within 1% of the least violation."""
        excesses = self._excesses()
        near = np.flatnonzero(excesses <= 1.01 * excesses.min())
        return min((self._rounds[number] for number in near), key=lambda one: one.bills.sum())

    def result(self) -> DayPlan:
        first, best = self._rounds[0], self._best()
        plan, verdict = best.plan, best.verdict
        moved = np.abs(plan.schedule.draw_kwh - first.plan.schedule.draw_kwh).sum(axis=0)
        verdicts = [one.verdict for one in self._rounds if one.verdict]
        figures = {
            "iterations": self.count,
            "violations": [one.violations for one in verdicts],
            "coordination_cost": float(best.bills.sum() - first.bills.sum()),
            "taps": verdict.taps if verdict else {},
            "optimality_gap": first.plan.figures["gap"],
            "trace": [(round(o.verdict.excess,5), round(float(o.bills.sum()-first.bills.sum()),3)) for o in self._rounds if o.verdict],
        }
        warnings = []
        if verdict and verdict.violations:
            warnings.append(
                f"The communities cannot keep the grid in limits in {verdict.violations} slots. "
                f"The worst is {iso(self._day.case.starts[verdict.worst_slot])}: {verdict.worst}."
            )
        return DayPlan(
            *(plan.schedule, plan.price, plan.compensation, moved, plan.reactive_price),
            *(plan.charges, tuple(warnings), figures),
        )

    def _joined(self, plans: Sequence[DayPlan]) -> DayPlan:
        """The communities' plans as one, in the order of the case's members."""
        order = np.argsort(np.concatenate(self._columns))

        def side_by_side(parts: Sequence[Floats]) -> Floats:
            return np.concatenate(parts, axis=-1)[..., order]

        names = [column.name for column in fields(Schedule) if column.name != "cluster"]
        flows = {name: side_by_side([getattr(p.schedule, name) for p in plans]) for name in names}
        schedule = Schedule(cluster=np.tile(self._cluster, (len(plans[0].price), 1)), **flows)
        charges = {
            name: side_by_side([p.charges.get(name, p.compensation * 0) for p in plans])
            for name in sorted({name for plan in plans for name in plan.charges})
        }
        reactive = [plan.reactive_price for plan in plans if plan.reactive_price is not None]
        nothing = np.zeros(len(order))
        return DayPlan(
            *(schedule, side_by_side([plan.price for plan in plans]), nothing, nothing),
            reactive_price=side_by_side(reactive) if reactive else None,
            charges=charges,
            figures={"gap": sum(plan.figures.get("gap", 0.0) for plan in plans)},
        )


def plan_communities_day(day: Day, grid: Grid | None = None, *, trades: bool = True) -> DayPlan:
    """Plan each community on its own, and let the DSO's multipliers keep the grid in limits."""
    rounds = Rounds(day, grid and grid.transformer_of, trades=trades)
    operator = grid and Operator(grid, len(day.case.starts), rounds.typical_price)
    while not rounds.done:
        plans = list(map(plan_community, rounds.communities, rounds.signals))
        rounds.record(plans, operator and operator.review(rounds.offers(plans)))
    return rounds.result()


def plan_uncoordinated(day: Day, transformer_of: Ints | None, trades: bool = True) -> DayPlan:
    """The first round alone: what the communities would do if the grid had no limits."""
    rounds = Rounds(day, transformer_of, trades=trades)
    rounds.record([plan_community(community) for community in rounds.communities], None)
    return rounds.result()
