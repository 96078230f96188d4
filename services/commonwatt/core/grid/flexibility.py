"""The least flexibility that brings a network inside its limits (Khorasany et al. 2022, (6))."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from commonwatt.core.model.arrays import Floats, Ints

SHORTFALL_WEIGHT = 50.0
"""A member with less than a fiftieth of the best member's effect is not asked."""
SPREAD_WEIGHT = 0.05
"""Of the squared term, which shares the work among equally placed members."""
LARGEST_PARAMETRISED = 10_000


@dataclass(frozen=True, eq=False)
class Needs:
    """K limits as `weight @ more_kwh >= need_kwh`, where no weight is larger than 1 in size."""

    weight: Floats
    need_kwh: Floats
    feeder: Ints
    """(K,) whose limit it is; -1 for equipment that feeders share."""

    def __add__(self, other: "Needs") -> "Needs":
        return Needs(*(np.concatenate([mine, getattr(other, n)]) for n, mine in vars(self).items()))


@dataclass(frozen=True, eq=False)
class Request:
    """What one feeder's auction must buy."""

    feeder: int
    members: Ints
    more: Floats
    """1 for a member that should draw more, -1 for one that should draw less."""
    weight: Floats
    """(K, members) per kWh in that direction."""
    need_kwh: Floats
    least_kwh: float


def least_flexibility(needs: Needs, headroom_kwh: Floats, feeder_of: Ints) -> list[Request]:
    """A request for each feeder that has to act. `headroom_kwh` is (2, N): more, and less."""
    change, worth = _solve(needs, headroom_kwh)
    left = needs.need_kwh - needs.weight @ change
    pull = (worth + 1e-3 * (needs.need_kwh > 0)) @ needs.weight
    more = np.where(np.abs(change) > 1e-3, np.sign(change), np.where(pull >= 0, 1.0, -1.0))
    reach = np.abs(needs.weight) * (np.abs(change) + 1e-6)
    requests = []
    for feeder in np.unique(feeder_of).tolist():
        members = np.flatnonzero(feeder_of == feeder)
        rows = np.flatnonzero((needs.feeder == feeder) | (needs.feeder < 0))
        weight = needs.weight[np.ix_(rows, members)]
        # A feeder answers for its own limits, and for its part in relieving the shared ones.
        part = reach[np.ix_(rows, members)].sum(axis=1) / reach[rows].sum(axis=1).clip(1e-300)
        open_kwh = left[rows] * np.where(needs.feeder[rows] < 0, part, 1)
        need = weight @ change[members] + open_kwh
        if need.max(initial=0) > 1e-4:
            least = float(np.abs(change[members]).sum() + open_kwh.max(initial=0))
            requests.append(
                Request(feeder, members, more[members], weight * more[members], need, least)
            )
    return requests


def warm_up() -> None:
    """Load the solver, so that the first violation does not wait for it."""
    _solve(Needs(np.ones((1, 1)), np.ones(1), np.zeros(1, dtype=np.int64)), np.ones((2, 1)))


def _solve(needs: Needs, headroom_kwh: Floats) -> tuple[Floats, Floats]:
    """(N,) changes of draw, and (K,) what each limit costs. No change, if OSQP finds nothing."""
    import cvxpy as cp

    rows, members = needs.weight.shape
    padded, unit = -(-rows // 8) * 8, max(float(needs.need_kwh.max()), 1e-6)
    problem, (weight, need, headroom), moved, relieved = _problem(padded, members)
    weight.value = np.pad(needs.weight, ((0, padded - rows), (0, 0)))
    need.value = np.pad(needs.need_kwh / unit, (0, padded - rows), constant_values=-1)
    headroom.value = headroom_kwh / unit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a rough answer will do: the auction and AC flow follow
        try:
            problem.solve(
                solver=cp.OSQP,
                warm_start=False,
                ignore_dpp=padded * members > LARGEST_PARAMETRISED,
                eps_abs=1e-4,
                eps_rel=1e-4,
                max_iter=4000,
                adaptive_rho_interval=50,
            )
        except cp.SolverError:
            return np.zeros(members), np.zeros(rows)
    if moved.value is None:
        return np.zeros(members), np.zeros(rows)
    change = np.clip((moved.value[0] - moved.value[1]) * unit, -headroom_kwh[1], headroom_kwh[0])
    return change, relieved.dual_value[:rows].clip(0)


@lru_cache(maxsize=32)
def _problem(rows: int, members: int) -> tuple[Any, tuple[Any, Any, Any], Any, Any]:
    import cvxpy as cp

    weight, need = cp.Parameter((rows, members)), cp.Parameter(rows)
    headroom = cp.Parameter((2, members))
    moved, short = cp.Variable((2, members), nonneg=True), cp.Variable(rows, nonneg=True)
    relieved = weight @ (moved[0] - moved[1]) + short >= need
    cost = cp.sum(moved) + SPREAD_WEIGHT * cp.sum_squares(moved) + SHORTFALL_WEIGHT * cp.sum(short)
    problem = cp.Problem(cp.Minimize(cost), [relieved, moved <= headroom])
    return problem, (weight, need, headroom), moved, relieved
