"""A planner worker plans one community at a time, from the request alone."""

import asyncio

from commonwatt.bus import metrics
from commonwatt.bus.connection import Bus
from commonwatt.bus.messages.communities import CommunityPlanned, CommunityPlanWanted
from commonwatt.core.planning.communities.community import plan_community


async def serve_communities(bus: Bus) -> None:
    await bus.serve(CommunityPlanWanted, lambda wanted: asyncio.to_thread(_plan, wanted))


def _plan(wanted: CommunityPlanWanted) -> CommunityPlanned:
    with metrics.STAGE.labels("community_plan").time():
        return CommunityPlanned.of(plan_community(*wanted.task()))
