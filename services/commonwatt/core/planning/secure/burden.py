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


def withheld_kwh(draw_kwh: Floats, blind_kwh: Floats) -> Floats:
    """(N,) the export, or else the import, of the grid-blind plan that each member has to forgo.

    It is the larger of the two, since a store that gives out less also takes in less.
    """
    forgone = [
        np.maximum(np.maximum(side * blind_kwh, 0) - np.maximum(side * draw_kwh, 0), 0).sum(axis=0)
        for side in (1, -1)
    ]
    withheld = np.max(forgone, axis=0)
    return np.where(withheld > 1e-5, withheld, 0.0)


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
        restricted_kwh=withheld_kwh(plan.schedule.draw_kwh, blind.schedule.draw_kwh),
    )
