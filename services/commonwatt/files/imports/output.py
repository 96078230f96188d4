"""Write what was imported as one plain table."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import compress, repeat
from pathlib import Path

import numpy as np

from commonwatt.core.model.arrays import Bools, Floats
from commonwatt.core.model.errors import InputError
from commonwatt.core.model.slots import iso
from commonwatt.files.imports.channels import Slots
from commonwatt.files.imports.job import DIRECTIONS, Findings
from commonwatt.files.imports.meters import Flows, common_span
from commonwatt.files.spreadsheet import csv_line, number_texts, replacing
from commonwatt.files.tables.words import counted, shown


def write_meters(path: Path, members: Iterable[tuple[str, Flows]], findings: Findings) -> None:
    """`time,member,import_kwh,export_kwh`. A gap stays a gap, so the totals are the files' own."""
    meters = [(member, *_side_by_side(flows)) for member, flows in members]
    marked = any(drawn.estimated.any() for _, drawn, _ in meters)
    with replacing(path) as file:
        file.write(f"time,member,import_kwh,export_kwh{',estimated' * marked}\n")
        for member, drawn, fed in meters:
            known = ~np.isnan(drawn.values)
            name = repeat(csv_line([member]).removesuffix("\n"))
            numbers = number_texts(drawn.values[known]), number_texts(fed[known])
            rows = zip(
                _times(drawn, known), name, *numbers, *_marks(drawn, known, marked), strict=False
            )
            file.write("\n".join(map(",".join, rows)) + "\n")
            _count(drawn, known, findings)
    totals = [(name, np.nansum(drawn.values), np.nansum(fed)) for name, drawn, fed in meters]
    if len(totals) > 12:
        _, drawn_kwh, fed_kwh = zip(*totals, strict=True)
        findings.say(
            f"{counted(len(totals), 'member')}: {sum(drawn_kwh):.3f} kWh in, {sum(fed_kwh):.3f} kWh out"
        )
    for name, drawn_total, fed_total in totals if len(totals) <= 12 else ():
        findings.say(f"{shown(name)}: {drawn_total:.3f} kWh in, {fed_total:.3f} kWh out")
    _say_span([drawn for _, drawn, _ in meters], findings)


def write_prices(path: Path, flows: Flows, findings: Findings) -> None:
    """`time,price`, per kWh: the buy price, if the files have both."""
    if not flows:
        raise InputError("The files hold no prices. Check the download.")
    prices = flows.get("import") or flows["export"]
    known, marked = ~np.isnan(prices.values), bool(prices.estimated.any())
    rows = zip(
        _times(prices, known),
        number_texts(prices.values[known]),
        *_marks(prices, known, marked),
        strict=True,
    )
    with replacing(path) as file:
        file.write(f"time,price{',estimated' * marked}\n")
        file.writelines(",".join(row) + "\n" for row in rows)
    findings.say(
        f"{counted(int(known.sum()), 'price')}, with a mean of {np.nanmean(prices.values):.5f} per kWh"
    )
    _say_span([prices], findings)
    _count(prices, known, findings)


def _side_by_side(flows: Flows) -> tuple[Slots, Floats]:
    """Import, with the marks of both, and export. Where just one is known the other is 0."""
    spans = dict(zip(flows, common_span(list(flows.values())), strict=True))
    known = np.any([~np.isnan(slots.values) for slots in spans.values()], axis=0)
    estimated = np.zeros(len(known), bool)
    values = []
    for direction in DIRECTIONS:
        if direction not in spans:
            values.append(
                np.broadcast_to(0.0, len(known)) if known.all() else np.where(known, 0.0, np.nan)
            )
            continue
        slots, own = spans[direction], flows[direction]
        holes = known & np.isnan(slots.values)
        values.append(np.where(holes, 0.0, slots.values) if holes.any() else slots.values)
        if direction == "export":  # before the panels came, there was none
            holes[: (own.first - slots.first) // own.step] = False
        estimated |= slots.estimated | holes
    first = next(iter(spans.values()))
    return Slots(first.first, first.step, values[0], estimated), values[1]


@lru_cache(maxsize=2)
def _stamps(first: int, end: int, step: int) -> list[str]:
    moments = np.arange(first, end, step).astype("datetime64[s]")
    return np.datetime_as_string(moments, timezone="UTC").tolist()


def _times(slots: Slots, known: Bools) -> Iterable[str]:
    stamps = _stamps(slots.first, slots.end, slots.step)
    return stamps if known.all() else compress(stamps, known.tolist())


def _marks(slots: Slots, known: Bools, marked: bool) -> list[Iterable[str]]:
    return [map(("no", "yes").__getitem__, slots.estimated[known].tolist())] if marked else []


def _count(slots: Slots, known: Bools, findings: Findings) -> None:
    findings.count("slots without a value, left out", (~known).sum())
    findings.count("slots marked as estimated", slots.estimated[known].sum())


def _say_span(series: list[Slots], findings: Findings) -> None:
    first, end = min(slots.first for slots in series), max(slots.end for slots in series)
    findings.say(f"slots of {series[0].step // 60} minutes from {iso(first)} to {iso(end)}")
