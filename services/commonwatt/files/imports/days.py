"""Exports with a day to a row and a column to a slot, turned into a row to a slot."""

import re
from dataclasses import replace

import numpy as np

from commonwatt.files.tables import Body, Coded, Table


def unfold(table: Table, body: Body, slots: list[int]) -> tuple[Table, Body]:
    """A last text column holds each slot's heading; the one column of numbers is its value."""
    headings = [table.header[at] for at in slots]
    if ":" not in headings[0]:
        headings = [re.sub(r"\D", "", heading) for heading in headings]
    elif headings[-1] in ("00:00", "0:00", "00:00:00") and headings[0] != headings[-1]:
        headings[-1] = "24:00"
    values = body.numbers.ravel()
    kept = ~np.isnan(values)
    rows, slot = np.divmod(np.flatnonzero(kept), len(slots))
    text = {at: Coded(coded.codes[rows], coded.values) for at, coded in body.text.items()}
    text[len(table.header)] = Coded(slot.astype(np.int32), headings)
    long = Body(body.lines[rows], text, values[kept, None], {}, body.decimal_mark)
    return replace(table, header=[*table.header, "the headings", ""]), long
