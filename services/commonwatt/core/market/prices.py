"""The public prices of one slot."""

from dataclasses import dataclass, replace

import numpy as np

from commonwatt.core.model.arrays import Bools, Floats, Ints
from commonwatt.core.model.case import Case


@dataclass(frozen=True, eq=False)
class Prices:
    """Arrays are (N,), per kWh."""

    buy: Floats
    sell: Floats
    """What the retailer pays for export: nothing where the case curtails."""
    dearest: Floats
    """The highest tariff of the coming day."""
    curtails: Bools
    """Whether unsold surplus is better not exported."""
    loss_factor: float
    middle: float
    """Between feed-in price and tariff, for every retailer where there is such a price."""
    scale: float
    """Half the usual gap between them."""

    @property
    def floor(self) -> Floats:
        """The least that a seller takes."""
        return np.maximum(self.sell, 0)

    @property
    def ceiling(self) -> Floats:
        """The most that a buyer pays for a kWh as it leaves the seller."""
        return self.buy * self.loss_factor

    def take(self, members: Ints) -> "Prices":
        names = ("buy", "sell", "dearest", "curtails")
        return replace(self, **{name: getattr(self, name)[members] for name in names})


class PriceList:
    """Looks up a case's prices by row, without a table of every member in every slot."""

    def __init__(self, case: Case) -> None:
        self.retailers = sorted({member.retailer for member in case.members})
        position = {name: number for number, name in enumerate(self.retailers)}
        self.retailer_of = np.array([position[member.retailer] for member in case.members])
        self._market, self._day = case.settings.market, max(1, 86_400 // case.slot_seconds)
        self._buy = np.column_stack([case.tariffs[name].buy for name in self.retailers])
        self._sell = np.column_stack([case.tariffs[name].sell for name in self.retailers])
        if self._market.surplus == "curtail":
            self._sell = np.zeros_like(self._sell)
        self.usual_tariff = float(np.abs(self._buy).mean()) or 0.1

    def at(self, row: int) -> Prices:
        buy, sell, which = self._buy[row], self._sell[row], self.retailer_of
        floor, ceiling = np.maximum(sell, 0), buy * self._market.loss_factor
        low, high = floor.max(), ceiling.min()
        if low > high:
            low, high = floor.min(), ceiling.max()
        return Prices(
            buy=buy[which],
            sell=sell[which],
            dearest=self._buy[row : row + self._day].max(axis=0)[which],
            curtails=(sell < 0)[which] | (self._market.surplus == "curtail"),
            loss_factor=self._market.loss_factor,
            middle=float(low + high) / 2,
            scale=max(float(np.abs(ceiling - floor).mean()) / 2, self.usual_tariff / 100),
        )
