"""Cluster costs, each worked out once."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from commonwatt.core.planning.dispatch import Cluster

Evaluate: TypeAlias = Callable[[Sequence[Cluster]], list[float]]
"""Costs a batch of clusters, here or on planner workers."""


class CostCache:
    """`tolerance` is the least difference in cost that a search should act on.

    A warm solve's last digits depend on what its worker solved before. They lie far below it.
    """

    def __init__(self, evaluate: Evaluate, typical_price: float) -> None:
        self._evaluate = evaluate
        self._known: dict[Cluster, float] = {(): 0.0}
        self.tolerance = 1e-4 * typical_price

    @property
    def evaluations(self) -> int:
        return len(self._known) - 1

    def learn(self, clusters: Iterable[Cluster]) -> None:
        """Cost the unknown ones, in one batch."""
        if unknown := [c for c in dict.fromkeys(clusters) if c not in self._known]:
            self._known.update(zip(unknown, self._evaluate(unknown), strict=True))

    def note(self, cluster: Cluster, cost: float) -> None:
        """Keep a cost that was found by the way."""
        self._known[cluster] = cost

    def total(self, clusters: Sequence[Cluster]) -> float:
        self.learn(clusters)
        return sum(self._known[cluster] for cluster in clusters)

    def cheapest(self, totals: Sequence[float]) -> int:
        """The first that is as good as the best."""
        enough = min(totals) + self.tolerance
        return next(place for place, total in enumerate(totals) if total <= enough)
