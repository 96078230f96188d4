"""`commonwatt init` and `commonwatt check`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from commonwatt.cli.options import CaseFolder

if TYPE_CHECKING:
    from commonwatt.core.model.case import Case


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Write a small simulated case to edit."""
    from commonwatt.files.cases.example import write_example

    write_example(folder)
    name = shlex.quote(str(folder))
    print(f"Wrote a simulated case to {folder}. Its case.toml explains the files. Next:")
    print(f"  commonwatt check {name}\n  commonwatt run {name} --out result")


def check(folder: CaseFolder) -> None:
    """Validate a case, and list every problem at once."""
    from commonwatt.files.cases.checking import check_case

    case, grid = check_case(folder)
    print(*_summary(case), sep="\n")
    if grid is not None:
        print(f"  grid: {grid.settings.file.name}, feeders: {len(grid.feeders)}")
    for note in (*case.notes, *(grid.notes if grid else ())):
        print(f"Note: {note}")
    print("No problems found.")


def _summary(case: "Case") -> list[str]:
    from commonwatt.files.tables.words import counted

    settings, days = case.settings, list(case.days)
    buy = [
        price for tariff in case.tariffs.values() for price in (tariff.buy.min(), tariff.buy.max())
    ]
    batteries = sum(member.battery_kwh > 0 for member in case.members)
    return [
        f"{settings.name}: {counted(len(case.members), 'member')}",
        f"  {counted(len(case.starts), 'slot')} of {settings.slot_minutes} minutes, "
        f"{days[0]} to {days[-1]} ({settings.timezone})",
        f"  demand: {case.demand_kwh.sum():.3f} kWh, "
        f"generation: {case.generation_kwh.sum():.3f} kWh",
        f"  batteries: {batteries}, EV sessions: {len(case.ev_sessions)}, "
        f"real meters: {len(case.devices)}",
        f"  buy price: {min(buy):g} to {max(buy):g} {settings.currency} per kWh",
    ]
