"""A day's power flow of london-55 against pandapower and OpenDSS, and the calls of a live slot."""

import warnings

from benchmarks.harness import SHARED, figure, finish, seconds  # isort: skip

import numpy as np

from commonwatt.files.cases import read_case
from commonwatt.files.grids import load_grid


def pandapower_day(case, kw, kvar):
    import pandapower
    from pandapower.networks import ieee_european_lv_asymmetric

    net = ieee_european_lv_asymmetric()
    net.ext_grid["vm_pu"] = case.settings.grid.source_pu
    phases = np.array([member.phase for member in case.members])

    def day():
        for slot in range(len(kw)):
            for phase in "abc":
                net.asymmetric_load[f"p_{phase}_mw"] = kw[slot] * (phases == phase) / 1000
                net.asymmetric_load[f"q_{phase}_mvar"] = kvar[slot] * (phases == phase) / 1000
            pandapower.runpp_3ph(net)

    pandapower.runpp_3ph(net)  # numba compiles outside the timing
    return day


def opendss_day(case, kw, kvar, highest):
    import opendssdirect as dss

    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'compile "{case.settings.grid.file}"')
    dss.Text.Command(f"edit vsource.source pu={case.settings.grid.source_pu}")
    dss.Text.Command("batchedit load..* vminpu=0.5 vmaxpu=1.5")

    def day():
        for slot in range(len(kw)):
            for member, load in enumerate(dss.Loads):
                load.kW(kw[slot, member])
                load.kvar(kvar[slot, member])
            dss.Solution.Solve()
            highest[slot] = np.max(dss.Circuit.AllBusMagPu()[3:])

    return day


def main():
    case = read_case(SHARED / "cases" / "london-55").period(days=1)
    kw = (case.demand_kwh - case.generation_kwh) / case.slot_hours
    kvar = case.demand_kvarh / case.slot_hours
    grid, highest = load_grid(case), np.zeros(len(kw))
    ours = seconds(lambda: grid.flow(kw, kvar), 20)
    figure("a day's power flow, 48 slots on 907 buses", ours * 1000, "ms")
    theirs = seconds(opendss_day(case, kw, kvar, highest), 3)
    figure("times faster than OpenDSS", theirs / ours, at_least=1)
    apart = np.abs(highest - grid.flow(kw, kvar).trace.v_max_pu).max()
    figure("largest difference from OpenDSS in that day", apart, "pu", at_most=2e-4)
    with warnings.catch_warnings(action="ignore"):
        theirs = seconds(pandapower_day(case, kw, kvar))
    figure("times faster than a loop of runpp_3ph", theirs / ours, at_least=100)
    slot = int(highest.argmax())
    figure("one slot's flow", seconds(lambda: grid.flow(kw[slot], kvar[slot]), 200) * 1000, "ms")
    linearising = seconds(lambda: grid.linearise(kw[slot], kvar[slot]), 200)
    figure("one slot's sensitivities", linearising * 1000, "ms")
    figure("reading and reducing the feeder", seconds(lambda: load_grid(case), 2), "s")


if __name__ == "__main__":
    main()
    finish()
