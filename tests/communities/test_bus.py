"""The rounds across a real broker."""

import numpy as np
import pytest
from prometheus_client import REGISTRY

from commonwatt.bus.broker import embedded_broker
from commonwatt.bus.connection import connect
from commonwatt.bus.messages.communities import BusPower, Reviewed, ReviewWanted
from commonwatt.bus.remote_communities import plan_communities_remote
from commonwatt.bus.setup import Options, Setup
from commonwatt.core.model.errors import BusError
from commonwatt.core.planning.communities import plan_communities_day
from commonwatt.dso.coordination import serve_coordination
from commonwatt.planner.communities import serve_communities
from tests.communities.made import congested_day
from tests.communities.test_optimum import random_day


@pytest.fixture(scope="module")
def endpoint():
    with embedded_broker() as broker:
        yield broker.endpoint


def planned_by_workers():
    labels = {"stage": "community_plan"}
    return REGISTRY.get_sample_value("commonwatt_stage_seconds_count", labels) or 0


async def test_workers_and_the_dso_reach_the_plan_of_one_process(endpoint, tmp_path):
    day, grid = congested_day(tmp_path)
    before = planned_by_workers()
    async with (
        connect(endpoint, "dso") as dso,
        connect(endpoint, "planner") as worker,
        connect(endpoint, "clustering") as bus,
    ):
        await serve_coordination(dso, Setup(day.case, endpoint, Options(), grid))
        await serve_communities(worker)
        await dso.flush()
        await worker.flush()
        plan = await plan_communities_remote(bus, day)
    local, rounds = plan_communities_day(day, grid), plan.figures["iterations"]
    assert plan.figures == local.figures
    np.testing.assert_array_equal(plan.schedule.draw_kwh, local.schedule.draw_kwh)
    np.testing.assert_array_equal(plan.price, local.price)
    assert planned_by_workers() - before == 3 * rounds
    assert REGISTRY.get_sample_value("commonwatt_coordination_iterations") == rounds > 1
    assert REGISTRY.get_sample_value("commonwatt_coordination_violations") == 0


@pytest.mark.parametrize("workers", [0, 1])
async def test_reactive_trades_come_out_the_same_with_or_without_a_worker(endpoint, workers):
    day = random_day(5, ("A", "B", ""), members=12)
    async with connect(endpoint, "clustering") as bus:
        for _ in range(workers):
            await serve_communities(bus)
        plan = await plan_communities_remote(bus, day)
    local = plan_communities_day(day)
    np.testing.assert_array_equal(plan.reactive_price, local.reactive_price)
    np.testing.assert_equal(plan.charges, local.charges)


async def test_a_grid_without_its_dso_is_an_error(endpoint, tmp_path):
    async with connect(endpoint, "clustering") as bus:
        with pytest.raises(BusError, match=r"cw\.dso\.coordination"):
            await plan_communities_remote(bus, congested_day(tmp_path)[0])


async def test_the_dso_refuses_offers_for_rounds_that_it_never_began(endpoint, tmp_path):
    day, grid = congested_day(tmp_path)
    offer = BusPower(points=[0], draw_kw=[[1.0]], draw_kvar=[[0.0]])
    async with connect(endpoint, "dso") as bus:
        await serve_coordination(bus, Setup(day.case, endpoint, Options(), grid))
        answer = await bus.request(ReviewWanted(session="old", offers=[offer]), Reviewed, 30)
        assert "does not know" in answer.refusal
        assert not bus.failure.done()
