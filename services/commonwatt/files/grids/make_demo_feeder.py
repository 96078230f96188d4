"""Writes the demo feeder from pandapower: `python -m commonwatt.files.grids.make_demo_feeder`."""

import json
from collections.abc import Iterator
from importlib.metadata import distribution
from typing import Any

from commonwatt.files.grids import DEMO_FEEDER

# pandapower gives every cable 421 A. These are estimates for buried cables of each size.
RATINGS_A = {
    "2c_007": 50, "2c_0225": 100, "2c_16": 100, "35_SAC_XSC": 125, "4c_06": 175, "4c_1": 240,
    "4c_185": 355, "4c_35": 465, "4c_70": 200, "4c_95_SAC_XC": 245,
}  # fmt: skip

CREDIT = """\
The IEEE European Low Voltage Test Feeder, by the IEEE PES Test Feeder Working Group.
Converted by make_demo_feeder.py from pandapower's `ieee_european_lv_asymmetric`, with its loads
at the peak (minute 566). Cable ends without a load are left out, and cables of one type in series
are joined. The cable ratings are Commonwatt's estimates. pandapower's licence follows.
"""


def cables(net: Any) -> list[tuple[int, int, str, float]]:
    """The start, end, type and metres of each run of one cable type that leads to a load."""
    feeding = {row.to_bus: row for row in net.line.itertuples()}
    loaded = set(net.asymmetric_load.bus)
    leaving: dict[int, set[int]] = {}
    for bus in loaded:
        while bus in feeding:
            leaving.setdefault(feeding[bus].from_bus, set()).add(bus)
            bus = feeding[bus].from_bus
    runs: dict[int, tuple[int, str, float]] = {}
    for end in sorted(set().union(*leaving.values())):
        line = feeding[end]
        start, metres = line.from_bus, line.length_km * 1000
        through = start in runs and start not in loaded and len(leaving[start]) == 1
        if through and runs[start][1] == line.std_type:
            start, _, before = runs.pop(start)
            metres += before
        runs[end] = start, line.std_type, metres
    return [(start, end, code, metres) for end, (start, code, metres) in runs.items()]


def commands(net: Any) -> Iterator[str]:
    source, transformer, name = net.ext_grid.iloc[0], net.trafo.iloc[0], net.bus.name
    yield "Clear\nSet DefaultBaseFrequency=50"
    yield f"New Circuit.european_lv basekv=11 pu={source.vm_pu:.4g} mvasc3={source.s_sc_max_mva:g}"
    yield f"~ mvasc1={source.s_sc_max_mva:g}"
    reactance = (transformer.vk_percent**2 - transformer.vkr_percent**2) ** 0.5
    yield (
        "New Transformer.substation buses=[sourcebus 1] conns=[delta wye] kvs=[11 0.416] "
        f"kvas=[800 800] xhl={reactance:.4g} %loadloss={transformer.vkr_percent:.4g}"
    )
    for row in net.line.drop_duplicates("std_type").itertuples():
        yield (
            f"New LineCode.{row.std_type} nphases=3 r1={row.r_ohm_per_km:.4g} "
            f"x1={row.x_ohm_per_km:.4g} r0={row.r0_ohm_per_km:.4g} x0={row.x0_ohm_per_km:.4g} "
            f"c1=0 c0=0 units=km normamps={RATINGS_A[row.std_type]}"
        )
    runs = cables(net)
    for start, end, code, metres in runs:
        label = "main" if name[start] == "1" else f"to_{name[end]}"
        ends = f"bus1={name[start]} bus2={name[end]}"
        yield f"New Line.{label} {ends} linecode={code} length={metres:.3f} units=m"
    for load in net.asymmetric_load.to_dict("records"):
        phase = max("abc", key=lambda phase: load[f"p_{phase}_mw"])
        yield (
            f"New Load.{load['name']} bus1={name[load['bus']]}.{'abc'.index(phase) + 1} phases=1 "
            f"kv=0.24 kw={load[f'p_{phase}_mw'] * 1000:.3f} pf=0.95 vminpu=0.5 vmaxpu=1.5"
        )
    yield "Set voltagebases=[11 0.416]\nCalcvoltagebases"
    for bus in [0, 1, *(end for _, end, _, _ in runs)]:
        x, y = json.loads(net.bus.geo[bus])["coordinates"]
        yield f"SetBusXY bus={name[bus].lower()} x={x:.1f} y={y:.1f}"


def feeder_text() -> str:
    from pandapower.networks import ieee_european_lv_asymmetric

    licence = distribution("pandapower").read_text("licenses/LICENSE") or ""
    header = [f"! {line}".rstrip() for line in f"{CREDIT}\n{licence.strip()}".splitlines()]
    return "\n".join([*header, "", *commands(ieee_european_lv_asymmetric("on_peak_566")), ""])


if __name__ == "__main__":
    DEMO_FEEDER.write_text(feeder_text(), encoding="utf-8")
