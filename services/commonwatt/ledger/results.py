"""The view's books as a result."""

from collections.abc import Iterator

import numpy as np

from commonwatt.bus.messages.days import DayPlanned
from commonwatt.bus.messages.flexibility import Verdict
from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.model.case import Case
from commonwatt.core.model.money import MICRO
from commonwatt.core.model.result import Bills, FlexibilityRow, TradeRow
from commonwatt.core.model.schedule import Schedule
from commonwatt.ledger.view import FIGURES, View


def lines(view: View, case: Case) -> dict[str, Ints]:
    """Each column of the current lines, as (T, N) over the case's slots and members."""
    query = (
        f"SELECT start, member, {', '.join(FIGURES)} FROM current_lines WHERE start BETWEEN ? AND ?"
    )
    cursor = view.db.execute(query, (int(case.starts[0]), int(case.starts[-1])))
    ids = view.ids(case.names)
    column = np.full(view.value("SELECT max(id) FROM members") + 1, len(ids))
    column[ids] = np.arange(len(ids))
    table = np.zeros((len(FIGURES), len(case.starts), len(ids) + 1), dtype=np.int64)
    while batch := cursor.fetchmany(50_000):
        rows = np.array(batch, dtype=np.int64)
        table[:, np.searchsorted(case.starts, rows[:, 0]), column[rows[:, 1]]] = rows[:, 2:].T
    return dict(zip(FIGURES, table[:, :, :-1], strict=True))


def schedule(table: dict[str, Ints]) -> Schedule:
    """A member that traded with no one gets a cluster of its own."""
    cluster = table["cluster"]
    own = cluster.max() + 1 + np.arange(cluster.shape[1])
    flows = {
        name: table[name.removesuffix("_kwh")].clip(0) / MICRO
        for name in Schedule.__dataclass_fields__
        if name.endswith("_kwh")
    }
    return Schedule(
        cluster=np.where(cluster < 0, own, cluster),
        reactive_kvarh=table["reactive_energy"] / MICRO,
        **flows,
    )


def bills(table: dict[str, Ints], case: Case, alone: Floats) -> Bills:
    total = {name: column.sum(axis=0) / MICRO for name, column in table.items()}
    charges = {}
    if (fuel_cost := case.column("fuel_cost")).any():
        charges["fuel"] = (total["generation"] - total["curtailed"]) * fuel_cost
    if case.settings.reactive is not None:
        charges |= {"reactive": total["reactive"], "penalty": total["penalty"]}
    return Bills(total["retail"], total["peer"], total["flexibility"], alone, charges)


def trades(view: View) -> Iterator[TradeRow]:
    names = dict(view.db.execute("SELECT id, name FROM members"))
    query = "SELECT start, seller, buyer, energy, price, balancing FROM current_trades ORDER BY 1"
    for start, seller, buyer, energy, price, balancing in view.db.execute(query):
        kind = "balancing" if balancing else "negotiated"
        yield TradeRow(start, names[seller], names[buyer], energy / MICRO, price, kind)


def flexibility(view: View) -> list[FlexibilityRow]:
    return [
        FlexibilityRow(
            verdict.start,
            feeder.feeder,
            feeder.requested_kwh,
            feeder.provided_kwh,
            feeder.backstop_kwh,
            feeder.prices[-1] if feeder.prices else feeder.cap,
            feeder.cap,
            len(feeder.prices),
            feeder.least_kwh,
        )
        for verdict in view.kept(Verdict)
        for feeder in verdict.feeders
        if feeder.requested_kwh > 0
    ]


def days(view: View) -> list[DayPlanned]:
    return view.kept(DayPlanned)
