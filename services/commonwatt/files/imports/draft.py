"""A case that `import` is building: whatever of it exists so far, series by series."""

import csv
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np

from commonwatt.core.model.errors import InputError
from commonwatt.core.model.settings import Settings
from commonwatt.core.model.slots import iso
from commonwatt.files.cases.folder import ESTIMATES, CaseFolder
from commonwatt.files.cases.members import read_members
from commonwatt.files.cases.prices import column_name, split_name
from commonwatt.files.cases.reading import member_columns, open_folder
from commonwatt.files.cases.series import read_series
from commonwatt.files.cases.settings import read_settings, settings_file
from commonwatt.files.cases.writing import write_series
from commonwatt.files.imports.channels import Slots, slot_count
from commonwatt.files.imports.gaps import runs
from commonwatt.files.imports.meters import common_span
from commonwatt.files.spreadsheet import replacing, safe_text, write_csv
from commonwatt.files.tables.numbers import looks_numeric
from commonwatt.files.tables.sources import TextSource
from commonwatt.files.tables.words import clean, key

SERIES = ("demand", "generation", "prices")
_ESTIMATE_COLUMNS = ("file", "column", "from", "until")


@dataclass
class Draft:
    folder: CaseFolder
    settings: Settings | None = None
    members: list[str] = field(default_factory=list)
    series: dict[str, dict[str, Slots]] = field(
        default_factory=lambda: {stem: {} for stem in SERIES}
    )
    """By file, then by column."""


def read_draft(path: Path) -> Draft:
    """Gaps and missing files are fine here; anything that a rewrite would lose is refused."""
    if not path.exists():
        return Draft(CaseFolder(path))
    draft = Draft(open_folder(path))
    folder = draft.folder
    if settings_file(path):
        draft.settings = read_settings(path, folder.problems)
        folder.timezone = draft.settings.timezone
    elif folder.files.keys() & set(SERIES):
        raise InputError(
            f"{path}: it has series but no case.toml. Add that, or choose a new folder."
        )
    if "members" in folder.files:
        draft.members = [member.name for member in read_members(folder, False).members]
    for stem in (stem for stem in SERIES if stem in folder.files):
        with folder.problems.collecting():
            draft.series[stem] = _read_columns(draft, stem)
    folder.problems.refuse()
    if ESTIMATES in folder.files:
        _read_estimates(draft)
    return draft


def _read_columns(draft: Draft, stem: str) -> dict[str, Slots]:
    assert draft.settings is not None
    series, step = read_series(draft.folder, stem), draft.settings.slot_minutes * 60
    rows, off_grid = np.divmod(series.starts - series.starts[0], step)
    if off_grid.any() or (len(rows) > 1 and np.diff(rows).min() > 1):
        raise InputError(
            f"{series.table.name}: its rows are not {step // 60} minutes apart, as case.toml says. "
            "Move the file out of the case, and import it from there."
        )
    names = [column_name(*split_name(name)) for name in series.names]
    if stem != "prices":
        owners = member_columns(draft.folder, series, draft.members or series.names)
        names = [(draft.members or series.names)[owner] for owner in owners]
    first = int(series.starts[0])
    count = slot_count(first, int(series.starts[-1]) + step, step)
    values = np.full((len(names), count), np.nan)
    values[:, rows] = series.values.T
    return {
        name: Slots(first, step, column, np.zeros(count, bool))
        for name, column in zip(names, values, strict=True)
        if not np.isnan(column).all()
    }


def _read_estimates(draft: Draft) -> None:
    table = draft.folder.table(ESTIMATES, _ESTIMATE_COLUMNS)
    body = table.load(range(len(table.header)), [], draft.folder.problems)
    for row, line in enumerate(body.lines):
        try:
            stem, name, *span = (body.text[column][row] for column in range(4))
            first, end = (int(datetime.fromisoformat(text).timestamp()) for text in span)
        except (KeyError, ValueError):
            raise InputError(f"{table.place(line)}: the row is damaged. Remove it.") from None
        if slots := draft.series.get(stem, {}).get(name):
            low, high = (max(0, (moment - slots.first) // slots.step) for moment in (first, end))
            slots.estimated[low:high] = True


def write_draft(draft: Draft, changed: set[str]) -> None:
    """Members first, so that a stop halfway leaves no column without its member."""
    owners = dict.fromkeys([*draft.series["demand"], *draft.series["generation"]])
    known = set(draft.members)
    if joining := [name for name in owners if name not in known]:
        _add_members(draft.folder, joining)
    for stem in (stem for stem in SERIES if stem in changed and draft.series[stem]):
        columns = common_span(list(draft.series[stem].values()))
        starts = np.arange(columns[0].first, columns[0].end, columns[0].step)
        values = np.column_stack([slots.values for slots in columns])
        write_series(draft.folder.path / f"{stem}.csv", starts, list(draft.series[stem]), values)
        _retire(draft.folder, stem)
    estimates = [
        (stem, name, iso(first), iso(end))
        for stem, columns in draft.series.items()
        for name, slots in columns.items()
        for first, end in runs(slots)
    ]
    path = draft.folder.files.get(ESTIMATES, draft.folder.path / f"{ESTIMATES}.csv")
    if estimates:
        write_csv(path, _ESTIMATE_COLUMNS, estimates)
    else:
        path.unlink(missing_ok=True)


def _add_members(folder: CaseFolder, names: list[str]) -> None:
    """The user's own columns, rows and separator stay as they are."""
    path = folder.path / "members.csv"
    if "members" not in folder.files:
        write_csv(path, ["member"], ([name] for name in names))
        return
    table = folder.table("members", ("member", "name", "id"))
    column = next(
        at for at, text in enumerate(table.header) if key(text) in ("member", "name", "id")
    )
    rows = [cells for _, cells in table.source.rows()]
    rows += ([name if at == column else "" for at in range(len(table.header))] for name in names)
    separator = table.source.separator if isinstance(table.source, TextSource) else ","
    with replacing(path) as file:
        writer = csv.writer(file, delimiter=separator, lineterminator="\n")
        writer.writerows([_guarded(cell) for cell in row] for row in rows)
    _retire(folder, "members")


def _guarded(cell: str) -> str:
    return cell if looks_numeric(cell) and not cell.startswith("=") else safe_text(clean(cell))


def _retire(folder: CaseFolder, stem: str) -> None:
    """A file of another name or kind is kept, as a backup, beside the CSV that replaces it."""
    old, new = folder.files.get(stem), folder.path / f"{stem}.csv"
    if old is not None and not old.samefile(new):
        old.replace(old.with_name(f"{old.name}.bak"))
