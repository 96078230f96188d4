import asyncio

import numpy as np
import pytest

from commonwatt.bus.broker import embedded_broker
from commonwatt.bus.connection import connect
from commonwatt.bus.remote_grid import RemoteGrid
from commonwatt.bus.setup import Options, Setup
from commonwatt.core.model.members import EvSession, Member
from commonwatt.core.model.plan import Day
from commonwatt.core.planning.days import plan_case
from commonwatt.core.planning.dispatch import Dispatcher
from commonwatt.core.planning.secure import plan_secure_day
from commonwatt.dso.signal import serve_signals
from tests.planning.cases import HOUR, MIDNIGHT, small_case
from tests.secure.street import VOLTS, draw_kw_at, on_street

MOST_EXPORT_KW = -draw_kw_at(1.05)


def sunny(folder, **settings):
    """Two far roofs that together export too much, one harmless roof, and three buyers."""
    members = [Member(f"roof {k}", bus, "a") for k, bus in enumerate(["far", "far", "busbar"])]
    members += [Member(f"shop {k}", "busbar", "b") for k in range(3)]
    demand, generation = [[0, 0, 0, 9, 1.5, 3]] * 2, [[4, 3, 2, 0, 0, 0], [1, 1, 1, 0, 0, 0]]
    return on_street(small_case(members, demand, generation, surplus="curtail"), folder, **settings)


def test_optimal_curtails_to_the_limit_and_pays_the_cost_to_those_who_bore_it(tmp_path):
    case, grid = sunny(tmp_path)
    blind, result = plan_case(case, "all"), plan_case(case, "optimal", grid=grid)
    cut_kwh = 7 - MOST_EXPORT_KW
    assert result.schedule.curtailed_kwh.sum() == pytest.approx(cut_kwh, abs=0.005)
    assert result.figures["opportunity_cost"] == pytest.approx(0.3 * cut_kwh, abs=0.002)
    assert result.grid.v_max_pu.max() <= 1.05 < result.grid_before.v_max_pu.max()
    assert set(result.figures["restricted_kwh"]) <= {"roof 0", "roof 1"}
    np.testing.assert_allclose(
        -result.bills.flexibility, 0.3 * result.schedule.curtailed_kwh.sum(axis=0), atol=1e-8
    )
    np.testing.assert_allclose(result.bills.total, blind.bills.total, atol=1e-8)


@pytest.mark.parametrize("search", ["local", "pso"])
@pytest.mark.parametrize("min_members", [1, 2])
def test_vec_finds_the_cheapest_of_all_partitions_that_hold_the_limit(
    tmp_path, search, min_members
):
    case, grid = sunny(tmp_path, clusters=2, min_members=min_members)
    day, costs = Day.first(case), []
    for labels in (np.array([int(bit) for bit in f"{k:06b}"]) for k in range(32)):
        schedule = Dispatcher(day).plan(labels).schedule
        large = np.unique(labels, return_counts=True)[1].min() >= min_members
        if large and (-schedule.draw_kwh[:, :2].sum(axis=1) <= MOST_EXPORT_KW).all():
            costs.append(schedule.retail_cost(case).sum())
    plan = plan_secure_day(day, grid, "vec", search=search)
    assert plan.schedule.retail_cost(case).sum() == pytest.approx(min(costs))
    assert plan.figures["uncured"] == [] and plan.compensation.sum() > 0
    assert np.bincount(plan.schedule.cluster[0]).min() >= min_members


@pytest.mark.parametrize("sharing", ["vec", "optimal"])
def test_a_day_inside_the_limits_is_left_as_one_market(tmp_path, sharing):
    case, grid = sunny(tmp_path, v_max_pu=1.1)
    result = plan_case(case, sharing, grid=grid)
    np.testing.assert_array_equal(
        result.schedule.draw_kwh, plan_case(case, "all").schedule.draw_kwh
    )
    assert result.figures["opportunity_cost"] == 0 and not result.schedule.cluster.any()


@pytest.mark.parametrize(
    ("limits", "most_kw"),
    [
        ({"v_min_pu": 0.9}, draw_kw_at(0.9)),
        ({"v_min_pu": 0.5, "line_max_percent": 50}, (VOLTS - 25) * 50 / 1000),
    ],
)
def test_optimal_spreads_charging_that_would_collapse_the_voltage(tmp_path, limits, most_kw):
    names = ["car 1", "car 2", "car 3"]
    stays = [EvSession(name, MIDNIGHT, MIDNIGHT + 4 * HOUR, 40, 0, 10, 11, 1.0) for name in names]
    members, prices = [Member(name, "far", "a") for name in names], np.array([0.1, 0.2, 0.3, 0.4])
    case, grid = on_street(
        small_case(members, np.zeros((4, 3)), buy=prices, sessions=stays), tmp_path, **limits
    )
    result = plan_case(case, "optimal", grid=grid)
    assert not result.grid_before.converged[0] and result.figures["uncured"] == []
    expected = np.diff(np.minimum(most_kw * np.arange(5), 30))
    np.testing.assert_allclose(result.schedule.draw_kwh.sum(axis=1), expected, atol=0.05)
    np.testing.assert_allclose(result.schedule.ev_charge_kwh.sum(axis=0), 10)


