"""The DSO's side of the coordination: from power per bus to multipliers per bus.

Harighi et al. 2024 add shadow price times violation to each multiplier (eq. 19). Linear plans
then jump between extremes for ever, so here each limit's price also rises with the load that a
community puts on it. That makes the rounds those of ADMM, with one multiplier per limit and slot.
"""

from collections.abc import Sequence

import numpy as np

from commonwatt.core.grid import Grid
from commonwatt.core.model.arrays import Floats
from commonwatt.core.planning.communities.exchange import Multipliers, Offer, Verdict
from commonwatt.core.planning.communities.surveys import MARGIN, Survey, Surveyor

import os
def P(n, d): return float(os.environ.get(n, d))
FIRST_PRICE = P("FIRST", 0.2)
MOST_PRICE = 1000.0
"""Both in typical retail prices."""
SETTLING_ROUNDS = P("SETTLE", 8)
STIFFENING = P("STIFF", 1.4)
"""After the settling rounds, every slope grows by this factor a round, which ends the swings."""
DECIMALS = 5


class Operator:
    """One day's rounds at the DSO. It learns nothing of a community but its offers."""

    def __init__(self, grid: Grid, slots: int, typical_price: float) -> None:
        self._members, self._typical_price = len(grid.feeder_of), typical_price
        self._surveyor = Surveyor(grid, slots)
        self._rounds = 0
        # Each is (K, T), and in kW at the point that matters most to the limit.
        self._price = self._slope = self._over_kw = np.zeros((0, 0))

    def review(self, offers: Sequence[Offer]) -> Verdict:
        """Check the offers together, and price the limits for the next round."""
        draw_kw, draw_kvar = np.zeros((2, len(offers[0].draw_kw), self._members))
        for offer in offers:
            draw_kw[:, offer.points] += offer.draw_kw
            draw_kvar[:, offer.points] += offer.draw_kvar
        survey = self._surveyor.survey(draw_kw, draw_kvar)
        self._rounds += 1
        flow, slot = survey.flow, int(survey.flow.excess.argmax())
        kind, where, value, limit = flow.worst(slot)
        worst = f"{kind} at {where}, {value:.4g} against a limit of {limit:g}"
        return Verdict(
            self._multipliers(survey, offers),
            int(flow.violated.sum()),
            float(flow.excess.sum()),
            survey.taps,
            "no power-flow solution" if kind == "no_solution" else worst,
            slot,
        )

    def _multipliers(self, survey: Survey, offers: Sequence[Offer]) -> list[Multipliers]:
        size = np.maximum(np.abs(survey.per_kw), np.abs(survey.per_kvar))
        unit = np.maximum(size.max(axis=2), 1e-12)
        weight = [size[:, :, offer.points].max(axis=2) / unit > 0.05 for offer in offers]
        sharers = np.maximum(np.sum(weight, axis=0), 1)
        over_kw, margin_kw = (survey.excess + MARGIN) / unit, MARGIN / unit
        self._update(over_kw / sharers, margin_kw / sharers)
        price = self._price + self._slope * self._over_kw
        step_kw = np.maximum(np.abs(self._over_kw), margin_kw / sharers) / 3
        limit, slot = np.nonzero(size.any(axis=2))
        sent = []
        for offer in offers:
            per_kw, per_kvar = (
                np.round(per[limit, slot][:, offer.points] / unit[limit, slot, None], DECIMALS)
                for per in (survey.per_kw, survey.per_kvar)
            )
            load_kw = (per_kw * offer.draw_kw[slot] + per_kvar * offer.draw_kvar[slot]).sum(axis=1)
            terms = (values[limit, slot] for values in (price, self._slope, step_kw))
            sent.append(Multipliers(slot, per_kw, per_kvar, load_kw, *terms))
        return sent

    def _update(self, over_kw: Floats, margin_kw: Floats) -> None:
        """`over_kw` (K, T) is each community's share of the violation, or of the room left."""
        known, most = len(self._price), MOST_PRICE * self._typical_price
        typical_kw = np.maximum(over_kw, 0).max(axis=1, keepdims=True, initial=0)
        first_kw = np.maximum(np.maximum(over_kw, typical_kw / 4), margin_kw)
        slope, price = FIRST_PRICE * self._typical_price / first_kw, np.zeros_like(over_kw)
        if known:
            now, before = over_kw[:known], self._over_kw
            stuck = (now * before > 0) & (np.abs(now) > np.abs(before) / 2)
            stuck &= (now > 0) | ((self._price > 0) & (now < -margin_kw[:known]))
            swung = (now * before < 0) & (np.abs(now) > np.abs(before) / 2) & (self._price > 0)
            factor = np.where(stuck, P("UP", 2), np.where(swung, P("SW", 1), 1))
            if self._rounds > SETTLING_ROUNDS:
                factor = np.maximum(factor, STIFFENING)
            slope[:known], price[:known] = self._slope * factor, self._price
        self._slope = np.minimum(slope, most / np.maximum(over_kw, margin_kw))
        self._price = np.clip(price + self._slope * over_kw, 0, most)
        self._over_kw = over_kw
