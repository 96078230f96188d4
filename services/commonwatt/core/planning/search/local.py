"""The default search: moves and swaps, screened without the LP and confirmed with it."""

from typing import NamedTuple

import numpy as np

from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.planning.dispatch import Cluster, Dispatcher, clusters_of
from commonwatt.core.planning.search.costs import CostCache
from commonwatt.core.planning.search.exchanges import Exchanges
from commonwatt.core.planning.search.guesses import Guesses

NEAR_ENOUGH = 0.003
"""The search ends once it loses no more than this share of what one big market's trades save."""


class Effort(NamedTuple):
    chains: int = 32
    sweeps: int = 5
    guesses: int = 8
    """How many of the chains' groupings are costed."""
    rounds: int = 8
    batch: int = 4
    """Each round costs this many exchanges."""


class LocalSearch:
    """From the best guess: hold the stores' schedules and regroup, then reschedule, and so on.

    `dispatcher` must serve this search alone, since the schedules that it finds depend on what it
    solved before.
    """

    def __init__(self, dispatcher: Dispatcher, costs: CostCache, count: int, least: int) -> None:
        self._dispatcher, self._costs, self._count, self._least = dispatcher, costs, count, least
        self._exchanges = Exchanges(dispatcher.pool, count, least)
        self._solved: dict[Cluster, tuple[float, Floats, Floats]] = {}
        self._tried: set[tuple[int, int]] = set()

    def search(self, random: np.random.Generator, effort: Effort) -> Ints:
        """(N,) labels of `count` clusters of at least `least`."""
        pool = self._dispatcher.pool
        bound, net_kwh, price = self._solve(tuple(range(len(pool.active))))
        enough = bound + NEAR_ENOUGH * self._exchanges.one_market_gain() + self._costs.tolerance
        guesses = Guesses(pool, net_kwh, price, self._count, self._least)
        likeliest = guesses.improved(effort.chains, effort.sweeps, random)[: effort.guesses]
        labels = likeliest[0]
        if self._reschedule(labels)[0] > enough:
            labels = self._cheapest(likeliest)
        for _ in range(effort.rounds):
            labels = self._alternate(labels)
            if self._reschedule(labels)[0] <= enough:
                break
            labels = self._cheapest([labels, *self._untried(labels, effort.batch)])
        return labels

    def _solve(self, cluster: Cluster) -> tuple[float, Floats, Floats]:
        """Take up the cluster's schedules, and give its cost, positions and price."""
        members = np.array(cluster)
        if cluster not in self._solved:
            self._solved[cluster] = self._dispatcher.positions(members)
            self._costs.note(cluster, self._solved[cluster][0])
        self._exchanges.set_positions(members, self._solved[cluster][1])
        return self._solved[cluster]

    def _reschedule(self, labels: Ints) -> tuple[float, Floats]:
        """The cost of a grouping, and its (K, T) prices."""
        costs, _, prices = zip(*map(self._solve, clusters_of(labels)), strict=True)
        return sum(costs), np.array(prices)

    def _alternate(self, labels: Ints) -> Ints:
        cost = self._reschedule(labels)[0]
        while True:
            regrouped = self._exchanges.descend(labels, self._costs.tolerance)
            new_cost = cost if regrouped is labels else self._reschedule(regrouped)[0]
            if new_cost > cost - self._costs.tolerance:
                return labels
            labels, cost = regrouped, new_cost

    def _untried(self, labels: Ints, count: int) -> list[Ints]:
        """The likeliest exchanges among those that pay only if the stores adapt."""
        sure, hoped = self._exchanges.estimates(labels, self._reschedule(labels)[1])
        ranks = np.where(hoped > self._costs.tolerance, sure + hoped, -np.inf)
        for pair in self._tried:
            ranks[pair] = -np.inf
        likeliest = np.argsort(-ranks, axis=None, kind="stable")[: np.isfinite(ranks).sum()]
        pairs = [divmod(int(place), ranks.shape[1]) for place in likeliest[:count]]
        self._tried.update(pairs)
        return [self._exchanges.exchanged(labels, *pair) for pair in pairs]

    def _cheapest(self, trials: list[Ints]) -> Ints:
        groupings = [clusters_of(trial) for trial in trials]
        self._costs.learn(cluster for clusters in groupings for cluster in clusters)
        return trials[self._costs.cheapest([self._costs.total(c) for c in groupings])]
