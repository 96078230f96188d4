"""The rounds between the communities and the DSO."""

from dataclasses import replace

import numpy as np
import pytest

from commonwatt.core.planning.communities import plan_communities_day
from commonwatt.core.planning.communities.community import plan_community
from commonwatt.core.planning.communities.rounds import MOST_ROUNDS, Rounds
from commonwatt.core.planning.prices import day_bills
from commonwatt.files.cases import read_case, write_case
from commonwatt.files.grids import load_grid
from tests.communities.central import central_solve
from tests.communities.judge import judge_plan
from tests.communities.made import congested_day, day_of, inside, two_feeders
from tests.support import audit, commonwatt


@pytest.fixture(scope="module")
def congested(tmp_path_factory):
    day, grid = congested_day(tmp_path_factory.mktemp("congested"))
    return day, grid, plan_communities_day(day), plan_communities_day(day, grid)


def test_coordination_removes_voltage_and_current_violations(congested):
    day, grid, blind, plan = congested
    assert all(judge_plan(day.case, blind).broken(grid.settings))
    assert judge_plan(day.case, plan).broken(grid.settings) == (0, 0)
    assert plan.figures["violations"][0] > 0
    assert len(plan.figures["violations"]) == plan.figures["iterations"] > 1
    assert not plan.warnings


def test_the_limits_cost_little_more_than_in_one_central_solve(congested):
    day, grid, blind, plan = congested
    central, unlimited = central_solve(day, grid), day_bills(day.case, blind).total.sum()
    assert central.excess < 1e-4
    extra = plan.figures["opportunity_cost"]
    assert central.bound - unlimited <= extra <= 1.03 * (central.cost - unlimited)


def test_the_dso_makes_good_what_the_limits_cost_each_community(congested):
    day, _, blind, plan = congested
    before, after = (day_bills(day.case, one).total for one in (blind, plan))
    assert plan.figures["opportunity_cost"] > 1
    for cluster in set(plan.schedule.cluster[0]):
        own = plan.schedule.cluster[0] == cluster
        assert after[own].sum() == pytest.approx(before[own].sum(), abs=0.01)


def test_the_dso_sees_one_power_for_the_members_on_a_bus(congested):
    day, grid, blind, _ = congested
    rounds = Rounds(day, grid.transformer_of)
    north = rounds.offers([plan_community(one) for one in rounds.communities])[0]
    assert [day.case.members[point].bus for point in north.points] == ["a3", "b3"]
    assert north.draw_kw[:, 0] == pytest.approx(blind.schedule.draw_kwh[:, [0, 5]].sum(axis=1))


@pytest.mark.parametrize(
    "network",
    [
        {"loop": True},
        *(pytest.param(n, marks=pytest.mark.slow) for n in ({"oltc": False}, {"transformers": 2})),
    ],
)
def test_other_networks_are_kept_in_limits_too(tmp_path, network):
    day, grid = congested_day(tmp_path, **network)
    day = replace(day, case=replace(day.case, demand_kwh=0.8 * day.case.demand_kwh))
    plan = plan_communities_day(day, grid)
    assert plan.figures["violations"][0] > 0
    assert judge_plan(day.case, plan).broken(grid.settings) == (0, 0)
    assert len(plan.figures["taps"]) == network.get("transformers", 0)


def test_a_violation_that_no_one_can_cure_is_named_and_the_rest_are_cured(tmp_path):
    members = [inside("town", bus="a1"), inside("park", bus="b1")]
    net_kwh = [[10_000, 0], [500, -11_000]]
    day = day_of(members, {"": (0.3, 0.1)}, net_kwh, grid=two_feeders(tmp_path))
    plan = plan_communities_day(day, load_grid(day.case))
    (left,) = plan.figures["uncured"]
    assert (left["time"], left["kind"]) == ("2024-01-01T00:00:00Z", "line")
    assert "line a1" in plan.warnings[0]
    assert plan.figures["iterations"] < MOST_ROUNDS
    assert 97 < judge_plan(day.case, plan).line_percent[1] <= 100


def with_communities(shared, name, folder):
    case = read_case(shared / "cases" / name)
    names = np.resize(["Müller & Söhne", "007", "a/b", ""], len(case.members)).tolist()
    members = tuple(replace(m, community=n) for m, n in zip(case.members, names, strict=True))
    write_case(replace(case, members=members).period(days=1), folder)
    return folder


@pytest.mark.parametrize(
    "name", ["london-55-summer", pytest.param("london-55-future", marks=pytest.mark.slow)]
)
def test_an_unbalanced_feeder_passes_the_audit(shared, tmp_path, name):
    case = with_communities(shared, name, tmp_path / "case")
    commonwatt("plan", case, "--sharing", "communities", "--out", tmp_path / "out")
    found = audit(shared, case, tmp_path / "out")
    assert found["faults"] == []
    assert found["overvoltage_slots"] == found["undervoltage_slots"] == 0
    assert found["shared_kwh"] > 0
