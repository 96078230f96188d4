"""Arguments and flags that several commands share."""

from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class SharingChoice(StrEnum):
    NONE = "none"
    ALL = "all"
    CLUSTERS = "clusters"
    VEC = "vec"
    OPTIMAL = "optimal"
    COMMUNITIES = "communities"


CaseFolder = Annotated[Path, typer.Argument(metavar="CASE", help="The case's folder.")]
OutFolder = Annotated[Path, typer.Option("--out", help="The folder to write the result to.")]
FirstDay = Annotated[
    datetime | None,
    typer.Option("--from", formats=["%Y-%m-%d"], metavar="DATE", help="The first day."),
]
Days = Annotated[int | None, typer.Option("--days", min=1, help="How many days.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Equal seeds give equal results.")]
SharingMode = Annotated[SharingChoice, typer.Option("--sharing", help="Who may trade with whom.")]
Search = Annotated[
    str, typer.Option("--search", help="local; or tlbo for `clusters`, pso for `vec`.")
]
