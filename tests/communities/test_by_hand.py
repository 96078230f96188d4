"""Small cases whose costs and prices are worked out in the comments."""

import numpy as np
import pytest
from pytest import approx

from commonwatt.core.model.members import EvSession
from commonwatt.core.planning.communities import plan_communities_day
from commonwatt.core.planning.communities.rounds import plan_uncoordinated
from commonwatt.core.planning.prices import day_bills
from tests.communities.made import HALF, MIDNIGHT, day_of, inside

FLAT = {"": (0.30, 0.10)}
TWO = {"cheap": (0.20, 0.05), "dear": (0.30, 0.10)}


def planned(day):
    plan = plan_communities_day(day)
    return plan, day_bills(day.case, plan)


def near(*values):
    return approx(np.array(values), abs=1e-4)


def test_scarce_energy_costs_the_buy_price_and_ample_energy_the_feed_in():
    plan, bills = planned(day_of([inside("roof"), inside("flat")], FLAT, [[-4, 10], [-10, 4]]))
    assert plan.price[:, 0] == near(0.30, 0.10)
    # roof: 4 x 0.30 + 10 x 0.10 earned; flat: 10 x 0.30 + 4 x 0.10 paid.
    assert bills.total == near(-2.2, 3.4)


def test_the_dearest_retailers_customer_is_served_first_and_the_last_one_sets_the_price():
    members = [inside("roof", "cheap"), inside("shop", "dear"), inside("flat", "cheap")]
    plan, bills = planned(day_of(members, TWO, [[-8, 5, 6]]))
    assert plan.schedule.peer_buy_kwh[0] == near(0, 5, 3)
    assert plan.price[0, 0] == approx(0.20, abs=1e-4)
    assert bills.total == near(-1.6, 1.0, 1.2)


def test_no_one_resells_a_cheap_retailers_energy():
    members = [inside("store", "cheap", battery_kwh=5, battery_kw=5), inside("shop", "dear")]
    plan, bills = planned(day_of(members, TWO, [[1, 10]]))
    assert not plan.schedule.peer_buy_kwh.any()
    assert bills.total == near(0.2, 3.0)


def test_a_battery_may_carry_cheap_energy_to_a_peer_in_a_later_slot():
    store = inside("store", "cheap", battery_kwh=9, battery_kw=10, battery_efficiency=0.9)
    plan, bills = planned(day_of([store, inside("shop", "dear")], TWO, [[0, 0], [0, 20]]))
    # 10 kWh bought at 0.20 come back as 8.1 kWh, which replace energy at 0.30.
    assert plan.schedule.peer_sell_kwh[1, 0] == approx(8.1)
    assert bills.total == near(2.0 - 8.1 * 0.3, 6.0)


def test_a_battery_that_covers_the_demand_sets_the_price_with_its_losses():
    store = inside("store", battery_kwh=50, battery_kw=50, battery_efficiency=0.9)
    tariff = {"": (np.array([0.10, 0.40]), 0.0)}
    plan, bills = planned(day_of([store, inside("shop")], tariff, [[0, 0], [0, 8.1]]))
    assert plan.price[1, 0] == approx(0.10 / 0.81, abs=1e-4)
    assert bills.total == near(0, 1.0)


def test_a_generator_runs_only_for_those_who_would_pay_more_than_its_fuel():
    members = [inside("engine", "dear", fuel_cost=0.25), inside("a", "dear"), inside("b", "cheap")]
    plan, bills = planned(day_of(members, TWO, [[-10, 4, 4]]))
    assert plan.schedule.curtailed_kwh[0, 0] == approx(6)
    assert plan.price[0, 0] == approx(0.25, abs=1e-4)
    assert plan.charges["fuel"] == near(1.0, 0, 0)
    assert bills.total == near(0, 1.0, 0.8)


def test_communities_and_outsiders_do_not_trade_with_each_other():
    names = ("A", "B", "", "")
    members = [inside(f"m{k}", community=name) for k, name in enumerate(names)]
    plan, bills = planned(day_of(members, FLAT, [[-5, 5, -5, 5]]))
    assert bills.total == near(-0.5, 1.5, -0.5, 1.5)
    assert len(set(plan.schedule.cluster[0])) == 4


