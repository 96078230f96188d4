"""One slot's reactive books, in whole millionths."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from commonwatt.core.market.reactive import charges_alone, compensate_alone, settle_reactive
from commonwatt.core.model.money import MICRO, to_micro
from commonwatt.core.model.settings import ReactiveSettings
from commonwatt.core.planning.communities import plan_communities_day
from tests.communities.made import HALF, day_of, inside

SETTINGS = ReactiveSettings(**HALF)
AMOUNT = st.integers(-(10**11), 10**11)


def settled(group, kwh, kvarh, price):
    prices = np.full(len(group), float(price))
    books = settle_reactive(SETTINGS, np.array(group), to_micro(kwh), to_micro(kvarh), prices)
    return [(column / MICRO).tolist() for column in books]


def test_scarce_supply_goes_to_those_past_their_band_pro_rata():
    traded, payment, penalty = settled([0, 0, 0, 0], [10, 10, 10, 10], [8, 6, 4, -2], 5)
    assert traded == [1.5, 0.5, 0, -2]
    assert payment == [7.5, 2.5, 0, -10]
    assert penalty == [7.5, 2.5, 0, 0]


def test_no_one_pays_the_planned_price_for_energy_that_it_did_not_need():
    assert settled([0, 0], [10, 0], [6, -4], 5) == [[4, -4], [0, 0], [0, 0]]


def test_users_outside_any_community_only_pay_the_penalty():
    assert settled([-1, -1], [10, 0], [6, -4], 5) == [[0, 0], [0, 0], [5, 20]]


@given(st.lists(st.tuples(st.integers(-1, 2), AMOUNT, AMOUNT), min_size=1), st.floats(-6, 6))
def test_the_books_sum_exactly_and_no_one_does_worse_than_alone(rows, price):
    group, kwh, kvarh = np.array(rows).T
    prices = np.full(len(rows), price)
    books = settle_reactive(SETTINGS, group, kwh, kvarh, prices)
    alone = settle_reactive(SETTINGS, np.full(len(rows), -1), kwh, kvarh, prices)
    for number in range(3):
        assert books.traded[group == number].sum() == books.payment[group == number].sum() == 0
    assert (np.abs(kvarh - books.traded) + np.abs(books.traded) == np.abs(kvarh)).all()
    assert (books.payment + books.penalty <= alone.penalty + 1).all()


def test_alone_a_member_uses_its_own_equipment_as_far_as_it_reaches():
    members = [inside("enough", capacitor_kvar=9), inside("short", capacitor_kvar=1)]
    day = day_of(members, {"": (0.3, 0.1)}, [[10, 10]], [[8, 8]], reactive=HALF)
    schedule = compensate_alone(day.case, plan_communities_day(day).schedule)
    np.testing.assert_allclose(schedule.reactive_kvarh, [[5, 7]])
    np.testing.assert_allclose(charges_alone(day.case, schedule)["penalty"], [0, 10], atol=1e-9)
