"""Who costs which clusters: shares that the workers finish together, each from warm programs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from commonwatt.core.model.arrays import Bools
from commonwatt.core.planning.dispatch import Cluster

COLD_START = 3
"""What building a program and solving it from nothing takes, in warm solves."""
REMEMBERED_CALLS = 8
"""For about so long a worker keeps a program."""
PACE_MEMORY = 0.1
"""The weight of the latest share in a worker's pace."""


@dataclass
class Share:
    worker: str
    clusters: list[Cluster] = field(default_factory=list)
    work: float = 0
    """In warm solves of one store."""


class Shares:
    """Clusters with the same `active` (N,) members have the same program. Those with none have a
    closed form, and are in no share."""

    def __init__(self, active: Bools) -> None:
        self._active = frozenset(np.flatnonzero(active).tolist())
        self._calls = 0
        self._last_solved: dict[tuple[str, frozenset[int]], int] = {}
        self._pace: dict[str, float] = {}

    def deal(self, clusters: Sequence[Cluster], workers: Collection[str]) -> list[Share]:
        """The largest job first, to the worker that would be done with it soonest."""
        self._calls += 1
        usual = float(np.mean([*self._pace.values()] or [1]))
        shares = [Share(worker) for worker in sorted(workers)]
        paces = [self._pace.get(share.worker, usual) for share in shares]
        for program, alike in self._jobs(clusters, len(shares)):
            works = [self._work(share.worker, program, len(alike)) for share in shares]
            ends = [(s.work + w) * p for s, w, p in zip(shares, works, paces, strict=True)]
            place = ends.index(min(ends))
            shares[place].clusters += alike
            shares[place].work += works[place]
            self._last_solved[shares[place].worker, program] = self._calls
        return [share for share in shares if share.clusters]

    def took(self, share: Share, seconds: float) -> None:
        """A slow machine gets smaller shares from now on."""
        pace = seconds / share.work
        before = self._pace.get(share.worker, pace)
        self._pace[share.worker] = before + PACE_MEMORY * (pace - before)

    def _jobs(
        self, clusters: Sequence[Cluster], workers: int
    ) -> list[tuple[frozenset[int], list[Cluster]]]:
        """Clusters by program, cut up where one program has too many for an even deal."""
        alike: dict[frozenset[int], list[Cluster]] = {}
        for cluster in clusters:
            if program := self._active.intersection(cluster):
                alike.setdefault(program, []).append(cluster)
        most = max(sum(map(len, alike.values())) // (4 * workers), 1)
        jobs = [
            (program, own[first : first + most])
            for program, own in alike.items()
            for first in range(0, len(own), most)
        ]
        return sorted(jobs, key=lambda job: -len(job[0]) * (len(job[1]) + COLD_START))

    def _work(self, worker: str, program: frozenset[int], count: int) -> float:
        age = self._calls - self._last_solved.get((worker, program), -REMEMBERED_CALLS)
        return len(program) * (count + COLD_START * (age > REMEMBERED_CALLS))
