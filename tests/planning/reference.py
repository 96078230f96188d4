"""Hashemipour et al. 2021, (1) to (18), pair by pair in cvxpy. It shares no code with the planner.

Export, fuel and the rule of one direction per slot are added; `one_way` makes it a MILP.
"""

import cvxpy as cp
import numpy as np

MOST_KWH = 50
"""Above any flow in the tests."""


def pair_by_pair_cost(case, *, one_way=False):
    """The least that the members of a one-day case can pay retailers, and for fuel."""
    slots, count = case.demand_kwh.shape
    market = case.settings.market
    sales = [cp.Variable((slots, count), nonneg=True) for _ in range(count)]
    bought = market.loss_factor * sum(sales)  # (3) and (4); sales[h][t, p] goes from h to p
    rules, cost = [], 0
    for h, member in enumerate(case.members):
        grid, export, used = (cp.Variable(slots, nonneg=True) for _ in range(3))
        sold = cp.sum(sales[h], axis=1)  # (2)
        rules += [sales[h][:, h] == 0, used <= case.generation_kwh[:, h]]
        rules += [export == 0] if market.surplus == "curtail" else []
        opposed, stored = [(grid + bought[:, h], export + sold)], 0
        for store in _stores(case, member):
            charge, discharge = _operate(slots, rules, *store)
            stored = stored + charge - discharge
            opposed.append((charge, discharge))
        supply = used + grid + bought[:, h]
        rules.append(supply == case.demand_kwh[:, h] + stored + sold + export)  # (1) and (18)
        for inward, outward in opposed if one_way else ():
            way = cp.Variable(slots, boolean=True)
            rules += [inward <= MOST_KWH * way, outward <= MOST_KWH * (1 - way)]
        tariff = case.tariffs[member.retailer]
        cost += tariff.buy @ grid - tariff.sell @ export + member.fuel_cost * cp.sum(used)  # (6)
    exact = {"mip_rel_gap": 1e-7, "mip_feasibility_tolerance": 1e-9} if one_way else {}
    problem = cp.Problem(cp.Minimize(cost), rules)
    problem.solve(solver=cp.HIGHS, **exact)
    assert problem.status == "optimal"
    return problem.value


def _stores(case, member):
    """For each: where it is there, its rates, efficiency, capacity, and first and last level."""
    first, end = case.starts[0], case.starts[-1] + case.slot_seconds
    if member.battery_kwh:
        held = member.battery_kwh * member.battery_start_share
        rate = member.battery_kw * case.slot_hours
        always = np.ones(len(case.starts), dtype=bool)
        yield always, rate, rate, member.battery_efficiency, member.battery_kwh, held, held
    for s in case.ev_sessions:
        if s.member == member.name:
            plugged = (case.starts >= s.arrive) & (case.starts < s.depart)
            levels = np.interp([first, end], [s.arrive, s.depart], [s.arrive_kwh, s.depart_kwh])
            rate = s.max_kw * case.slot_hours
            yield plugged, rate, rate * s.v2g, s.efficiency, s.capacity_kwh, *levels


def _operate(slots, rules, there, most_in, most_out, efficiency, capacity, first, last):
    charge, discharge = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
    level = first + cp.cumsum(efficiency * charge - discharge / efficiency)  # (10) and (13)
    rules += [charge <= most_in * there, discharge <= most_out * there]  # (8), (9), (16), (17)
    rules += [level >= 0, level <= capacity, level[-1] >= last]  # (7) and (15)
    return charge, discharge