def test_the_buyer_pays_for_what_is_lost_on_the_way():
    day = day_of([inside("roof"), inside("flat")], FLAT, [[-10, 20]], loss_factor=0.9)
    plan, bills = planned(day)
    assert plan.price[0, 0] == approx(0.27, abs=1e-4)
    assert bills.total == near(-2.7, 6.0)


def test_surplus_without_feed_in_is_free_and_cut_pro_rata():
    members = [inside("big"), inside("small"), inside("flat")]
    plan, bills = planned(day_of(members, FLAT, [[-9, -3, 4]], surplus="curtail"))
    assert plan.schedule.curtailed_kwh[0] == near(6, 2, 0)
    assert bills.total == near(0, 0, 0)


def test_a_negative_price_does_not_make_a_full_battery_burn_energy():
    store = inside("store", battery_kwh=5, battery_kw=5, battery_start_share=1)
    plan, bills = planned(day_of([store, inside("roof")], {"": (-0.1, -0.2)}, [[2, -3]]))
    assert not plan.schedule.charge_kwh.any()
    assert plan.schedule.curtailed_kwh[0] == near(0, 3)
    assert bills.total == near(-0.2, 0)


def test_an_ev_charges_from_a_peers_surplus():
    stay = EvSession("car", MIDNIGHT, MIDNIGHT + 7200, 40, 10, 15, 7, efficiency=1.0)
    day = day_of([inside("car"), inside("roof")], FLAT, [[0, 0], [0, -8]], stays=[stay])
    plan, bills = planned(day)
    assert plan.schedule.ev_charge_kwh[:, 0] == near(0, 5)
    assert bills.total == near(0.5, -0.8)


@pytest.mark.parametrize("kvarh", [8, -8])
def test_reactive_energy_past_the_free_band_is_penalised_either_way(kvarh):
    _, bills = planned(day_of([inside("mill")], FLAT, [[10]], [[kvarh]], reactive=HALF))
    assert bills.charges["penalty"] == near(15.0)


def test_scarce_reactive_energy_trades_at_the_penalty():
    members = [inside("mill"), inside("bank", capacitor_kvar=3)]
    plan, bills = planned(day_of(members, FLAT, [[10, 10]], [[8, 1]], reactive=HALF))
    # The mill is 3 kvarh over. The bank must cover its own 1 kvarh before it may sell the other 2.
    assert plan.schedule.reactive_kvarh[0] == near(8, -2)
    assert plan.reactive_price[0] == near(5, 5)
    assert bills.charges["reactive"] == near(10, -10)
    assert bills.charges["penalty"] == near(5, 0)


def test_ample_reactive_energy_is_free_and_no_more_is_made_than_needed():
    members = [inside("mill"), inside("inverter", generator_kvar=20)]
    plan, bills = planned(day_of(members, FLAT, [[10, 0]], [[8, 0]], reactive=HALF))
    assert plan.schedule.reactive_kvarh[0] == near(8, -3)
    assert bills.total == near(3.0, 0)


def test_no_one_resells_its_free_band():
    members = [inside("mill"), inside("clean", capacitor_kvar=2)]
    _, bills = planned(day_of(members, FLAT, [[10, 100]], [[8, 2]], reactive=HALF))
    assert bills.charges["penalty"] == near(15, 0)


def test_a_member_with_too_much_capacitance_pays_a_peer_to_take_it():
    members = [inside("cable"), inside("mill")]
    plan, bills = planned(day_of(members, FLAT, [[10, 10]], [[-9, 1]], reactive=HALF))
    assert plan.reactive_price[0] == near(-5, -5)
    assert bills.charges["reactive"] == near(5, -5)
    assert bills.charges["penalty"] == near(15, 0)


def test_reactive_energy_is_traded_only_under_one_transformer():
    members = [inside("mill"), inside("bank", capacitor_kvar=9)]
    day = day_of(members, FLAT, [[10, 0]], [[8, 0]], reactive=HALF)
    assert plan_uncoordinated(day, np.array([0, 0])).charges["penalty"] == near(0, 0)
    assert plan_uncoordinated(day, np.array([0, 1])).charges["penalty"] == near(15, 0)


def test_reactive_trading_can_be_turned_off():
    members = [inside("mill"), inside("bank", capacitor_kvar=9)]
    day = day_of(members, FLAT, [[10, 0]], [[8, 0]], reactive=HALF | {"trading": False})
    assert planned(day)[1].charges["penalty"] == near(15, 0)
