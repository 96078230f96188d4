"""Small cases and networks for the tests of communities."""

from pathlib import Path

import numpy as np

from commonwatt.core.model.case import Case, Tariff
from commonwatt.core.model.members import Member
from commonwatt.core.model.plan import Day
from commonwatt.core.model.settings import (
    GridSettings,
    MarketSettings,
    ReactiveSettings,
    Settings,
)
from commonwatt.files.grids import load_grid
from tests.communities.judge import fill

MIDNIGHT = 1_704_067_200
HALF = {"min_power_factor": 2 / 5**0.5, "penalty_per_kvarh": 5.0}
"""Half a kvarh is free with each kWh."""


def day_of(members, tariffs, net_kwh, kvarh=None, *, reactive=None, grid=None, stays=(), **market):
    """Hourly slots. `net_kwh` and `kvarh` have a row per slot; generation is negative."""
    net = np.array(net_kwh, dtype=float)
    every = np.ones(len(net))
    settings = Settings(
        slot_minutes=60,
        market=MarketSettings(**market),
        reactive=reactive and ReactiveSettings(**reactive),
        grid=grid,
    )
    case = Case(
        settings,
        tuple(members),
        MIDNIGHT + 3600 * np.arange(len(net)),
        demand_kwh=np.maximum(net, 0),
        generation_kwh=np.maximum(-net, 0),
        tariffs={name: Tariff(buy * every, sell * every) for name, (buy, sell) in tariffs.items()},
        ev_sessions=tuple(stays),
        reactive_kvarh=None if kvarh is None else np.array(kvarh, dtype=float),
    )
    return Day.first(case)


def inside(name, retailer="", community="EC", **fields):
    return Member(name, retailer=retailer, community=community, **fields)


def two_feeders(folder: Path, *, loop=False, transformers=1, tap_side="hv", oltc=True):
    """A 110/20 kV station with feeders a1-a2-a3 and b1-b2-b3 of 6 km a span, for pandapower."""
    import pandapower as pp

    net = pp.create_empty_network()
    names = ["hv", "busbar", "a1", "a2", "a3", "b1", "b2", "b3"]
    fill(net, "bus", name=names, vn_kv=[110] + [20] * 7, type="b")
    fill(net, "ext_grid", bus=[0], vm_pu=1.0, va_degree=0.0, slack_weight=1.0)
    fill(
        *(net, "trafo"),
        **net.std_types["trafo"]["25 MVA 110/20 kV"]
        | {"tap_side": tap_side, "tap_changer_type": "Ratio", "tap_pos": 0, "oltc": oltc},
        **{"hv_bus": 0, "lv_bus": 1, "parallel": 1, "df": 1.0, "tap_dependency_table": False},
        name=[f"T{number + 1}" for number in range(transformers)],
    )
    fill(
        *(net, "line"),
        **net.std_types["line"]["NA2XS2Y 1x95 RM/25 12/20 kV"],
        **{"length_km": 6.0, "g_us_per_km": 0.0, "parallel": 1, "df": 1.0},
        name=names[2:] + ["tie"] * loop,
        from_bus=[1, 2, 3, 1, 5, 6] + [4] * loop,
        to_bus=[2, 3, 4, 5, 6, 7] + [7] * loop,
    )
    text = pp.to_json(net).replace('"_module": "pandas"', '"_module": "pandas.core.frame"')
    (folder / "grid.json").write_text(text, encoding="utf-8")
    return GridSettings(file=folder / "grid.json")


def congested_day(folder: Path, **network):
    """Batteries that all want the cheapest hour on one feeder, and solar parks on the other."""
    battery = {"battery_kwh": 4000, "battery_kw": 4000}
    members = [
        inside("store 1", "one", "North", bus="a3", **battery),
        inside("store 2", "two", "South", bus="a2", **battery),
        inside("store 3", "one", "", bus="a1", **battery),
        inside("park 1", "one", "North", bus="b3"),
        inside("park 2", "two", "South", bus="b3"),
        inside("town 1", "two", "North", bus="a3", power_factor=0.95),
        inside("town 2", "one", "South", bus="a2", power_factor=0.95),
    ]
    buy = np.array([0.12, 0.10, 0.14, 0.2, 0.22, 0.2, 0.32, 0.3])
    sun = np.array([0, 0, 0, 3000, 4200, 3000, 0, 0])
    town = np.array([600, 600, 900, 1800, 1800, 1800, 2400, 2400])
    net = np.column_stack([0 * sun, 0 * sun, 0 * sun, -sun, -sun, town, town])
    tariffs = {"one": (buy, 0.6 * buy), "two": (0.95 * buy, 0.5 * buy)}
    day = day_of(members, tariffs, net, grid=two_feeders(folder, **network))
    return day, load_grid(day.case)
