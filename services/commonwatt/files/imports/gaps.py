"""Estimates for the slots that a case needs and the files lack."""

from dataclasses import replace

import numpy as np

from commonwatt.files.imports.channels import Slots
from commonwatt.files.tables.stamps import DAY


def filled(slots: Slots) -> Slots:
    """Each gap takes the same time of the latest day that has it, or else of the next one."""
    missing = np.isnan(slots.values)
    if not missing.any():
        return slots
    count, per_day = len(missing), DAY // slots.step
    days = np.append(slots.values, np.full(-count % per_day, np.nan)).reshape(-1, per_day)
    for _ in range(2):
        latest = np.where(np.isnan(days), 0, np.arange(len(days))[:, None])
        days = np.take_along_axis(days, np.maximum.accumulate(latest), axis=0)[::-1]
    values = days.ravel()[:count]
    known = np.flatnonzero(~np.isnan(values))
    values = np.interp(np.arange(count), known, values[known]) if known.size else np.zeros(count)
    return replace(slots, values=values, estimated=slots.estimated | missing)


def runs(slots: Slots) -> list[tuple[int, int]]:
    """The first moment and the end of each stretch of estimates."""
    edges = np.flatnonzero(np.diff(slots.estimated, prepend=False, append=False))
    moments = (slots.first + edges * slots.step).tolist()
    return list(zip(moments[::2], moments[1::2], strict=True))
