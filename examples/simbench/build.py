"""Build the example for `--sharing communities` from a SimBench medium-voltage network.

    pip install simbench
    python examples/simbench/build.py FOLDER

FOLDER gets four cases: winter, summer, winter-stressed and summer-stressed. The network and the
profiles are SimBench's (Open Database License). Tariffs, communities and
equipment are made up here, after the case study of Harighi et al. 2024.
"""

import argparse
import copy
import sys
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from commonwatt.core.model.case import Case, Tariff
from commonwatt.core.model.members import Member
from commonwatt.core.model.settings import GridSettings, ReactiveSettings, Settings
from commonwatt.core.model.slots import midnight
from commonwatt.files.cases import write_case

NETWORK = "1-MV-urban--0-sw"
TIMEZONE = "Europe/Berlin"
SEASONS = {"winter": date(2016, 1, 19), "summer": date(2016, 7, 19)}
"""Each is a Tuesday, as are the paper's first days."""
DAYS, SLOTS_A_DAY, HOURS = 3, 96, 0.25
SEED = 2024

COMMUNITIES = ("EC1", "EC2", "EC3", "")
RETAILERS = ("Pr1", "Pr2", "Pr3")
BATTERIES = (("EC1", 100), ("EC2", 150), ("EC2", 150), ("EC3", 100), ("", 175))
"""Each one's community and kWh: the paper's 675 kWh, shared as in its Table III."""

LINE_STRETCH = 3.0
DEMAND_GROWTH = 1.3
STRESSED_FEEDERS = ("MV3.101_Feeder7", "MV3.101_Feeder8")
LARGE_BATTERY_KW = 2500.0
SOLAR_PARK_KW = 4000.0


