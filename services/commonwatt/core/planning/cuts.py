"""Inequalities that hold whenever meters and stores keep to one direction.

They take most of the profit out of doing both at once, so less is left to mend after the LP.
"""

import numpy as np

from commonwatt.core.model.arrays import Bools, Floats, Ints
from commonwatt.core.planning.columns import Kind
from commonwatt.core.planning.program import Program


def add_cuts(program: Program) -> None:
    """Only in awkward slots: elsewhere the LP has no use for both directions."""
    columns = program.columns
    awkward = program.layout.pool.awkward[columns.slot]
    awkward[: program.summed] = False
    _share_the_slot(program, awkward)
    _give_only_what_is_there(program, awkward)


def _share_the_slot(program: Program, awkward: Bools) -> None:
    """in / most in + out / most out <= 1, for each meter and store."""
    columns = program.columns
    chosen = np.flatnonzero(
        awkward & (columns.kind != Kind.CURTAILED) & (columns.kind != Kind.LEVEL)
    )
    chosen = chosen[columns.high[chosen] > 1e-3]
    switches, row = np.unique(columns.rows[chosen, 0], return_inverse=True)
    _add_rows(program, row, chosen, 1 / columns.high[chosen], np.ones(len(switches)))


def _give_only_what_is_there(program: Program, awkward: Bools) -> None:
    """out <= surplus + the share of the discharge that the member's own demand may leave."""
    pool, columns = program.layout.pool, program.columns
    sells = np.isin(columns.kind, (Kind.PEER_SELL, Kind.GRID_SELL))
    empties = np.isin(columns.kind, (Kind.DISCHARGE, Kind.EV_DISCHARGE))
    chosen = np.flatnonzero(awkward & (sells | empties))
    place = columns.slot[chosen], columns.member[chosen]
    _, first, row = np.unique(
        np.ravel_multi_index(place, pool.decides.shape), return_index=True, return_inverse=True
    )
    spare = pool.case.generation_kwh[place] - pool.case.demand_kwh[place]
    rate = pool.batteries.max_discharge_kwh[place] + pool.vehicles.max_discharge_kwh[place]
    share = np.clip(1 + spare / np.maximum(rate, 1e-9), 0, 1)
    weights = np.where(sells[chosen], 1.0, -share)
    _add_rows(program, row, chosen, weights, np.maximum(spare[first], 0))


def _add_rows(program: Program, row: Ints, column: Ints, weight: Floats, high: Floats) -> None:
    order = np.argsort(row, kind="stable")
    starts = np.searchsorted(row[order], np.arange(len(high))).astype(np.int32)
    entries = len(row), starts, column[order].astype(np.int32), weight[order]
    program.solver.addRows(len(high), np.full(len(high), -np.inf), high, *entries)
