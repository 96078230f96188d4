"""Plan one day in any sharing mode, and a whole case day after day."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias, cast, get_args

import numpy as np

from commonwatt.core.model.arrays import Floats
from commonwatt.core.model.case import Case
from commonwatt.core.model.errors import InputError
from commonwatt.core.model.plan import Day, DayPlan
from commonwatt.core.model.result import GridTrace, Result
from commonwatt.core.model.schedule import Schedule
from commonwatt.core.model.settings import Sharing
from commonwatt.core.planning.dispatch import Dispatcher
from commonwatt.core.planning.prices import ev_break_even, fixed_price, guarantee
from commonwatt.core.planning.search.regroup import (
    Workers,
    cluster_count,
    dealt,
    look_ahead,
    regroup,
)
from commonwatt.core.planning.stores import next_day, short_vehicles
from commonwatt.core.planning.totals import total_bills, total_figures

if TYPE_CHECKING:
    from commonwatt.core.grid import Grid
    from commonwatt.core.planning.secure import Operator

Progress: TypeAlias = Callable[[Sharing, int, int], None]
"""Told the mode, the days done and the days in all."""

SEARCHES = {"clusters": ("local", "tlbo"), "vec": ("local", "pso")}
SECURE = ("vec", "optimal")


def check_mode(case: Case, sharing: Sharing, search: str = "local") -> None:
    """Raise InputError if the case cannot be planned this way."""
    if sharing not in get_args(Sharing):
        raise InputError(f"--sharing {sharing}: choose from {', '.join(get_args(Sharing))}.")
    if search not in SEARCHES.get(sharing, ("local",)):
        raise InputError(
            f"--search {search} does not go with --sharing {sharing}. `clusters` takes local or "
            "tlbo, `vec` takes local or pso, and the other modes need no search."
        )
    if sharing in SECURE and case.settings.grid is None:
        raise InputError(
            f"--sharing {sharing} keeps a grid in limits, and this case has none. Add [grid] to "
            "case.toml, or choose --sharing all or clusters."
        )
    if sharing == "communities" and not any(member.community for member in case.members):
        raise InputError(
            "--sharing communities: no member has a community. Add the column `community` to "
            "members.csv, or choose another mode."
        )
    if case.settings.market.pricing == "fixed":
        fixed_price(case)


def plan_day(
    day: Day,
    sharing: Sharing = "all",
    *,
    search: str = "local",
    seed: int = 0,
    grid: "Operator | None" = None,
    restricted_kwh: Floats | None = None,
    workers: Workers | None = None,
) -> DayPlan:
    """The day's clusters, schedules and prices.

    `vec` and `optimal` need the case's `grid`, and `communities` heeds it. `restricted_kwh` (N,)
    sums the earlier days' restrictions, for the case's `fairness`.
    """
    check_mode(day.case, sharing, search)
    workers = workers or Workers()
    if sharing in SECURE:
        from commonwatt.core.planning.secure import plan_secure_day

        if grid is None:
            raise ValueError(f"Sharing `{sharing}` needs the case's grid, from `load_grid`.")
        evaluate = workers.evaluator(Dispatcher(day)) if sharing == "vec" else None
        plan = plan_secure_day(
            *(day, grid, sharing),
            search=search,
            seed=seed,
            restricted_kwh=restricted_kwh,
            evaluate=evaluate,
        )
    elif sharing == "communities":
        from commonwatt.core.planning.communities import plan_communities_day

        plan = plan_communities_day(day, cast("Grid | None", grid))
    else:
        plan = _plan_blind(Dispatcher(day), sharing, search, seed, workers)
    return with_warnings(plan, *short_vehicles(day))


def plan_without_search(day: Day, sharing: Sharing) -> DayPlan:
    """A plan that needs no worker and no DSO, and keeps to who may trade with whom."""
    dispatcher, case = Dispatcher(day), day.case
    members, wanted = len(case.members), case.settings.clustering
    labels = np.arange(members) * (sharing == "none")
    if sharing == "clusters":
        labels = dealt(dispatcher.pool, cluster_count(members, wanted.clusters, wanted.min_members))
    elif sharing == "communities":
        numbers: dict[str | int, int] = {}
        keys = [member.community or column for column, member in enumerate(case.members)]
        labels = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    return with_warnings(dispatcher.plan(labels), *short_vehicles(day))


def with_warnings(plan: DayPlan, *warnings: str) -> DayPlan:
    return replace(plan, warnings=tuple(dict.fromkeys((*warnings, *plan.warnings))))


def plan_case(
    case: Case,
    sharing: Sharing = "all",
    *,
    search: str = "local",
    seed: int = 0,
    grid: "Grid | None" = None,
    workers: Workers | None = None,
    progress: Progress | None = None,
    alone: Floats | None = None,
) -> Result:
    """Plan every day from what the last one left, and bill the members.

    `alone` (N,) is `bills_alone(case)`, for a caller that has it already.
    """
    check_mode(case, sharing, search)
    options = {"search": search, "seed": seed, "grid": grid, "workers": workers}
    if workers and sharing == "clusters":
        look_ahead([case.rows(rows) for rows in case.days.values()], search, seed, workers)
    if alone is None and sharing != "none":
        alone = bills_alone(case, progress)  # first, while any workers search ahead
    plans = list(_each_day(case, sharing, progress, **options))
    schedule, bills = Schedule.join([plan.schedule for plan in plans]), total_bills(case, plans)
    bills = replace(bills, alone=bills.total if alone is None else alone)
    figures = total_figures(case, plans)
    pricing = case.settings.market.pricing
    if sharing != "none" and case.ev_sessions:
        figures["ev_break_even"] = ev_break_even(case, schedule, bills)
    if pricing == "shadow" and sharing not in ("none", "communities"):
        bills, figures["guarantee_paid"] = guarantee(bills)
    warnings = tuple(dict.fromkeys(warning for plan in plans for warning in plan.warnings))
    settings = {"command": "plan", "sharing": sharing, "search": search, "seed": seed}
    result = Result(case, schedule, bills, settings, figures, warnings)
    return result if grid is None else _with_grid(result, grid, progress)


def bills_alone(case: Case, progress: Progress | None = None) -> Floats:
    """(N,) what each member pays without a market, running its own stores as well as it can."""
    return total_bills(case, list(_each_day(case, "none", progress))).total


def _plan_blind(
    dispatcher: Dispatcher, sharing: Sharing, search: str, seed: int, workers: Workers
) -> DayPlan:
    case = dispatcher.day.case
    members, wanted = len(case.members), case.settings.clustering
    if sharing != "clusters":
        return dispatcher.plan(np.arange(members) * (sharing == "none"))
    plan = dispatcher.plan(regroup(dispatcher, search, seed, workers))
    if members >= wanted.clusters * wanted.min_members:
        return plan
    formed = cluster_count(members, wanted.clusters, wanted.min_members)
    return with_warnings(
        plan,
        f"{members} members are too few for {wanted.clusters} clusters of at least "
        f"{wanted.min_members}, so they form {formed}. See [clustering] in case.toml.",
    )


def _each_day(
    case: Case, sharing: Sharing, progress: Progress | None, **options: object
) -> Iterator[DayPlan]:
    restricted_kwh = np.zeros(len(case.members))
    days = [case.rows(rows) for rows in case.days.values()]
    day = Day.first(days[0])
    for done in range(len(days)):
        if progress:
            progress(sharing, done, len(days))
        plan = plan_day(day, sharing, restricted_kwh=restricted_kwh, **options)  # type: ignore[arg-type]
        yield plan
        restricted_kwh = restricted_kwh + plan.restricted_kwh
        if done + 1 < len(days):
            day = next_day(day, plan.schedule, days[done + 1])
    if progress:
        progress(sharing, len(days), len(days))


def _with_grid(result: Result, grid: "Grid", progress: Progress | None) -> Result:
    case = result.case

    def trace(schedule: Schedule, taps: dict[str, list[int]]) -> GridTrace:
        draws = schedule.draw_kwh / case.slot_hours, schedule.reactive_kvarh / case.slot_hours
        return grid.flow(*draws, taps={name: np.array(row) for name, row in taps.items()}).trace

    result = replace(result, grid=trace(result.schedule, result.figures.get("taps", {})))
    if result.settings["sharing"] in SECURE:
        blind = list(_each_day(case, "all", progress))
        return replace(result, grid_before=trace(Schedule.join([p.schedule for p in blind]), {}))
    return result
