"""Orders as messages to devices."""

from collections.abc import Iterator

import numpy as np

from commonwatt.bus.messages.devices import SetPoint
from commonwatt.core.market.strategy import Orders, Position
from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.model.case import Case


def set_points(
    case: Case, start: int, position: Position, orders: Orders, market: Ints, reactive_kvarh: Floats
) -> Iterator[SetPoint]:
    """One for each member whose devices would not do the right thing by themselves."""
    battery, ev = position.battery, position.ev
    # A member that is paid to import buys from no peer, so a pool must not export for its sake.
    pooled = (market >= 0) & position.prices.curtails & (position.prices.buy >= 0)
    columns = {
        "battery_kwh": np.where(
            orders.battery_kwh != battery.usual_kwh, orders.battery_kwh, np.nan
        ),
        "ev_kwh": np.where(orders.ev_kwh != ev.usual_kwh, orders.ev_kwh, np.nan),
        "demand_shift_kwh": np.where(orders.demand_shift_kwh != 0, orders.demand_shift_kwh, np.nan),
        "least_draw_kwh": orders.least_draw_kwh,
        "generation_limit_kwh": orders.generation_limit_kwh,
        "reactive_kvarh": np.where(reactive_kvarh != 0, reactive_kvarh, np.nan),
        "pool": np.where(pooled, market, np.nan),
    }
    table = np.column_stack(list(columns.values()))
    given = np.isfinite(table)
    slot = {"start": start, "expires": start + case.slot_seconds}
    for member in np.flatnonzero(given.any(axis=1)).tolist():
        cells = zip(columns, table[member].tolist(), given[member].tolist(), strict=True)
        fields = {name: value for name, value, is_given in cells if is_given}
        yield SetPoint.model_validate({"member": case.names[member], **slot, **fields})
