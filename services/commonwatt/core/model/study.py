"""A side result for a comparison's report: a titled table, with a chart if it asks for one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

Cell: TypeAlias = str | int | float | None


@dataclass(frozen=True)
class Study:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    """What the table shows, in a sentence or two."""
    chart: Literal["line", "bar"] | None = None
    """Drawn against the first column."""
    plotted: Sequence[str] = ()
    """The columns that the chart draws; by default all but the first."""
    unit: str = ""
    """The title of the chart's vertical axis."""

    def __post_init__(self) -> None:
        if any(len(row) != len(self.columns) for row in self.rows):
            raise ValueError(f"{self.title}: every row needs {len(self.columns)} cells")
        if unknown := set(self.plotted) - set(self.columns):
            raise ValueError(f"{self.title}: no column named {sorted(unknown)}")
