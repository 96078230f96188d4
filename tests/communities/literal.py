"""Eq. 1 to 11 of Harighi et al. 2024 as printed, in cvxpy: every member, every binary."""

import cvxpy as cp
import numpy as np


def literal_cost(day, *, seconds=None):
    """The least cost of all the day's members as one community, without EVs."""
    case = day.case
    shape, market, reactive = case.demand_kwh.shape, case.settings.market, case.settings.reactive

    def per_slot(name):
        return np.tile(case.column(name), (shape[0], 1))

    def amounts(count):
        return [cp.Variable(shape, nonneg=True) for _ in range(count)]

    def one_way(first, second, most):
        binary = cp.Variable(shape, boolean=True)
        return [first <= cp.multiply(most, binary), second <= cp.multiply(most, 1 - binary)]

    cut, charge, discharge, peer_buy, peer_sell, grid_buy, grid_sell = amounts(7)
    rate, efficiency = per_slot("battery_kw") * case.slot_hours, per_slot("battery_efficiency")
    start = per_slot("battery_kwh") * per_slot("battery_start_share")
    gained = cp.multiply(charge, efficiency) - cp.multiply(discharge, 1 / efficiency)
    level = start + cp.cumsum(gained, axis=0)
    taken, given = peer_buy + grid_buy, peer_sell + grid_sell
    whole = (rate > 0) | (per_slot("fuel_cost") > 0) | (case.buy_price < 0)
    surplus = np.maximum(case.generation_kwh - case.demand_kwh, 0)
    rules = [
        taken - given == case.demand_kwh - case.generation_kwh + cut + charge - discharge,
        cut <= np.where(whole, case.generation_kwh, surplus),
        level >= 0,
        level <= per_slot("battery_kwh"),
        level[-1] >= start[-1],
        cp.sum(peer_buy, axis=1) == market.loss_factor * cp.sum(peer_sell, axis=1),
        *one_way(charge, discharge, rate),
        *one_way(taken, given, case.demand_kwh + case.generation_kwh + rate),
        *([grid_sell == 0] if market.surplus == "curtail" else []),
    ]
    cost = cp.multiply(case.buy_price, grid_buy) - cp.multiply(case.sell_price, grid_sell)
    cost += cp.multiply(per_slot("fuel_cost"), case.generation_kwh - cut)
    if reactive is not None:
        bought, sold, drawn, injected, excess = amounts(5)
        absorb = (per_slot("generator_kvar") + per_slot("battery_kvar")) * case.slot_hours
        inject = absorb + per_slot("capacitor_kvar") * case.slot_hours
        net = bought + drawn - sold - injected
        free = np.tan(np.arccos(reactive.min_power_factor)) * (taken + given)
        rules += [
            net <= case.demand_kvarh + absorb,
            net >= case.demand_kvarh - inject,
            cp.sum(bought, axis=1) == cp.sum(sold, axis=1),
            excess >= drawn + injected - free,
            *one_way(bought + drawn, sold + injected, np.abs(case.demand_kvarh) + inject),
        ]
        cost += reactive.penalty_per_kvarh * excess
    problem = cp.Problem(cp.Minimize(cp.sum(cost)), rules)
    limits = {"time_limit": seconds, "mip_rel_gap": 1e-4} if seconds else {"mip_rel_gap": 1e-7}
    return problem.solve(cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND, **limits)
