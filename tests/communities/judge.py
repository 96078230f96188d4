"""pandapower's own AC power flow, as the judge of a plan."""

import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np


class Judged(NamedTuple):
    """Each (T,) but `member_v_pu`, which is (T, N)."""

    v_min_pu: np.ndarray
    v_max_pu: np.ndarray
    line_percent: np.ndarray
    transformer_percent: np.ndarray
    member_v_pu: np.ndarray

    def broken(self, settings):
        """How many slots break a voltage limit, and how many a current limit."""
        voltage = (self.v_min_pu < settings.v_min_pu) | (self.v_max_pu > settings.v_max_pu)
        current = self.line_percent > settings.line_max_percent
        current |= self.transformer_percent > settings.transformer_max_percent
        return int(voltage.sum()), int(current.sum())


def fill(net, table, **columns):
    """Set a whole table, since pandapower 3.1's `create_*` functions fail under pandas 3."""
    import pandas as pd

    rows = pd.DataFrame(columns | {"in_service": True})
    net[table] = rows.reindex(columns=net[table].columns.union(rows.columns, sort=False))


def judge_plan(case, plan, taps=None):
    draws = plan.schedule.draw_kwh, plan.schedule.reactive_kvarh
    taps = plan.figures.get("taps", {}) if taps is None else taps
    return judge(case, *(energy / case.slot_hours for energy in draws), taps)


def judge(case, draw_kw, draw_kvar, taps):
    """`runpp` for each slot, with the members as loads and the taps where they are told to be."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pandapower as pp

        net = pp.from_json(str(case.settings.grid.file))
        bus_named = dict(zip(net.bus.name, net.bus.index, strict=True))
        buses = [bus_named[member.bus] for member in case.members]
        constant_power = {name: 0.0 for name in net.load if name.startswith("const_")}
        fill(net, "load", bus=buses, scaling=1.0, **constant_power)
        rows = []
        for slot, (kw, kvar) in enumerate(zip(draw_kw, draw_kvar, strict=True)):
            net.load["p_mw"], net.load["q_mvar"] = kw / 1000, kvar / 1000
            for name, positions in taps.items():
                net.trafo.loc[net.trafo.name == name, "tap_pos"] = positions[slot]
            # pandapower 3.1 cannot fill its result tables under pandas 3, so read its arrays.
            with mock.patch("pandapower.powerflow._extract_results"):
                pp.runpp(net, numba=False, init="dc")
            rows.append(_read(net, buses))
    return Judged(*map(np.array, zip(*rows, strict=True)))


def _read(net, buses):
    from pandapower.pypower.idx_brch import F_BUS, PF, PT, QF, QT, T_BUS
    from pandapower.pypower.idx_bus import BASE_KV, VM

    bus, branch, lookups = net._ppc["bus"], net._ppc["branch"].real, net._pd2ppc_lookups
    kv = (bus[:, VM] * bus[:, BASE_KV])[branch[:, [F_BUS, T_BUS]].astype(int)]
    ka = np.hypot(branch[:, [PF, PT]], branch[:, [QF, QT]]) / kv / 3**0.5
    lines, transformers = (ka[slice(*lookups["branch"][kind])] for kind in ("line", "trafo"))
    rated_ka = net.trafo[["sn_mva"]].to_numpy() / net.trafo[["vn_hv_kv", "vn_lv_kv"]].to_numpy()
    below_source = net.bus.index[net.bus.vn_kv < net.bus.vn_kv.max()]
    v_pu = bus[lookups["bus"][below_source], VM]
    return (
        v_pu.min(),
        v_pu.max(),
        100 * (lines.max(axis=1) / net.line.max_i_ka.to_numpy()).max(),
        100 * (transformers / rated_ka * 3**0.5).max(),
        bus[lookups["bus"][buses], VM],
    )
