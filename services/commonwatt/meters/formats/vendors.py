"""The JSON of Shelly, HomeWizard and Tasmota devices."""

import re
from typing import Any

from commonwatt.meters.formats.fields import KWH_PER, all_or_none_kwh, field, optional_kwh, stamp
from commonwatt.meters.formats.reading import (
    BadReading,
    DeviceReading,
    NoRegisters,
    register_kwh,
    total_kwh,
)

Registers = tuple[float | None, float | None]

_WH = KWH_PER["wh"]
_SHELLY_CHANNEL = re.compile(r"(emdata|em1data|pm1|switch):\d+")
_SEVERAL = "the device has several channels: name the member's in import_path and export_path"
_TASMOTA_NAMES = (
    ("importactive", "exportactive"),
    ("total_in", "total_out"),
    ("e_in", "e_out"),
    ("total", "exportactive"),
)


def _object(message: object) -> dict[str, Any]:
    if not isinstance(message, dict):
        raise NoRegisters
    return message


def _reading(time: int | None, registers: Registers) -> DeviceReading:
    if registers[0] is None:
        raise NoRegisters
    return DeviceReading(time, registers[0], registers[1])


def parse_shelly(message: object, topic: str) -> DeviceReading:
    """A status, a `NotifyStatus`, one component's status, or a first-generation counter."""
    if not isinstance(message, dict):
        unit = {"total": "wh", "energy": "wmin"}.get(topic.rsplit("/", 1)[-1])
        return _reading(None, (optional_kwh(message, "", KWH_PER[unit]) if unit else None, None))
    status = _object(message.get("params", message.get("result", message)))
    stamps = (field(status, path) for path in ("ts", "sys.unixtime", "unixtime"))
    time = stamp(next((value for value in stamps if value is not None), None), "UTC")
    if "emeters" in status or "meters" in status:
        return _reading(time, _first_generation(status))
    channels = [key for key in status if _SHELLY_CHANNEL.fullmatch(key)]
    # A notification carries only what changed, so it is not safe to add channels up.
    channels = [key for key in channels if key.startswith("em")] or channels
    if len(channels) > 1:
        raise BadReading(_SEVERAL)
    if channels and not channels[0].endswith(":0"):
        raise NoRegisters("the message is about another channel")
    return _reading(time, _component(_object(status[channels[0]]) if channels else status))


def _component(status: dict[str, Any]) -> Registers:
    if "aenergy" in status:
        both = optional_kwh(status, "aenergy.total", _WH)
        fed = optional_kwh(status, "ret_aenergy.total", _WH)
        if both is None or fed is None:
            return both, None
        # `aenergy` counts both directions.
        return register_kwh(both - fed, "aenergy less ret_aenergy"), fed

    def register(name: str) -> float | None:
        phases = all_or_none_kwh(status, [f"{phase}_{name}_energy" for phase in "abc"], _WH)
        total = optional_kwh(status, name if name in status else f"{name}_energy", _WH)
        return total_kwh(total, phases, name)

    return register("total_act"), register("total_act_ret")


def _first_generation(status: dict[str, Any]) -> Registers:
    key, unit = ("emeters", "wh") if "emeters" in status else ("meters", "wmin")
    meters = status[key]
    if not isinstance(meters, list) or len(meters) not in (1, 3):
        raise BadReading(_SEVERAL)
    if any(field(meter, "is_valid") is False for meter in meters):
        raise BadReading("the device marks its own reading as invalid")

    def register(name: str) -> float | None:
        paths = [f"{key}.{phase}.{name}" for phase in range(len(meters))]
        return total_kwh(None, all_or_none_kwh(status, paths, KWH_PER[unit]), name)

    return register("total"), register("total_returned")


def parse_homewizard(message: object, timezone: str) -> DeviceReading:
    """A measurement of API 1 (`total_power_import_kwh`) or 2 (`energy_import_kwh`)."""
    data = _object(message)
    prefix = "energy" if any(key.startswith("energy_import") for key in data) else "total_power"

    def register(name: str) -> float | None:
        tariffs = (optional_kwh(data, f"{name}_t{tariff}_kwh") for tariff in range(1, 5))
        parts = [kwh for kwh in tariffs if kwh is not None]
        return total_kwh(optional_kwh(data, f"{name}_kwh"), parts, f"{name}_kwh")

    registers = register(f"{prefix}_import"), register(f"{prefix}_export")
    return _reading(stamp(data.get("timestamp"), timezone), registers)


def parse_tasmota(message: object, timezone: str) -> DeviceReading:
    """A `SENSOR` or `Status 10` message, from an energy monitor or a smart-meter reading head."""
    sensors = _object(_object(message).get("StatusSNS", message))
    groups = [
        {key.lower(): value for key, value in group.items()}
        for group in sensors.values()
        if isinstance(group, dict)
    ]
    found = [registers for registers in map(_tasmota_group, groups) if registers[0] is not None]
    if len(found) > 1:
        raise BadReading(_SEVERAL)
    if not found:
        raise NoRegisters
    return _reading(stamp(sensors.get("Time"), timezone), found[0])


def _tasmota_group(group: dict[str, Any]) -> Registers:
    def values(name: str) -> list[float]:
        value = group.get(name, [])
        return [register_kwh(one, name) for one in (value if isinstance(value, list) else [value])]

    for drawn, fed in _TASMOTA_NAMES:
        if drawn in group:
            total = total_kwh(None, values(drawn), drawn)
            tariffs = values("totaltariff") if drawn == "total" else []
            return total_kwh(total, tariffs, drawn), total_kwh(None, values(fed), fed)
    return None, None
