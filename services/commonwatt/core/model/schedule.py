"""What every member does in every slot, planned or metered."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.model.case import Case


@dataclass(frozen=True, eq=False)
class Schedule:
    """The columns of `schedule.csv`, each (T, N). All but `reactive_kvarh` are at or above 0."""

    cluster: Ints
    demand_kwh: Floats
    generation_kwh: Floats
    curtailed_kwh: Floats
    charge_kwh: Floats
    discharge_kwh: Floats
    ev_charge_kwh: Floats
    ev_discharge_kwh: Floats
    peer_buy_kwh: Floats
    """As it arrives, after the loss factor."""
    peer_sell_kwh: Floats
    grid_buy_kwh: Floats
    grid_sell_kwh: Floats
    reactive_kvarh: Floats

    @property
    def draw_kwh(self) -> Floats:
        """(T, N) net energy taken from the network."""
        return self.peer_buy_kwh + self.grid_buy_kwh - self.peer_sell_kwh - self.grid_sell_kwh

    def retail_cost(self, case: Case) -> Floats:
        """(T, N) paid to retailers, less paid by them."""
        return self.grid_buy_kwh * case.buy_price - self.grid_sell_kwh * case.sell_price

    @staticmethod
    def join(parts: Sequence["Schedule"]) -> "Schedule":
        """One after another in time."""
        names = [column.name for column in fields(Schedule)]
        return Schedule(**{n: np.concatenate([getattr(p, n) for p in parts]) for n in names})
