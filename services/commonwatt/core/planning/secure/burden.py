"""What the grid's limits cost, who bore it, and whom to spare next."""

from dataclasses import replace

import numpy as np

from commonwatt.core.model.arrays import Floats
from commonwatt.core.model.case import Case
from commonwatt.core.model.plan import DayPlan
from commonwatt.core.planning.prices import day_bills

NOISE = 1e-9


def typical_price(case: Case) -> float:
    return float(max(np.abs(case.buy_price).mean(), np.abs(case.sell_price).mean())) or 1.0


def moved_kwh(draw_kwh: Floats, blind_kwh: Floats) -> Floats:
    """(N,) how far each member is from the grid-blind plan. Energy that is shifted counts once."""
    change = draw_kwh - blind_kwh
    moved = np.maximum(np.maximum(change, 0).sum(axis=0), np.maximum(-change, 0).sum(axis=0))
    return np.where(moved > 1e-6, moved, 0.0)


def sparing_price(case: Case, restricted_kwh: Floats | None) -> Floats:
    """(N,) a charge per kWh moved that steers restrictions away from those who have had most.

    It is in no bill. At `fairness = 1`, the most restricted member's is a typical retail price.
    """
    fairness = case.settings.grid.fairness if case.settings.grid else 0.0
    if restricted_kwh is None or not restricted_kwh.any():
        return np.zeros(len(case.members))
    return fairness * typical_price(case) * restricted_kwh / restricted_kwh.max()


def compensated(case: Case, blind: DayPlan, secure: DayPlan) -> DayPlan:
    """`secure` at the prices of `blind`, with the opportunity cost paid to those who bore it.

    At shadow prices `blind` is the best that each member can do. So no one gains by a
    restriction, the losses add up to the opportunity cost, and each is made good in full.
    """
    plan = replace(secure, price=blind.price)
    loss = day_bills(case, plan).total - day_bills(case, blind).total
    borne = np.where(loss > NOISE, loss, 0.0)
    cost = float(loss.sum())
    return replace(
        plan,
        compensation=borne * (cost / borne.sum() if cost > NOISE and borne.any() else 0.0),
        restricted_kwh=moved_kwh(plan.schedule.draw_kwh, blind.schedule.draw_kwh),
    )
