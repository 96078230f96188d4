from dataclasses import replace

import numpy as np
import pytest

from commonwatt.core.model.case import Tariff
from commonwatt.core.model.members import Member
from commonwatt.core.model.plan import Day
from commonwatt.core.planning.days import plan_day
from commonwatt.core.planning.dispatch import Dispatcher
from commonwatt.core.planning.limited import LimitedDispatch
from commonwatt.core.planning.prices import day_bills
from commonwatt.files.cases import read_case
from tests.planning.cases import assert_physical, paid, random_case, small_case
from tests.planning.reference import pair_by_pair_cost

BATTERY = Member("store", battery_kwh=4, battery_kw=2, battery_efficiency=0.8)


@pytest.mark.parametrize("seed", (1, 2, 3, 5))
@pytest.mark.parametrize("prices", ["ordinary", "retailers", "feed-in", "negative"])
def test_the_reduced_form_has_the_optimum_of_the_pair_by_pair_form(prices, seed):
    case = random_case(seed, prices)
    schedule = plan_day(Day.first(case)).schedule
    assert_physical(case, schedule)
    best = pair_by_pair_cost(case, one_way=prices != "ordinary")
    assert paid(case, schedule) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("prices", ["ordinary", "retailers", "feed-in", "negative"])
def test_any_grouping_gets_a_physical_schedule_that_costs_no_more_than_was_quoted(prices):
    for seed in range(10, 15):
        case = random_case(seed, prices, members=6)
        dispatcher = Dispatcher(Day.first(case))
        schedule = dispatcher.plan(np.array([0, 1, 0, 1, 1, 2])).schedule
        assert_physical(case, schedule)
        quoted = sum(dispatcher.costs([(0, 2), (1, 3, 4), (5,)]))
        assert paid(case, schedule) <= quoted + 1e-4
        if prices == "ordinary":
            assert paid(case, schedule) == pytest.approx(quoted, abs=1e-4)


@pytest.mark.parametrize("prices", ["retailers", "feed-in", "negative"])
def test_the_closed_form_for_clusters_without_stores_is_the_optimum(prices):
    case = random_case(1, prices, members=5)
    members = tuple(replace(m, battery_kwh=0, fuel_cost=0) for m in case.members)
    case = replace(case, members=members, ev_sessions=())
    best = pair_by_pair_cost(case, one_way=True)
    assert Dispatcher(Day.first(case)).cost(range(5)) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("prices", ["ordinary", "negative"])
def test_the_sampled_start_of_large_pools_ends_on_a_sound_optimum(monkeypatch, prices):
    case = random_case(1, prices)
    by_simplex = paid(case, plan_day(Day.first(case)).schedule)
    monkeypatch.setattr("commonwatt.core.planning.program.LARGE_VARIABLES", 0)
    schedule = plan_day(Day.first(case)).schedule
    assert_physical(case, schedule)
    assert paid(case, schedule) == pytest.approx(by_simplex, abs=1e-5)


def test_warm_costs_of_real_clusters_match_the_pair_by_pair_form(shared):
    case = read_case(shared / "cases" / "london-25-ev").period(days=1)
    dispatcher = Dispatcher(Day.first(case))
    for cluster in [(1, 4, 7, 25), (0, 4, 19, 25), (2, 3, 9, 24), (14, 22, 26, 29)]:
        best = pair_by_pair_cost(case.only(list(cluster)))
        assert dispatcher.cost(cluster) == pytest.approx(best, abs=1e-4)


def test_a_schedule_does_not_depend_on_what_was_solved_before(shared):
    day = Day.first(read_case(shared / "cases" / "london-25-ev").period(days=1))
    used, labels = Dispatcher(day), np.arange(30) % 3
    used.costs([(0, 3, 6, 27), (4, 22, 25, 28)])
    used.plan(np.arange(30) % 2)
    again = Dispatcher(day).plan(labels)
    np.testing.assert_array_equal(used.plan(labels).schedule.draw_kwh, again.schedule.draw_kwh)


def test_a_cheap_retailers_energy_is_not_passed_on():
    members = [replace(BATTERY, retailer="cheap"), Member("home")]
    case = small_case(members, [[0, 1]])
    case = replace(case, tariffs=case.tariffs | {"cheap": Tariff(np.array([0.1]), np.zeros(1))})
    schedule = plan_day(Day.first(case)).schedule
    assert schedule.grid_buy_kwh.tolist() == [[0, 1]]


def test_at_negative_prices_stores_fill_up_and_nothing_is_burnt():
    case = small_case([BATTERY, "home"], np.ones((3, 2)), [0, 2], -0.1, -0.2, loss_factor=0.9)
    schedule = plan_day(Day.first(case)).schedule
    assert_physical(case, schedule)
    assert schedule.charge_kwh.sum() == pytest.approx(4 / 0.8)
    assert schedule.peer_buy_kwh.sum() == 0
    assert schedule.curtailed_kwh[:, 1].tolist() == [2, 2, 2]


def test_a_generator_runs_only_where_its_fuel_is_cheaper_than_the_retailer():
    case = small_case([Member("chp", fuel_cost=0.2), "home"], [[0, 3], [0, 3]], [5, 0], [0.1, 0.3])
    plan = plan_day(Day.first(case))
    assert plan.schedule.curtailed_kwh[:, 0] == pytest.approx([5, 2])
    assert plan.charges["fuel"] == pytest.approx([0.6, 0])
    assert day_bills(case, plan).total == pytest.approx([0, 0.3 + 0.6], abs=1e-4)


def test_like_members_share_sales_and_curtailment_in_proportion():
    case = small_case(["a", "b", "c"], [[0, 0, 2]], [1, 3, 0], surplus="curtail")
    schedule = plan_day(Day.first(case)).schedule
    assert schedule.peer_sell_kwh[0] == pytest.approx([0.5, 1.5, 0])
    assert schedule.curtailed_kwh[0] == pytest.approx([0.5, 1.5, 0])


def test_a_limit_moves_charging_to_a_dearer_slot_and_can_be_lifted():
    case = small_case([BATTERY], [[0], [0], [1.28]], buy=[0.1, 0.15, 0.5])
    limited = LimitedDispatch(Day.first(case))
    numbers = limited.add_limits(0, np.ones((1, 1)), np.array([0.5]), 10)
    assert limited.solve().schedule.charge_kwh[:, 0] == pytest.approx([0.5, 1.5, 0])
    limited.move_limits(numbers, np.inf)
    assert limited.solve().schedule.charge_kwh[:, 0] == pytest.approx([2, 0, 0])


def test_a_limit_that_cannot_be_met_shows_as_slack():
    limited = LimitedDispatch(Day.first(small_case(["home"], [[3]], 1)))
    limited.add_limits(0, np.ones((1, 1)), np.array([0.5]), 10)
    limited.solve()
    assert limited.slack == pytest.approx([1.5])


def test_a_weight_on_curtailment_spares_its_member():
    case = small_case(["a", "b"], [[0, 0]], 2, sell=0.1)
    limited = LimitedDispatch(Day.first(case), np.array([0.01, 0]))
    limited.add_limits(0, -np.ones((1, 2)), np.array([3.0]), 10)
    assert limited.solve().schedule.curtailed_kwh[0] == pytest.approx([0, 1])
