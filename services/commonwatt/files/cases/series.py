"""Files with a row per slot: `time`, then columns of numbers."""

from dataclasses import dataclass

import numpy as np

from commonwatt.core.model.arrays import Bools, Floats, Ints
from commonwatt.core.model.errors import InputError
from commonwatt.core.model.slots import iso
from commonwatt.files.cases.folder import CaseFolder, is_ignorable
from commonwatt.files.tables import Body, Table
from commonwatt.files.tables.clocks import localise, resolve
from commonwatt.files.tables.limits import MAX_MAGNITUDE
from commonwatt.files.tables.numbers import looks_numeric
from commonwatt.files.tables.stamps import parse_stamp, read_stamps
from commonwatt.files.tables.words import closest, counted, key, shown

_TIME_WORDS = ("time", "timestamp", "datetime", "date_time", "start", "date", "zeit", "tijd")


@dataclass(frozen=True)
class Series:
    table: Table
    names: list[str]
    starts: Ints
    """(T,) rising, and unique."""
    lines: Ints
    values: Floats
    """(T, len(names)), NaN where blank or unreadable."""
    blank: Bools

    def rows(self, rows: Ints) -> "Series":
        values, blank = self.values[rows], self.blank[rows]
        return Series(self.table, self.names, self.starts[rows], self.lines[rows], values, blank)


def read_series(folder: CaseFolder, stem: str, near: tuple[int, int] | None = None) -> Series:
    """The file in time order, with a row that is there twice counted once."""
    table = folder.table(stem, _TIME_WORDS)
    clock = _time_columns(folder, table)
    columns = [
        at for at in range(len(table.header)) if at not in clock and not _is_aside(table, at)
    ]
    body = table.load(clock, columns, folder.problems)
    rows, starts = _starts(folder, table, body, clock, near)
    blank, kept = np.isnan(body.numbers), set(rows.tolist())
    for (row, column), problem in body.unreadable.items():
        blank[row, column] = False
        if row in kept:
            folder.problems.add(problem, f"{table.name}, cells that are not numbers")
    names = [table.header[at] for at in columns]
    every = np.zeros(len(body.lines), np.int64)
    every[rows] = starts
    series = Series(table, names, every, body.lines.astype(np.int64), body.numbers, blank)
    if (np.diff(starts) < 0).any():
        folder.notes.append(f"{table.name}: the rows were not in time order, and were sorted.")
        rows = rows[np.argsort(starts, kind="stable")]
    elif len(rows) == len(every):
        return _without_repeats(folder, series)
    return _without_repeats(folder, series.rows(rows))


def _is_aside(table: Table, column: int) -> bool:
    """A column headed `Notes` that holds numbers is a member's."""
    named_numbers = table.header[column] and any(looks_numeric(row[column]) for row in table.sample)
    return is_ignorable(table, column) and not named_numbers


def _time_columns(folder: CaseFolder, table: Table) -> list[int]:
    """`time`, or `date` and `time` apart. A member may be named `time` too, further right."""
    keys = [key(text) for text in table.header]
    named = [at for at, name in enumerate(keys) if name in _TIME_WORDS]
    first = table.sample[0] if table.sample else [""] * len(keys)
    if [keys[at] for at in named[:2]] == ["date", "time"] and ":" in first[named[1]]:
        return named[:2]
    if named:
        return [next((at for at in named if parse_stamp(first[at])), named[0])]
    if parse_stamp(first[0]) and not parse_stamp(table.header[0]):
        if table.header[0]:
            folder.problems.add(
                f"{table.name}: the column {shown(table.header[0])} is unknown. Did you "
                "mean 'time'?"
            )
        return [0]
    meant = closest("time", table.header)
    hint = f"Did you mean it by {meant!r}?" if meant else "Add a header: time, then the names."
    raise InputError(f"{table.name}: the column 'time' is missing. {hint}")


