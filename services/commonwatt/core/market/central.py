"""The reference: one solver that knows everyone's parameters (Khorasany et al. 2022, (3))."""

import warnings

import numpy as np

from commonwatt.core.market.offers import Offers
from commonwatt.core.market.pairs import Pairs
from commonwatt.core.model.arrays import Floats
from commonwatt.core.model.errors import SolverError


def solve_centrally(
    offers: Offers, pairs: Pairs, bonus: Floats | None, scale: float
) -> tuple[Floats, Floats, bool]:
    """Each pair's kWh and price, and whether OSQP reached its accuracy. No member is two-sided."""
    import cvxpy as cp
    from scipy.sparse import coo_array

    count, size = len(offers.beta), np.abs(offers.volume_kwh)
    unit = float(np.median(size[size > 0]))
    sold = cp.Variable(count)
    cost = (offers.alpha * unit / scale / 2) @ cp.square(sold) + (offers.beta / scale) @ sold
    rules = [sold >= offers.min_kwh / unit, sold <= offers.max_kwh / unit]
    if bonus is None:
        # Without preferences all pay one price, and only each member's total matters.
        balance = cp.sum(sold) == 0
    else:
        traded, each = cp.Variable(len(pairs), nonneg=True), np.arange(len(pairs))
        signs = np.repeat([1.0, -1.0], len(pairs))
        places = np.concatenate([pairs.seller, pairs.buyer]), np.tile(each, 2)
        balance = sold == coo_array((signs, places), (count, len(pairs))).tocsr() @ traded
        cost -= (bonus / scale) @ traded
    problem = cp.Problem(cp.Minimize(cost), [*rules, balance])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the status says the same
        problem.solve(solver=cp.OSQP, eps_abs=1e-9, eps_rel=1e-9, max_iter=400_000, polishing=True)
    if sold.value is None:
        raise SolverError(f"OSQP found no allocation ({problem.status}).")
    price = np.broadcast_to(-balance.dual_value * scale, count)[pairs.seller]
    if bonus is None:
        kwh = _spread(_share_ties(offers, sold.value * unit), pairs)
    else:
        kwh = np.maximum(traded.value, 0) * unit
    return kwh, price, problem.status == cp.OPTIMAL


def _share_ties(offers: Offers, sold_kwh: Floats) -> Floats:
    """Members on one side with one flat price trade equal shares of what they could."""
    flat = np.flatnonzero(offers.alpha == 0)
    kinds = np.column_stack([offers.beta[flat], offers.max_kwh[flat] > 0])
    tie = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    low, room = offers.min_kwh[flat], (offers.max_kwh - offers.min_kwh)[flat]
    share = np.bincount(tie, sold_kwh[flat] - low) / np.maximum(np.bincount(tie, room), 1e-300)
    shared = sold_kwh.copy()
    shared[flat] = low + room * share[tie]
    return shared.clip(offers.min_kwh, offers.max_kwh)


def _spread(sold_kwh: Floats, pairs: Pairs) -> Floats:
    """Every buyer takes from every seller in proportion."""
    supply = max(sold_kwh.clip(0).sum(), -sold_kwh.clip(None, 0).sum(), 1e-300)
    return sold_kwh[pairs.seller] * -sold_kwh[pairs.buyer] / supply
