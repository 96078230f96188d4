"""The least cost of any cluster on one day, and the schedule that reaches it."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.model.plan import Day, DayPlan
from commonwatt.core.planning.columns import Layout
from commonwatt.core.planning.directions import Directions
from commonwatt.core.planning.flows import idle_flows, solved_flows, to_schedule
from commonwatt.core.planning.pool import Pool
from commonwatt.core.planning.prices import cluster_price, priced_plan
from commonwatt.core.planning.program import Program, new_solver

Cluster: TypeAlias = tuple[int, ...]
"""Members' columns in the case, in rising order."""

WARM_VARIABLES = 100_000
"""How much of the solved programs is kept to start later solves from."""


class Dispatch(NamedTuple):
    flows: Floats
    """(kinds, T, members), in the order of `columns.Kind`."""
    price: Floats
    """(T,)"""


def clusters_of(labels: Ints) -> list[Cluster]:
    """The members under each label of (N,) `labels`, by rising label."""
    order = np.argsort(labels, kind="stable")
    cuts = np.flatnonzero(np.diff(labels[order])) + 1
    return [tuple(part.tolist()) for part in np.split(order, cuts)]


class Dispatcher:
    """Costs and schedules the clusters of one day. Use it from one thread at a time."""

    def __init__(self, day: Day) -> None:
        self.day = day
        self.pool = Pool(day)
        self._layout = Layout(self.pool)
        self._solver = new_solver()
        self._warm: OrderedDict[bytes, Program] = OrderedDict()
        self._warm_variables = 0
        self._dispatched: dict[Cluster, Dispatch] = {}

    def cost(self, cluster: Sequence[int]) -> float:
        """What the cluster pays retailers and for fuel, to about a millionth."""
        members = np.asarray(cluster, dtype=np.int64)
        base = float(self.pool.base_cost[members].sum())
        if not self.pool.active[members].any():
            return base - float(self.pool.sharing_gain(*self.pool.sums(members)))
        return base + self.solve(members)[0]

    def costs(self, clusters: Sequence[Cluster]) -> list[float]:
        return [self.cost(cluster) for cluster in clusters]

    def solve(self, members: Ints) -> tuple[float, Program]:
        """The quick solve behind `cost`: the LP's objective, and the program with its answer."""
        if self.pool.awkward.any():
            # Closing directions depends on the starting point, so that must always be the same.
            program = self._cold(members)
            return Directions(program).solve(thorough=False), program
        program = self._warmed(members[self.pool.active[members]])
        program.pool_with(*self.pool.sums(members))
        return program.run(), program

    def dispatch(self, cluster: Cluster) -> Dispatch:
        """The cluster's flows and price. They never depend on what was solved before."""
        if cluster not in self._dispatched:
            self._dispatched[cluster] = self._dispatch(np.array(cluster))
        return self._dispatched[cluster]

    def plan(self, labels: Ints) -> DayPlan:
        """The day's plan where members with equal labels, (N,), share."""
        pool = self.pool
        flows = idle_flows(pool, np.arange(len(labels)))
        price = np.zeros_like(pool.deficit_kwh)
        lone_price = [cluster_price(pool, m, None) for m in _one_per_retailer(pool)]
        for cluster in clusters_of(labels):
            if len(cluster) == 1 and not pool.active[cluster[0]]:
                price[:, cluster[0]] = lone_price[pool.retailer_of[cluster[0]]]
            else:
                found = self.dispatch(cluster)
                flows[:, :, cluster], price[:, cluster] = found.flows, found.price[:, None]
        return priced_plan(pool.case, to_schedule(pool, labels, flows), price)

    def _dispatch(self, members: Ints) -> Dispatch:
        program = self._cold(members)
        Directions(program).solve(thorough=True)
        shadow_price = program.price() if len(members) > 1 else None
        price = cluster_price(self.pool, members, shadow_price)
        return Dispatch(solved_flows(program, members), price)

    def _cold(self, members: Ints) -> Program:
        program = Program(self._layout, members[self.pool.active[members]], self._solver)
        program.pool_with(*self.pool.sums(members))
        return program

    def _warmed(self, active: Ints) -> Program:
        key = active.tobytes()
        if key not in self._warm:
            spare = None
            while self._warm_variables > WARM_VARIABLES:
                oldest = self._warm.popitem(last=False)[1]
                self._warm_variables -= len(oldest.high)
                spare = oldest.solver
            self._warm[key] = Program(self._layout, active, spare)
            self._warm_variables += len(self._warm[key].high)
        self._warm.move_to_end(key)
        return self._warm[key]


def _one_per_retailer(pool: Pool) -> Ints:
    """(R, 1)"""
    return np.unique(pool.retailer_of, return_index=True)[1][:, None]
