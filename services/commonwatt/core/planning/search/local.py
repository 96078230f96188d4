"""The default search: moves and swaps, screened without the LP and confirmed with it."""

import numpy as np

from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.planning.dispatch import Cluster, Dispatcher, clusters_of
from commonwatt.core.planning.search.costs import CostCache
from commonwatt.core.planning.search.exchanges import Exchanges
from commonwatt.core.planning.search.guesses import Guesses

GUESSES = 6
"""Groupings that are costed at each attempt. It goes on from the cheapest."""
BATCH = 4
"""Exchanges that are costed at each round."""
PATIENCE = 2
"""An attempt ends after this many rounds without a gain."""
NEAR_ENOUGH = (0.003, 0.010, 0.015, 0.020)
"""By attempts made: none follows if the loss against one big market is within this share of what
that market's trades save. So the effort goes to the days that need it."""


class LocalSearch:
    """From the best guess: hold the stores' schedules and regroup, then reschedule, and so on.

    `dispatcher` must serve this search alone, since the schedules that it finds depend on what it
    solved before.
    """

    def __init__(self, dispatcher: Dispatcher, costs: CostCache, count: int, least: int) -> None:
        self._dispatcher, self._costs, self._count, self._least = dispatcher, costs, count, least
        self._exchanges = Exchanges(dispatcher.pool, count, least)
        self._solved: dict[Cluster, tuple[float, Floats, Floats]] = {}

    def search(self, random: np.random.Generator) -> Ints:
        """(N,) labels of `count` clusters of at least `least`."""
        bound, guesses = self._one_market()
        enough = (
            bound
            + self._costs.tolerance
            + self._exchanges.one_market_gain() * np.array(NEAR_ENOUGH)
        )
        likeliest = guesses.improved(GUESSES, random)
        if self._reschedule(likeliest[0])[0] <= enough[0]:
            return likeliest[0]
        best = self._attempt(likeliest, enough[0])
        for attempt, cost in enumerate(enough[1:]):
            if self._reschedule(best)[0] <= cost:
                break
            if attempt == 0:
                likeliest = guesses.improved(GUESSES * len(enough[1:]), random)
            found = self._attempt(likeliest[attempt :: len(enough[1:])], enough[0])
            best = self._cheapest([best, found])
        return best

    def guess(self, random: np.random.Generator) -> Ints:
        """The same from the estimate alone, which takes only one LP."""
        return self._one_market()[1].improved(GUESSES, random)[0]

    def _one_market(self) -> tuple[float, Guesses]:
        pool = self._dispatcher.pool
        cost, net_kwh, price = self._solve(tuple(range(len(pool.active))))
        return cost, Guesses(pool, net_kwh, price, self._count, self._least)

    def _attempt(self, guesses: list[Ints], enough: float) -> Ints:
        tried: set[tuple[int, int]] = set()
        labels, fruitless = self._alternate(self._cheapest(guesses)), 0
        while fruitless < PATIENCE and self._reschedule(labels)[0] > enough:
            chosen = self._cheapest([labels, *self._untried(labels, tried)])
            fruitless = fruitless + 1 if chosen is labels else 0
            labels = labels if fruitless else self._alternate(chosen)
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

    def _untried(self, labels: Ints, tried: set[tuple[int, int]]) -> list[Ints]:
        """The likeliest exchanges among those that pay only if the stores adapt."""
        sure, hoped = self._exchanges.estimates(labels, self._reschedule(labels)[1])
        ranks = np.where(hoped > self._costs.tolerance, sure + hoped, -np.inf)
        for pair in tried:
            ranks[pair] = -np.inf
        likeliest = np.argsort(-ranks, axis=None, kind="stable")[: np.isfinite(ranks).sum()]
        pairs = [divmod(int(place), ranks.shape[1]) for place in likeliest[:BATCH]]
        tried.update(pairs)
        return [self._exchanges.exchanged(labels, *pair) for pair in pairs]

    def _cheapest(self, trials: list[Ints]) -> Ints:
        groupings = [clusters_of(trial) for trial in trials]
        self._costs.learn(cluster for clusters in groupings for cluster in clusters)
        return trials[self._costs.cheapest([self._costs.total(c) for c in groupings])]
