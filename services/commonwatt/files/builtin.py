"""The case that `commonwatt demo` runs: simulated homes on the IEEE European LV test feeder."""

from dataclasses import replace
from datetime import date

from commonwatt.core.model.case import Case
from commonwatt.core.model.homes import simulate_case
from commonwatt.core.model.settings import ClusteringSettings, GridSettings
from commonwatt.files.grids import DEMO_FEEDER, demo_places

FIRST_DAY = date(2025, 6, 2)
FIRST_SLOT = 22
"""11:00, so that the first slots already have trades and an overvoltage."""


def demo_case(seed: int = 0, days: int = 90) -> Case:
    """A summer of 55 simulated homes. The first day is sunny, and begins in the late morning."""
    places = demo_places()
    case = simulate_case(
        len(places),
        days=days,
        seed=seed,
        first_day=FIRST_DAY,
        places=places,
        pv_share=0.7,
        pv_kw=4.5,
        wind_share=0.05,
        battery_share=0.12,
        ev_share=0.5,
        sunny_days=1,
    )
    settings = {
        "name": "Demo street: 55 simulated homes",
        "clustering": ClusteringSettings(clusters=5, min_members=4),
        "grid": GridSettings(file=DEMO_FEEDER, source_pu=1.02),
    }
    case = replace(case, settings=case.settings.model_copy(update=settings))
    return case.rows(slice(FIRST_SLOT, None))
