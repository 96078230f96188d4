"""One host's side of a bilateral negotiation (Khorasany et al. 2022, section 2.2).

Both sides of a pair keep its price and its agreed quantity. Each round they tell each other only
the quantity they propose, and then make the same update.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from commonwatt.core.market.offers import Offers
from commonwatt.core.market.pairs import Pairs
from commonwatt.core.market.rounds import GRAIN, MEMORY, Opening, Progress, Terms
from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.model.money import MICRO

SELL, BUY = 0, 1
RELAXATION = 1.4


def short_side_kwh(volume_kwh: Floats, market: Ints, markets: int) -> Floats:
    supply, demand = (np.bincount(market, np.maximum(s * volume_kwh, 0), markets) for s in (1, -1))
    return np.minimum(supply, demand).astype(np.float64)


class Negotiator:
    """Steps a host's members together, by consensus ADMM.

    `members` are the host's own, in rising order, and `offers` theirs. `pairs` are those with one
    of them in it. `bonus` is what each pair's buyer would pay on top for that seller's energy.
    """

    RETUNES = True

    def __init__(
        self,
        members: Ints,
        offers: Offers,
        pairs: Pairs,
        opening: Opening,
        bonus: Floats | None = None,
    ) -> None:
        self.pairs, self._opening, self._count = pairs, opening, len(members)
        ends = np.stack([pairs.seller, pairs.buyer])
        self.mine = np.isin(ends, members)
        """(2, E) the ends that this host speaks for."""
        self.proposed = np.zeros((2, len(pairs)))
        """(2, E) kWh. `propose` fills our ends; the other hosts' messages fill the rest."""
        self._ends = np.flatnonzero(self.mine)
        side, self._pair = np.divmod(self._ends, max(len(pairs), 1))
        self._owner = np.searchsorted(members, ends.ravel()[self._ends])
        self._sign = np.where(side == SELL, 1.0, -1.0)
        self._bonus = 0.0 if bonus is None else np.where(side == BUY, bonus[self._pair], 0)
        sells = offers.max_kwh > 0
        self._alpha, self._first_cost = offers.alpha, np.where(sells, offers.beta, -offers.beta)
        self._least = np.where(sells, offers.min_kwh, -offers.max_kwh)
        self._most = np.abs(offers.volume_kwh)
        self._sold = np.flatnonzero(self.mine[SELL])
        self._first_sales = np.flatnonzero(np.diff(pairs.seller[self._sold], prepend=-1))
        self._seller_market = pairs.market[self._sold[self._first_sales]]
        self._first_sellers = np.flatnonzero(np.diff(self._seller_market, prepend=-1))
        self._market = np.zeros(self._count, dtype=np.int64)
        self._market[self._owner] = pairs.market[self._pair]
        self._weight = self._expected = pairs.share * opening.volume_kwh[pairs.market]
        self._state = np.stack([self._expected, opening.price[pairs.market]])
        self._outcomes: deque[Floats] = deque(maxlen=MEMORY)
        self._steps: deque[Floats] = deque(maxlen=MEMORY)
        self._middle = np.zeros(len(pairs))
        self._agreed = np.zeros(len(pairs))
        self.price = self._state[1].copy()
        """(E,) per kWh."""

    def propose(self, terms: Terms) -> None:
        """Each member's best quantities at the current prices, held near the agreed ones."""
        market = self.pairs.market
        if self._outcomes:
            mix = terms.mix.T[:, market] if len(terms.mix) > 1 else terms.mix.T
            self._state = mix[0] * self._outcomes[0]
            for age in range(1, len(self._outcomes)):
                self._state += mix[age] * self._outcomes[age]
        if terms.retunes and self.RETUNES:
            # Pairs that turn out to trade little get fine steps, and the others bold ones.
            self._weight = self._middle + 0.5 * self.pairs.share * terms.volume_kwh[market]
        self._slope = self._weight / terms.penalty[market]
        agreed, price = self._state.take(self._pair, axis=1)
        gain = self._sign * price + self._bonus
        self.proposed.ravel()[self._ends] = self._respond(agreed, gain, self._slope[self._pair])

    def absorb(self, terms: Terms) -> Progress:
        """With both sides' proposals in, move each pair's quantity and price."""
        sell, buy = self.proposed
        middle, apart = (sell + buy) / 2, sell - buy
        moved = middle - self._state[0]
        step = self._step(moved, apart)
        self._outcomes.appendleft(self._state + step)
        playing = terms.open[self.pairs.market]
        self._middle = middle
        self._agreed = np.where(playing, middle * (np.minimum(sell, buy) > 0), self._agreed)
        self.price = np.where(playing, self._state[1] - apart / 2 / self._slope, self.price)
        sums = np.zeros((4 + MEMORY, len(terms.open)))
        if len(sold := self._sold):
            root = np.sqrt(self._slope[sold])
            self._steps.appendleft(np.array([step[0, sold] / root, step[1, sold] * root]))
            products = (np.array(self._steps) * self._steps[0]).sum(axis=1)
            flows = np.array([middle, np.abs(apart), np.abs(moved), middle * self.price])[:, sold]
            volume, value = terms.volume_kwh, terms.volume_kwh * self._opening.scale
            units = np.array([volume, volume, volume, value, *[terms.step_unit] * len(products)])
            per_seller = np.add.reduceat(np.vstack([flows, products]), self._first_sales, axis=1)
            grains = np.rint(per_seller / (units * GRAIN)[:, self._seller_market])
            markets = self._seller_market[self._first_sellers]
            sums[: len(units), markets] = np.add.reduceat(grains, self._first_sellers, axis=1)
        return Progress(sums[0], sums[1], sums[2], sums[3], sums[4:].T)

    def propose_closing(self) -> None:
        """The last word: the agreed quantities, cut to what each member has."""
        wanted = self._agreed[self._pair]
        share = np.minimum(1, self._most / np.maximum(self._per_member(wanted), 1e-300))
        self.proposed.ravel()[self._ends] = wanted * share[self._owner]

    def closed_kwh(self, grains_per_kwh: float = MICRO) -> Floats:
        """(E,) the one quantity that both sides can honour, in whole grains."""
        return np.floor(self.proposed.min(axis=0) * grains_per_kwh + 1e-4) / grains_per_kwh

    def _respond(self, agreed: Floats, gain: Floats, slope: Floats) -> Floats:
        """The exact local step: each member fills its best pairs down to one marginal cost."""
        level = agreed / slope + gain
        lowest = np.where(self._least > 0, -np.inf, self._first_cost)
        active = slope * (level > lowest[self._owner])
        while True:
            total, filled = self._per_member(active), self._per_member(active * level)
            free = (filled - total * self._first_cost) / (1 + total * self._alpha)
            marginal = (
                filled - np.minimum(np.maximum(free, self._least), self._most)
            ) / np.maximum(total, 1e-300)
            margin = level - marginal[self._owner]
            dropped = (margin < 0) & (active > 0)
            if not dropped.any():
                return active * np.maximum(margin, 0)
            active[dropped] = 0

    def _step(self, moved: Floats, apart: Floats) -> Floats:
        return np.array([RELAXATION * moved, apart * (-RELAXATION / 2) / self._slope])

    def _per_member(self, values: Floats) -> Floats:
        return np.bincount(self._owner, values, self._count).astype(np.float64, copy=False)


