"""`commonwatt compare`: the sharing modes of one case, side by side."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, cast

import typer

from commonwatt.cli import options, planning

if TYPE_CHECKING:
    from commonwatt.core.model.case import Case
    from commonwatt.core.model.settings import Sharing

Modes = Annotated[
    str | None,
    typer.Option(
        "--modes",
        metavar="LIST",
        help="Such as none,all,clusters,clusters:tlbo. By default, all that apply to the case.",
    ),
]


def compare(
    case: options.CaseFolder,
    out: options.OutFolder,
    modes: Modes = None,
    first: options.FirstDay = None,
    days: options.Days = None,
    seed: options.Seed = 0,
    pricing: planning.Pricing = None,
    fixed_price: planning.FixedPrice = None,
    workers: planning.WorkerCount = None,
    bus: planning.BusUrl = None,
    credentials: planning.Credentials = None,
) -> None:
    """Plan a case in several modes, and set them side by side in a table and a report."""
    from commonwatt.core.planning.days import plan_case
    from commonwatt.core.planning.prices import ev_price_study
    from commonwatt.files.results import prepare_folder, write_comparison

    chosen, grid = planning.load(case, first, days, pricing, fixed_price)
    wanted = _wanted(chosen, modes)
    prepare_folder(out)
    results, alone = {}, None
    count = planning.worker_count(
        workers, bus, chosen, any(mode == "clusters" for mode, _ in wanted.values())
    )
    with planning.workers(count, bus, credentials) as helpers, planning.progress() as progress:
        for name, (sharing, search) in wanted.items():
            result = plan_case(
                chosen,
                sharing,
                search=search,
                seed=seed,
                grid=grid,
                workers=helpers,
                progress=progress,
                alone=alone,
            )
            results[name] = replace(result, settings=result.settings | {"command": "compare"})
            alone = result.bills.alone
    studies = ev_price_study(results)
    if "communities" in wanted:
        from commonwatt.core.planning.communities import studies as community_studies

        studies += community_studies(chosen, grid, seed, planning.say)
    summaries = write_comparison(results, out, studies)["modes"]
    planning.warn([warning for summary in summaries.values() for warning in summary["warnings"]])
    planning.print_table(summaries)
    print(f"The report is {out / 'report.html'}")


def _wanted(case: "Case", modes: str | None) -> dict[str, tuple["Sharing", str]]:
    """Each mode and its search, by the name that it has in the table."""
    from commonwatt.core.model.errors import InputError
    from commonwatt.core.planning.days import check_mode

    entries = _applicable(case) if modes is None else modes.lower().replace(",", " ").split()
    if not entries:
        raise InputError("--modes is empty. Name some, such as --modes none,all,clusters.")
    wanted = {}
    for entry in entries:
        mode, _, search = entry.partition(":")
        sharing, search = cast("Sharing", mode), search or "local"
        try:
            check_mode(case, sharing, search)
        except InputError as error:
            raise InputError(f"--modes {entry}: {str(error).replace('--s', 's')}") from None
        wanted[mode if search == "local" else f"{mode} ({search})"] = sharing, search
    return wanted


def _applicable(case: "Case") -> list[str]:
    modes = ["none", "all", "clusters"]
    if case.settings.grid is not None:
        modes += ["vec", "optimal"]
    if any(member.community for member in case.members):
        modes += ["communities"]
    return modes
