import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from commonwatt.core.grid.flexibility import Needs, least_flexibility
from commonwatt.core.market.auction import Auction, price_range


def hold(weight, need, bids_at, tariff=0.2):
    auction = Auction(np.array(weight, float), np.array(need, float), *price_range(tariff, 0.2))
    while not auction.closed:
        auction.take(np.array(bids_at(auction.price), float))
    return auction


def test_the_price_climbs_until_the_bids_cover_the_need():
    auction = hold([[1, 1]], [2.45], lambda price: [price / 0.2, price / 0.2])
    assert auction.prices == pytest.approx([0.2, 0.22, 0.24, 0.26])
    assert auction.awards_kwh.sum() == pytest.approx(2.45)


def test_the_best_placed_are_taken_first_and_the_harmful_never():
    auction = hold([[0.5, 1, -0.3]], [1.5], lambda price: [5, 1, 5])
    assert auction.awards_kwh == pytest.approx([1, 1, 0])


def test_relief_of_one_limit_does_not_break_another():
    auction = hold([[1, 0.5], [-1, 0]], [1, -0.4], lambda price: [5, 5])
    assert auction.awards_kwh == pytest.approx([0.4, 1.2])


def test_what_the_cap_does_not_buy_is_a_shortfall():
    auction = hold([[1]], [3], lambda price: [1])
    assert (auction.price, auction.shortfall_kwh) == pytest.approx((0.3, 2))


@pytest.mark.parametrize("tariff", [0, -0.1])
def test_a_tariff_at_or_below_zero_has_a_floor(tariff):
    assert price_range(tariff, 0.2) == pytest.approx((0.02, 0.03))


@given(st.integers(0, 10_000), st.floats(-0.2, 0.5))
def test_prices_rise_within_the_cap_and_awards_stay_within_bids(seed, tariff):
    random = np.random.default_rng(seed)
    weight, need = random.uniform(-0.3, 1, (3, 6)), random.uniform(-1, 4, 3)
    slope = random.uniform(0, 8, 6)
    auction = hold(weight, need, lambda price: slope * price, tariff)
    assert auction.prices == sorted(auction.prices)
    assert tariff <= auction.price <= 1.5 * max(tariff, 0.02) + 1e-12
    assert ((auction.awards_kwh >= 0) & (auction.awards_kwh <= slope * auction.price)).all()
    assert (weight @ auction.awards_kwh + auction.shortfall_kwh >= need - 1e-5).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_dso_asks_for_the_least_that_a_linear_programme_finds(seed):
    random = np.random.default_rng(seed)
    weight, need = random.uniform(0.05, 1, (3, 20)), random.uniform(1, 2, 3)
    headroom = random.uniform(0, 0.6, (2, 20))
    (request,) = least_flexibility(
        Needs(weight, need, np.zeros(3, int)), headroom, np.zeros(20, int)
    )
    least = linprog(np.ones(20), -weight, -need, bounds=[(0, most) for most in headroom[0]]).fun
    assert request.least_kwh == pytest.approx(least, rel=0.02)
    assert request.need_kwh == pytest.approx(need)


def test_feeders_split_a_shared_limit_and_an_idle_feeder_is_not_asked():
    needs = Needs(-np.array([[1.0, 1, 0]]), np.array([3.0]), np.array([-1]))
    requests = least_flexibility(needs, np.array([[0, 0, 0], [1, 5, 5.0]]), np.arange(3))
    assert [(r.feeder, r.more[0]) for r in requests] == [(0, -1), (1, -1)]
    assert [r.need_kwh[0] for r in requests] == pytest.approx([1, 2], abs=0.02)
