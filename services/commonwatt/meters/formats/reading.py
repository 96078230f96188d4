"""A device's reading, and the checks that every format shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from commonwatt.core.model.errors import CommonwattError

MAX_REGISTER_KWH = 1e9
SUM_SLACK_KWH = 0.02
"""Totals and their parts are rounded apart, and not always latched at the same instant."""


class BadReading(CommonwattError):
    """A message that must not reach a bill."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class NoRegisters(BadReading):
    """A sound message about something else, such as power or Wi-Fi. It is no fault."""

    def __init__(self, reason: str = "the message holds no energy register") -> None:
        super().__init__(reason)


@dataclass(frozen=True, slots=True)
class DeviceReading:
    time: int | None
    """Seconds since 1970 by the device's clock; None if the message has no stamp."""
    import_kwh: float
    export_kwh: float | None
    """None if the device does not report it."""


def register_kwh(value: object, name: str, kwh_per_unit: float = 1.0) -> float:
    """A cumulative register, which may come as a number or as its text."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise BadReading(f"{name} is not a number")
    try:
        kwh = float(value) * kwh_per_unit
    except (ValueError, OverflowError):
        raise BadReading(f"{name} is not a number") from None
    if not math.isfinite(kwh):
        raise BadReading(f"{name} is not finite")
    if kwh < 0:
        raise BadReading(f"{name} is negative")
    if kwh > MAX_REGISTER_KWH:
        raise BadReading(f"{name} is too large for a meter")
    return round(kwh, 9)


def total_kwh(total: float | None, parts: Sequence[float], name: str) -> float | None:
    """A register from its total, its tariffs or phases, or both if they agree."""
    if not parts:
        return total
    summed = round(math.fsum(parts), 9)
    if total is None:
        return summed
    if abs(total - summed) > SUM_SLACK_KWH + 2e-7 * total:  # devices sum in single precision
        raise BadReading(f"{name} is {total:.3f} kWh, but its parts add up to {summed:.3f}")
    return total