def tariffs():
    """Two peaks like a wholesale market, cheap nights, and the latter less 10%. Feed-in is half."""
    hour = np.tile(np.arange(SLOTS_A_DAY) // 4, DAYS)
    peaks = np.interp(hour, [0, 4, 9, 10, 14, 18, 20, 23], [0.2, 0, 0.85, 0.85, 0.35, 1, 1, 0.3])
    daytime = np.interp(hour, [0, 3, 5, 8, 18, 23], [0.1, 0, 0.1, 0.9, 1, 0.2])
    first, second = (np.round(0.093 + (0.33 - 0.093) * shape, 4) for shape in (peaks, daytime))
    prices = first, second, 0.9 * second
    return {name: Tariff(buy, buy / 2) for name, buy in zip(RETAILERS, prices, strict=True)}


def members_of(net, buses):
    """One member for each bus, dealt at random to communities, retailers and equipment."""
    random = np.random.default_rng(SEED)
    members = [
        Member(
            name=f"user {bus}",
            bus=net.bus.name[bus],
            community=COMMUNITIES[random.integers(len(COMMUNITIES))],
            retailer=RETAILERS[random.integers(len(RETAILERS))],
        )
        for bus in buses
    ]
    unequipped = list(random.permutation(len(members)))

    def equip(community, **equipment):
        column = next(k for k in unequipped if members[k].community == community)
        unequipped.remove(column)
        members[column] = replace(members[column], **equipment)

    for community, kwh in BATTERIES:
        equip(community, **battery(kw=kwh / 2, kwh=kwh))
    for community in ("EC1", "EC3", ""):
        equip(community, fuel_cost=0.16, generator_kvar=75.0)
    for community in COMMUNITIES:
        equip(community, capacitor_kvar=100.0)
    return members


def battery(kw, kwh):
    """Full at midnight, as in the paper, and able to run at a power factor of 0.9."""
    reactive = round(0.48 * kw)
    return {
        "battery_kw": kw,
        "battery_kwh": kwh,
        "battery_kvar": reactive,
        "battery_start_share": 1,
    }


def season_case(net, power, name, first_day):
    """Three days of SimBench's profiles, summed by bus, with gas engines of 160 kW added."""
    first = net.profiles["load"].time.tolist().index(f"{first_day:%d.%m.%Y} 00:00")
    buses = sorted({*net.load.bus, *net.sgen.bus})

    def by_bus(element, column):
        mega = power[element, column].to_numpy()[first : first + DAYS * SLOTS_A_DAY]
        return np.round(1000 * HOURS * mega @ np.equal.outer(net[element].bus.tolist(), buses), 4)

    kwh, kvarh = by_bus("load", "p_mw"), by_bus("load", "q_mvar")
    usual = np.round(np.cos(np.arctan2(kvarh.sum(axis=0), kwh.sum(axis=0))), 3).tolist()
    members = [
        replace(m, power_factor=f) for m, f in zip(members_of(net, buses), usual, strict=True)
    ]
    engines = np.array([member.fuel_cost > 0 for member in members])
    limits = net.bus.loc[buses[0]]
    settings = Settings(
        name=f"simbench-{name}",
        timezone=TIMEZONE,
        slot_minutes=15,
        grid=GridSettings(
            file=Path("grid.json"), v_min_pu=limits.min_vm_pu, v_max_pu=limits.max_vm_pu
        ),
        reactive=ReactiveSettings(min_power_factor=0.9, penalty_per_kvarh=5.0),
    )
    return Case(
        settings=settings,
        members=tuple(members),
        starts=midnight(first_day, TIMEZONE) + 900 * np.arange(DAYS * SLOTS_A_DAY),
        demand_kwh=kwh,
        generation_kwh=np.where(engines, 160 * HOURS, by_bus("sgen", "p_mw")),
        tariffs=tariffs(),
        reactive_kvarh=kvarh,
    )


def stressed_case(net, case):
    """More demand, and on two feeders a large battery and a solar park for each community."""
    first = net.profiles["load"].time.tolist().index(f"{next(iter(case.days)):%d.%m.%Y} 00:00")
    sun = net.profiles["renewables"]["lv_urban6"].to_numpy()
    sun = sun[first : first + len(case.starts)] / sun.max()
    storing, shining = (far_buses(net, feeder) for feeder in STRESSED_FEEDERS)
    added = []
    for number, community in enumerate(COMMUNITIES):
        owner = {"community": community, "retailer": RETAILERS[number % len(RETAILERS)]}
        size = battery(kw=LARGE_BATTERY_KW, kwh=2 * LARGE_BATTERY_KW)
        added.append(Member(f"battery {number + 1}", storing[number], **owner, **size))
        added.append(Member(f"solar {number + 1}", shining[number], **owner, generator_kvar=500.0))
    nothing = np.zeros((len(case.starts), len(added)))
    parks = np.outer(SOLAR_PARK_KW * HOURS * sun, [m.battery_kw == 0 for m in added])
    return replace(
        case,
        settings=case.settings.model_copy(update={"name": f"{case.settings.name}-stressed"}),
        members=(*case.members, *added),
        demand_kwh=np.hstack([DEMAND_GROWTH * case.demand_kwh, nothing]),
        generation_kwh=np.hstack([case.generation_kwh, np.round(parks, 4)]),
        reactive_kvarh=np.hstack([DEMAND_GROWTH * case.reactive_kvarh, nothing]),
    )


def far_buses(net, feeder):
    """The names of a feeder's buses, the farthest from the substation first."""
    from pandapower.topology import calc_distance_to_bus

    distance = calc_distance_to_bus(net, net.ext_grid.bus.iloc[0])
    buses = sorted(set(net.line.to_bus[net.line.subnet == feeder]), key=lambda bus: -distance[bus])
    return net.bus.name[buses].tolist()


def write(case, net, folder, stretch=1.0):
    """Write the case beside its network, which keeps no load or profile of its own."""
    import pandapower

    bare = copy.deepcopy(net)
    for table in ("load", "sgen", "measurement"):
        bare[table] = bare[table].iloc[:0]
    del bare["profiles"], bare["loadcases"]
    bare.line["length_km"] *= stretch
    bare.trafo["tap_changer_type"] = "Ratio"  # without a type, pandapower ignores the taps
    write_case(case, folder)
    # Under pandas 3, pandapower names its tables' module in a way that it cannot read back.
    text = pandapower.to_json(bare).replace('"_module": "pandas"', '"_module": "pandas.core.frame"')
    (folder / "grid.json").write_text(text, encoding="utf-8")


def build(folder):
    """Write the four cases into `folder`."""
    try:
        import simbench
    except ImportError:
        sys.exit("This needs SimBench: pip install simbench")
    net = simbench.get_simbench_net(NETWORK)
    power = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    for name, first_day in SEASONS.items():
        case = season_case(net, power, name, first_day)
        write(case, net, folder / name)
        write(stressed_case(net, case), net, folder / f"{name}-stressed", LINE_STRETCH)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build the SimBench example.")
    parser.add_argument("folder", type=Path, help="where the four cases are written")
    target = parser.parse_args().folder
    build(target)
    print(f"Try: commonwatt compare {target / 'summer'} --out comparison", file=sys.stderr)