class GradientNegotiator(Negotiator):
    """The paper's primal-dual gradient method, (4a) to (4f).

    Steps are scaled by volume and price. Prices and multipliers look one step ahead; without
    that, members with a flat price curve circle the optimum for ever.
    """

    RETUNES = False
    STEP = 0.4
    _above: Floats | float = 0.0
    _below: Floats | float = 0.0

    def absorb(self, terms: Terms) -> Progress:
        """Quantities can rest while a multiplier still moves, so that counts as imbalance."""
        progress = super().absorb(terms)
        grains = np.rint(self._unsettled_kwh / (terms.volume_kwh * GRAIN)[self._market])
        unsettled = np.bincount(self._market, grains, len(terms.open))
        return replace(progress, imbalance=progress.imbalance + unsettled)

    def _respond(self, agreed: Floats, gain: Floats, slope: Floats) -> Floats:
        own = self.proposed.ravel()[self._ends] if self._outcomes else agreed
        apart = (self.proposed[SELL] - self.proposed[BUY])[self._pair]
        total = self._per_member(own)
        reach = np.maximum(self._per_member(slope), 1e-100)
        over, under = (total - self._most) / reach, (self._least - total) / reach
        before = self._above + self._below
        self._above = np.maximum(self._above + self.STEP * over, 0)  # (4d)
        self._below = np.maximum(self._below + self.STEP * under, 0)  # (4c)
        self._unsettled_kwh = np.abs(self._above + self._below - before) * reach / self.STEP
        bounds = np.maximum(self._above + over, 0) - np.maximum(self._below + under, 0)
        marginal = self._alpha * total + self._first_cost + bounds  # (4e)
        pull = gain - self._sign * apart / 2 / slope - marginal[self._owner]
        size = self.STEP / (1 + self._alpha * reach)
        return np.maximum(own + size[self._owner] * slope * pull, 0)  # (4b)

    def _step(self, moved: Floats, apart: Floats) -> Floats:
        return np.stack([moved, -self.STEP * apart / 2 / self._slope])  # (4a)


NEGOTIATORS = {"admm": Negotiator, "gradient": GradientNegotiator}
