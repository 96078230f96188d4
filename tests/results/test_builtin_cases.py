"""The demo and the rural example show what they promise. OpenDSS is the judge."""

import subprocess
import sys

import numpy as np
import opendssdirect
import pytest

from commonwatt.files.builtin import demo_case
from commonwatt.files.cases import read_case
from tests.support import ROOT

RURAL = ROOT / "examples" / "rural"


def opendss(case, demand_kwh, generation_kwh):
    """Per slot: the lowest and highest voltage in pu, and the highest line loading in percent."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss(f'compile "{case.settings.grid.file}"')
    dss("batchedit load..* enabled=no")
    dss(f"edit vsource.source pu={case.settings.grid.source_pu or 1}")
    for k, member in enumerate(case.members):
        dss.Circuit.SetActiveBus(member.bus)
        where = f"phases=3 bus1={member.bus} kv={dss.Bus.kVBase() * 3**0.5}"
        if member.phase != "abc":
            node = "abc".index(member.phase) + 1
            where = f"phases=1 bus1={member.bus}.{node} kv={dss.Bus.kVBase()}"
        dss(f"new load.member{k} {where} vminpu=0.5 vmaxpu=1.5")
    kw = (demand_kwh - generation_kwh) / case.slot_hours
    kvar = demand_kwh * np.tan(np.arccos(case.column("power_factor"))) / case.slot_hours
    lines = [name.startswith("Line.") for name in dss.PDElements.AllNames()]
    extremes = []
    for slot in range(len(kw)):
        for k in range(len(case.members)):
            dss(f"edit load.member{k} kw={kw[slot, k]} kvar={kvar[slot, k]}")
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        volts = np.array(dss.Circuit.AllBusMagPu())[3:]
        extremes.append(
            (volts.min(), volts.max(), np.array(dss.PDElements.AllPctNorm())[lines].max())
        )
    return np.array(extremes).T


@pytest.mark.parametrize("seed", range(4))
def test_the_demo_opens_with_sellers_buyers_and_an_overvoltage_that_curtailment_cures(seed):
    case = demo_case(seed, days=1).rows(slice(3))
    surplus = case.generation_kwh - case.demand_kwh
    assert (surplus > 0).sum(axis=1).min() >= 10
    assert (surplus < 0).sum(axis=1).min() >= 10
    _, high, _ = opendss(case, case.demand_kwh, case.generation_kwh)
    assert high.max() > case.settings.grid.v_max_pu
    low, high, line = opendss(case, case.demand_kwh, case.generation_kwh - surplus.clip(0) * 0.7)
    assert (low.min() > 0.95, high.max() < 1.05, line.max() < 100) == (True, True, True)


def test_the_demos_first_evening_overloads_a_line_by_less_than_its_homes_can_give_up():
    case = demo_case(days=1).rows(slice(6, 14))  # 17:00 to 21:00
    _, _, line = opendss(case, case.demand_kwh, case.generation_kwh)
    assert line.max() > 100
    least_kwh = case.demand_kwh * (1 - case.column("flexible_share"))
    low, _, line = opendss(case, least_kwh, case.generation_kwh)
    assert low.min() > 0.95 and line.max() < 100


def test_the_demo_lasts_for_hours_at_three_seconds_a_slot():
    case = demo_case()
    assert len(case.members) == 55
    assert len(case.starts) * 3 > 3 * 3600


@pytest.fixture(scope="module")
def rural():
    return read_case(RURAL)


def test_the_rural_case_has_the_papers_parameters_and_trades_at_noon(rural):
    for name, (least, most) in {"alpha": (0.09, 0.1), "beta": (5, 30), "gamma": (0.2, 30)}.items():
        cents = (100 * rural.column(name)).round(9)
        assert least <= cents.min() and cents.max() <= most
    assert set(rural.column("power_factor")) == {0.8}
    assert (np.flatnonzero(rural.generation_kwh.any(axis=0)) + 1).tolist() == [1, 3, 4, 7, 8]
    sells = rural.generation_kwh[12] > rural.demand_kwh[12]
    assert (np.flatnonzero(sells) + 1).tolist() == [1, 7, 8]
    assert rural.column("beta")[sells].max() < rural.column("beta")[~sells].min()


def test_rural_violations_outlast_the_tariff_and_give_way_below_the_cap(rural):
    def broken_at(share_of_tariff):
        offered = share_of_tariff * rural.buy_price / (2 * rural.column("gamma"))
        cut = np.minimum(offered, rural.column("flexible_share") * rural.demand_kwh)
        low, high, line = opendss(rural, rural.demand_kwh - cut, rural.generation_kwh)
        assert high.max() < 1.05
        return (low < 0.95).sum(), (line > 100).sum()

    assert min(broken_at(0)) >= 35
    assert min(broken_at(1)) >= 14
    assert broken_at(1.5) == (0, 0)


def test_the_committed_rural_case_is_what_its_script_makes(rural, tmp_path):
    subprocess.run([sys.executable, RURAL / "make.py", tmp_path], check=True)
    made = read_case(tmp_path)
    assert made.members == rural.members
    for series in ("starts", "demand_kwh", "generation_kwh", "buy_price", "sell_price"):
        assert np.array_equal(getattr(made, series), getattr(rural, series))
