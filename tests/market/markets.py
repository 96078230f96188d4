"""Seeded markets, and their optimum by a method that shares nothing with the product."""

import numpy as np
from scipy.optimize import minimize_scalar

from commonwatt.core.market.clearing import Offer

KINDS = ("paper", "apart", "flat", "steep")


def seeded_market(members, seed, kind="paper", unit=1.0):
    """In cents, times `unit`. `paper` has the ranges of Khorasany et al. 2022, Table 1."""
    random = np.random.default_rng([members, seed])
    sells = random.random(members) < random.uniform(0.2, 0.7)
    sells[:2] = True, False
    volume, beta = random.uniform(0.2, 4, members), random.uniform(5, 30, members)
    alpha = random.uniform(*{"flat": (0, 0), "steep": (0.5, 10)}.get(kind, (0.09, 0.1)), members)
    if kind == "apart":
        beta = np.where(sells, random.uniform(5, 15, members), random.uniform(15, 30, members))
    beta[:2] = np.sort(beta[:2])
    return [
        Offer(f"m{k}", 0.0 if s else -v, v if s else 0.0, a * unit, b * unit)
        for k, (s, v, a, b) in enumerate(zip(sells, volume, alpha, beta, strict=True))
    ]


def best_welfare(offers):
    """By duality: the least, over prices, of what the members could gain at that price."""
    low, high, alpha, beta = np.array([[o.min_kwh, o.max_kwh, o.alpha, o.beta] for o in offers]).T

    def gain(price):
        sold = np.clip((price - beta) / np.maximum(alpha, 1e-15), low, high)
        return (price * sold - alpha / 2 * sold**2 - beta * sold).sum()

    bounds = (beta + alpha * low).min(), (beta + alpha * high).max()
    return minimize_scalar(gain, bounds=bounds, options={"xatol": 1e-13}).fun


def sold_by(clearing):
    sold = {}
    for trade in clearing.trades:
        sold[trade.seller] = sold.get(trade.seller, 0) + trade.kwh
        sold[trade.buyer] = sold.get(trade.buyer, 0) - trade.kwh
    return sold