def _starts(
    folder: CaseFolder, table: Table, body: Body, clock: list[int], near: tuple[int, int] | None
) -> tuple[Ints, Ints]:
    """The rows that have a time, and their times."""
    texts = [body.text[clock[0]].values[code] for code in body.text[clock[0]].codes.tolist()]
    if len(clock) == 2:
        texts = [
            f"{day.removesuffix('T00:00:00')} {body.text[clock[1]][row]}"
            for row, day in enumerate(texts)
        ]
    is_iso = bool(texts) and texts[0][:4].isdigit()
    stamps = read_stamps(texts, f"{table.name}, column 'time'", near=None if is_iso else near)
    readings = localise(stamps.wall, stamps.offset, folder.timezone)
    skipped = stamps.valid & readings.skipped
    for row in np.flatnonzero(~stamps.valid | skipped):
        place = table.place(body.lines[row], clock[0])
        if key(texts[row]) in ("total", "sum"):
            folder.notes.append(f"{place}: the row of totals is not read.")
        elif skipped[row]:
            folder.problems.add(
                f"{place}: the clocks in {folder.timezone} skipped {shown(texts[row])}. "
                "Remove the row, or end the times with Z if they are in UTC.",
                f"{table.name}, skipped times",
            )
        else:
            folder.problems.add(
                f"{place}: {shown(texts[row])} is not a time. Write one such as 2024-03-31T18:30.",
                f"{table.name}, cells that are not times",
            )
    rows = np.flatnonzero(stamps.valid & ~skipped)
    if not rows.size:
        raise InputError(f"{table.name}: there is no row with a time. Add one for each slot.")
    return rows, resolve(readings[rows])


def _without_repeats(folder: CaseFolder, series: Series) -> Series:
    repeats = np.flatnonzero(np.diff(series.starts) == 0) + 1
    if not repeats.size:
        return series
    name = series.table.name
    for row in repeats:
        if not np.array_equal(series.values[row], series.values[row - 1], equal_nan=True):
            folder.problems.add(
                f"{series.table.place(series.lines[row])}: {iso(series.starts[row])} is in row "
                f"{series.lines[row - 1]} too, with other values. Keep one. If the clocks went "
                "back then, set timezone in case.toml.",
                f"{name}, repeated times",
            )
    folder.notes.append(f"{name}: {counted(len(repeats), 'repeated row')} counted once.")
    return series.rows(np.setdiff1d(np.arange(len(series.starts)), repeats))


def check_spacing(folder: CaseFolder, series: Series, slot_seconds: int) -> bool:
    """Whether the rows are one slot apart."""
    steps, table = np.diff(series.starts), series.table
    lengths, counts = np.unique(steps, return_counts=True)
    if steps.size and slot_seconds not in lengths[counts >= counts.max() / 2]:
        folder.problems.add(
            f"{table.name}: the rows are {lengths[counts.argmax()] / 60:g} minutes apart, but "
            f"slot_minutes in case.toml is {slot_seconds // 60}. Change the setting, or bring the "
            "file in with `commonwatt import --into`, which converts it."
        )
        return False
    for row in np.flatnonzero(steps != slot_seconds):
        first = series.starts[row] + slot_seconds
        problem = f"{iso(series.starts[row + 1])} is not the start of a slot. Correct it."
        if steps[row] % slot_seconds == 0:
            problem = (
                f"a gap of {counted(steps[row] // slot_seconds - 1, 'slot')} from "
                f"{iso(first)} comes before this "
                "row. Add the missing rows, or let `commonwatt import --into` estimate them."
            )
        folder.problems.add(
            f"{table.place(series.lines[row + 1])}: {problem}", f"{table.name}, gaps"
        )
    return bool((steps == slot_seconds).all())


def over(folder: CaseFolder, series: Series, starts: Ints) -> Series | None:
    """The rows for the given slots. The file may cover more than those, but not less."""
    if np.array_equal(series.starts, starts):
        return series
    missing = np.setdiff1d(starts, series.starts)
    if missing.size:
        folder.problems.add(
            f"{series.table.name}: it lacks {counted(len(missing), 'slot')} of demand.csv, first "
            f"{iso(missing[0])} and last {iso(missing[-1])}. Add the rows, and check that both "
            "files use the same time zone."
        )
        return None
    extra = counted(len(series.starts) - len(starts), "row")
    folder.notes.append(f"{series.table.name}: {extra} outside the slots of demand.csv not used.")
    return series.rows(np.searchsorted(series.starts, starts))


def check_values(folder: CaseFolder, series: Series, signed: bool, remedy: str) -> None:
    """Refuse blanks, absurd sizes and, unless `signed`, negative values."""
    faults = {
        "empty cells": (series.blank, f"there is no value. {remedy}"),
        "huge values": (abs(series.values) > MAX_MAGNITUDE, "{:g} is too large. Check its unit."),
        "negative values": (
            series.values < (-np.inf if signed else 0),
            "{:g} is negative. Put what is used in demand.csv and what is made in generation.csv.",
        ),
    }
    for kind, (found, problem) in faults.items():
        worded = (
            f"{series.table.place(series.lines[row])}, column {shown(series.names[column])}: "
            + problem.format(series.values[row, column])
            for row in np.flatnonzero(found.any(axis=1))
            for column in np.flatnonzero(found[row])
        )
        folder.problems.add_many(worded, int(found.sum()), f"{series.table.name}, {kind}")
