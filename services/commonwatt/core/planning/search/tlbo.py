"""Teaching-learning-based optimisation, as in Hashemipour et al. 2021, Appendix B."""

import numpy as np

from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.planning.dispatch import Cluster, clusters_of
from commonwatt.core.planning.search.costs import CostCache

LEARNERS = 20
GENERATIONS = 50
PAPER_PENALTY_KWH = 40 / 0.15
"""The paper's 40 pounds for each small cluster, as energy at its mean price."""


class Classroom:
    """Each learner is an indexing vector (eq. 12). A whole phase is costed as one batch."""

    def __init__(self, costs: CostCache, count: int, least: int, penalty: float) -> None:
        self._costs, self._count, self._least, self._penalty = costs, count, least, penalty

    def search(self, members: int, random: np.random.Generator) -> Ints:
        """(members,) the best labels found, with `count` clusters of at least `least`."""
        learners = random.uniform(-0.5, self._count - 0.5, (LEARNERS, members))
        marks = self._marks(learners)
        for _ in range(GENERATIONS):
            teacher = learners[self._costs.cheapest(marks.tolist())]
            factor = random.integers(1, 3, (LEARNERS, 1))
            lesson = teacher - factor * learners.mean(axis=0)
            self._try(learners, marks, random.random(learners.shape) * lesson)
            partner = (np.arange(LEARNERS) + random.integers(1, LEARNERS, LEARNERS)) % LEARNERS
            towards = np.where(marks[partner] < marks - self._costs.tolerance, 1, -1)[:, None]
            lesson = towards * (learners[partner] - learners)
            self._try(learners, marks, random.random(learners.shape) * lesson)
        return self._filled(self._labels(learners[self._costs.cheapest(marks.tolist())]))

    def _try(self, learners: Floats, marks: Floats, step: Floats) -> None:
        moved = np.clip(learners + step, -0.5, self._count - 0.5)
        # No grouping is cheaper than one big market, so the penalty alone rules many moves out.
        small = np.array([self._small(clusters_of(labels)) for labels in self._labels(moved)])
        least = self._costs.total([tuple(range(moved.shape[1]))]) + self._penalty * small
        hopeful, new_marks = least < marks - self._costs.tolerance, marks.copy()
        new_marks[hopeful] = self._marks(moved[hopeful])
        better = new_marks < marks - self._costs.tolerance
        learners[better], marks[better] = moved[better], new_marks[better]

    def _labels(self, position: Floats) -> Ints:
        return np.clip(np.rint(position), 0, self._count - 1).astype(np.int64)

    def _marks(self, learners: Floats) -> Floats:
        groupings = [clusters_of(labels) for labels in self._labels(learners)]
        self._costs.learn(cluster for clusters in groupings for cluster in clusters)
        return np.array([self._costs.total(c) + self._penalty * self._small(c) for c in groupings])

    def _small(self, clusters: list[Cluster]) -> int:
        """Empty clusters count too."""
        return self._count - sum(len(cluster) >= self._least for cluster in clusters)

    def _filled(self, labels: Ints) -> Ints:
        """The penalty does not always win: move the cheapest members into what is still small."""
        while (sizes := np.bincount(labels, minlength=self._count)).min() < self._least:
            spare = np.flatnonzero(sizes[labels] > self._least)
            trials = np.tile(labels, (len(spare), 1))
            trials[np.arange(len(spare)), spare] = sizes.argmin()
            labels = trials[self._costs.cheapest(self._marks(trials.astype(np.float64)).tolist())]
        return labels
