"""Small made-up cases, and what must hold of any schedule."""

from dataclasses import replace

import numpy as np

from commonwatt.core.model.case import Case, Tariff
from commonwatt.core.model.members import EvSession, Member
from commonwatt.core.model.settings import ClusteringSettings, MarketSettings, Settings

MIDNIGHT = 1_750_032_000
"""16 June 2025, in UTC."""
HOUR = 3600


def small_case(members, demand, generation=0, buy=0.3, sell=0.0, *, sessions=(), **market):
    """Hourly slots from midnight. `demand` is (T, N); the other series are broadcast."""
    demand = np.array(demand, dtype=float)
    slots = np.zeros(len(demand))
    return Case(
        Settings(slot_minutes=60, market=MarketSettings(**market)),
        tuple(Member(m) if isinstance(m, str) else m for m in members),
        MIDNIGHT + HOUR * np.arange(len(demand)),
        demand,
        np.zeros_like(demand) + generation,
        {"": Tariff(slots + buy, slots + sell)},
        tuple(sessions),
    )


def with_clusters(case, clusters, min_members=1):
    wanted = ClusteringSettings(clusters=clusters, min_members=min_members)
    return replace(case, settings=case.settings.model_copy(update={"clustering": wanted}))


def random_case(seed, prices, members=4, slots=6):
    """`prices` is `ordinary`, `retailers`, `feed-in` (above the tariff) or `negative`."""
    random = np.random.default_rng(seed)
    people = [
        Member(
            f"m{n}",
            battery_kwh=float(random.choice([0, 3])),
            battery_kw=1.5,
            battery_efficiency=float(random.choice([0.9, 1.0])),
            battery_start_share=float(random.choice([0, 0.5])),
            fuel_cost=float(random.choice([0, 0, 0, 0.2])),
            retailer="b" if prices != "ordinary" and n % 2 and seed % 3 else "",
        )
        for n in range(members)
    ]
    stays = ((-2, 3), (3, slots + 4))
    sessions = [
        EvSession("m0", MIDNIGHT + a * HOUR, MIDNIGHT + d * HOUR, 10, 4, 7, 2, 0.95, seed % 2 == 0)
        for a, d in stays
    ]
    case = small_case(
        people,
        random.uniform(0, 2, (slots, members)),
        random.uniform(-2, 4, (slots, members)).clip(0),
        sessions=sessions,
        loss_factor=float(random.choice([0.9, 1.0])),
        surplus=str(random.choice(["export", "curtail"])),
    )
    tariffs = {}
    for name in ("", "b"):
        buy = random.uniform(-0.2 if prices == "negative" else 0.1, 0.4, slots)
        tariffs[name] = Tariff(buy, buy - random.uniform(-0.1 * (prices == "feed-in"), 0.15, slots))
    return replace(case, tariffs=tariffs)


def paid(case, schedule):
    """To retailers and for fuel."""
    burnt = (schedule.generation_kwh - schedule.curtailed_kwh) * case.column("fuel_cost")
    return schedule.retail_cost(case).sum() + burnt.sum()


def assert_physical(case, s):
    used = s.demand_kwh + s.charge_kwh + s.ev_charge_kwh
    made = s.generation_kwh - s.curtailed_kwh + s.discharge_kwh + s.ev_discharge_kwh
    np.testing.assert_allclose(s.draw_kwh, used - made, atol=1e-6)
    assert (s.curtailed_kwh <= s.generation_kwh + 1e-6).all()
    for cluster in np.unique(s.cluster):
        gap = (s.peer_buy_kwh - case.settings.market.loss_factor * s.peer_sell_kwh).copy()
        np.testing.assert_allclose((gap * (s.cluster == cluster)).sum(axis=1), 0, atol=1e-6)
    for inward, outward in [
        (s.peer_buy_kwh + s.grid_buy_kwh, s.peer_sell_kwh + s.grid_sell_kwh),
        (s.charge_kwh, s.discharge_kwh),
        (s.ev_charge_kwh, s.ev_discharge_kwh),
    ]:
        assert np.minimum(inward, outward).max() < 1e-6
    efficiency, size = case.column("battery_efficiency"), case.column("battery_kwh")
    start = size * case.column("battery_start_share")
    level = start + np.cumsum(s.charge_kwh * efficiency - s.discharge_kwh / efficiency, axis=0)
    assert (level > -1e-6).all() and (level < size + 1e-6).all()
    assert (level[-1] > start - 1e-6).all()