@pytest.mark.parametrize("sharing", ["vec", "optimal"])
def test_a_day_that_cannot_be_cured_says_where_when_and_by_how_much(tmp_path, sharing):
    members = [Member("forge", "far", "c"), Member("home", "far", "a")]
    case, grid = on_street(small_case(members, [[1, 1], [draw_kw_at(0.92), 1]]), tmp_path)
    plan = plan_secure_day(Day.first(case), grid, sharing)
    assert plan.figures["uncured"] == [
        {"time": "2025-06-16T01:00:00Z", "kind": "undervoltage", "where": "bus far phase c"}
        | {"value": 0.92, "limit": 0.95, "by": 0.03}
    ]
    assert "bus far phase c, 0.92 pu against 0.95 pu" in plan.warnings[0]
    assert not plan.compensation.any()


def test_the_least_bad_plan_uses_what_storage_there_is(tmp_path):
    forge = Member("forge", "far", "c", battery_kwh=5, battery_kw=1, battery_efficiency=0.9)
    case, grid = on_street(small_case([forge], [[0], [0], [draw_kw_at(0.92) + 1]]), tmp_path)
    (left,) = plan_secure_day(Day.first(case), grid, "optimal").figures["uncured"]
    assert left["value"] == pytest.approx(0.92, abs=1e-4)


def test_optimal_holds_unbalance_by_curtailing_one_phase(tmp_path):
    case, grid = sunny(tmp_path, v_max_pu=1.2, unbalance_max_percent=1.0)
    result = plan_case(case, "optimal", grid=grid)
    # One phase up by x has x/3 of negative sequence, on 1 + x/3 of positive sequence.
    exported = -result.schedule.draw_kwh[0, :2].sum()
    assert exported == pytest.approx(-draw_kw_at(1 + 0.03 / 0.99), rel=0.02)
    assert result.grid.unbalance_percent.max() <= 1.0


def test_fairness_spreads_restrictions_over_days_at_no_cost_between_equals(tmp_path):
    members = [Member(name, "far", "a") for name in ("one", "two")]
    generation = np.zeros((96, 2))
    generation[12::24] = 3.5

    def restricted(fairness):
        case = small_case(members, 0 * generation, generation, sell=0.1)
        case, grid = on_street(case, tmp_path, fairness=fairness)
        figures = plan_case(case, "optimal", grid=grid).figures
        return [figures["restricted_kwh"].get(name, 0) for name in ("one", "two")]

    unfair, fair = restricted(0), restricted(1)
    assert min(unfair) == 0 and fair == pytest.approx([sum(unfair) / 2] * 2, rel=0.01)


@pytest.mark.parametrize("sharing", ["vec", "optimal"])
async def test_asking_the_dso_over_the_bus_gives_the_same_plan(tmp_path, sharing):
    case, grid = sunny(tmp_path)
    with embedded_broker() as broker:
        async with (
            connect(broker.endpoint, "dso") as dso,
            connect(broker.endpoint, "clustering") as bus,
        ):
            await serve_signals(dso, Setup(case, broker.endpoint, Options(), grid))
            await dso.flush()
            remote, kw = RemoteGrid(bus), np.array([[99.0] * 6, [0.0] * 6, [4.0] * 6])
            plan = await asyncio.to_thread(plan_secure_day, Day.first(case), remote, sharing)
            signal = await asyncio.to_thread(remote.flow, kw, 0 * kw)
    expected = plan_secure_day(Day.first(case), grid, sharing)
    np.testing.assert_array_equal(plan.schedule.draw_kwh, expected.schedule.draw_kwh)
    assert signal.violated.tolist() == [True, False, True]
    assert [signal.worst(0), signal.worst(2)] == [grid.flow(kw, 0 * kw).worst(t) for t in (0, 2)]


def test_no_one_is_restricted_for_a_limit_that_they_cannot_affect(tmp_path):
    members = [Member("roof", "busbar", "a"), Member("shed", "far", "a")]
    case = small_case(members, [[0, 0]], [[5, 0]], sell=0.1)
    case, grid = on_street(case, tmp_path, source_pu=1.06)
    plan = plan_secure_day(Day.first(case), grid, "optimal")
    assert plan.figures["uncured"][0]["value"] == 1.06 and not plan.schedule.curtailed_kwh.any()
