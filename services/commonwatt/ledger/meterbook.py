"""The readings in the view: what they say of a slot, and which settled slots a late one upsets."""

import numpy as np

from commonwatt.bus.messages.devices import Readings
from commonwatt.core.market.metering import (
    ESTIMATED,
    MEASURED,
    REGISTERS,
    believable,
    largest_kw,
    slot_usage,
)
from commonwatt.core.model.arrays import Bools, Ints
from commonwatt.core.model.case import Case
from commonwatt.ledger.view import View

NEIGHBOURS = 4
"""Readings to each side that can show one up as a glitch."""
COLUMNS = ", ".join(REGISTERS)
OWN = "FROM stamps CROSS JOIN readings USING (time) WHERE member = ?"


class Meterbook:
    def __init__(self, view: View, case: Case) -> None:
        self._view, self._index, self._seconds = view, case.index, case.slot_seconds
        self._ids, self._most_kw = np.array(view.ids(case.names)), largest_kw(case)
        self._column = np.full(view.value("SELECT max(id) FROM members") + 1, -1)
        self._column[self._ids] = np.arange(len(self._ids))
        self.latest = np.full(len(self._ids), -1)
        """(N,) when each member was last read."""
        self._registers = np.zeros((len(self._ids), len(REGISTERS)), dtype=np.int64)
        query = f"SELECT member, max(time), {COLUMNS} FROM readings GROUP BY member"
        for member, moment, *registers in view.db.execute(query):
            if (column := self._column[member]) >= 0:
                self.latest[column], self._registers[column] = moment, registers
        doubted = [member for (member,) in view.db.execute("SELECT member FROM doubted")]
        self._doubted = np.isin(self._ids, doubted)
        """(N,) meters whose registers have once run backwards: each reading is weighed."""

    def add(self, readings: Readings, sequence: int) -> None:
        columns = np.array([self._index.get(name, -1) for name in readings.members])
        times, registers = np.array(readings.time), np.array(readings.registers)
        columns, times, registers = (a[columns >= 0] for a in (columns, times, registers))
        settled, before = self._view.settled, self.latest[columns]
        fell = self._doubt(columns, times, registers)
        upsetting: list[int] = []
        if settled is not None:
            odd = (times <= before) | (before < settled + self._seconds) | fell
            upsetting = [
                k for k in np.flatnonzero(odd).tolist() if not self._has(columns[k], times[k])
            ]
        rows = np.column_stack([times, self._ids[columns], registers]).tolist()
        marks = ", ".join("?" * (2 + len(REGISTERS)))
        self._view.db.executemany(f"INSERT OR IGNORE INTO readings VALUES ({marks})", rows)
        stamps = np.unique(times)[:, None].tolist()
        self._view.db.executemany("INSERT OR IGNORE INTO stamps VALUES (?)", stamps)
        self._view.set_marks(last_readings=sequence)
        for row in upsetting:
            self._mark_stale(int(columns[row]), int(times[row]), sequence)
        newer = np.flatnonzero(times > before)
        newer = newer[np.argsort(times[newer], kind="stable")]
        self.latest[columns[newer]], self._registers[columns[newer]] = (
            times[newer],
            registers[newer],
        )

    def recheck(self, start: int, through: int) -> None:
        """A slot's settlement has come, but so did readings while it was being worked out."""
        if self._view.mark("last_readings") > through:
            query = "INSERT OR REPLACE INTO stale VALUES (?, ?)"
            self._view.db.execute(query, (start, self._view.mark("last_readings")))

    def measure(self, start: int) -> tuple[Ints, Ints]:
        """(N, registers) energy in the slot, and (N,) how it is known."""
        end = start + self._seconds
        (has_first, first), (has_last, last) = self._read_at(start), self._read_at(end)
        exact = has_first & has_last & believable(last - first, self._seconds, self._most_kw)
        exact &= ~self._doubted
        energy, quality = (last - first) * exact[:, None], np.where(exact, MEASURED, ESTIMATED)
        for column in np.flatnonzero(~exact & (self.latest >= end)).tolist():
            rows = self._around(column, start, end, COLUMNS)
            usage = slot_usage(rows[:, 0], rows[:, 1:], start, end, self._most_kw[column])
            energy[column], quality[column] = usage or (0, ESTIMATED)
        return energy, quality

    def _doubt(self, columns: Ints, times: Ints, registers: Ints) -> Bools:
        """Which of these readings' meters have a register that falls as time goes on."""
        known = np.unique(columns[self.latest[columns] >= 0])
        who, when = np.append(known, columns), np.append(self.latest[known], times)
        order = np.lexsort((when, who))
        rise = np.diff(np.vstack([self._registers[known], registers])[order, :2], axis=0)
        fallen = np.unique(who[order][1:][(np.diff(who[order]) == 0) & (rise < 0).any(axis=1)])
        self._doubted[fallen] = True
        rows = self._ids[fallen][:, None].tolist()
        self._view.db.executemany("INSERT OR IGNORE INTO doubted VALUES (?)", rows)
        return np.isin(columns, fallen)

    def _read_at(self, moment: int) -> tuple[Bools, Ints]:
        query = f"SELECT member, {COLUMNS} FROM readings WHERE time = ?"
        rows = np.array(self._view.db.execute(query, (moment,)).fetchall(), dtype=np.int64)
        rows = rows.reshape(-1, 1 + len(REGISTERS))
        columns = self._column[rows[:, 0]]
        found, registers = np.zeros(len(self._ids), dtype=bool), np.zeros_like(self._registers)
        found[columns[columns >= 0]], registers[columns[columns >= 0]] = (
            True,
            rows[columns >= 0, 1:],
        )
        return found, registers

    def _around(self, column: int, first: int, last: int, columns: str) -> Ints:
        """One member's readings from `first` to `last`, and a few to each side."""
        db, member, select = self._view.db, int(self._ids[column]), f"SELECT time, {columns} {OWN}"
        earlier = f"{select} AND stamps.time < ? ORDER BY stamps.time DESC LIMIT {NEIGHBOURS}"
        inside = f"{select} AND stamps.time BETWEEN ? AND ? ORDER BY stamps.time"
        later = f"{select} AND stamps.time > ? ORDER BY stamps.time LIMIT {NEIGHBOURS}"
        rows = db.execute(earlier, (member, first)).fetchall()[::-1]
        rows += db.execute(inside, (member, first, last)).fetchall()
        return np.array(rows + db.execute(later, (member, last)).fetchall(), dtype=np.int64)

    def _has(self, column: int, moment: int) -> bool:
        query = "SELECT 1 FROM readings WHERE time = ? AND member = ?"
        return bool(self._view.value(query, int(moment), int(self._ids[column])))

    def _mark_stale(self, column: int, moment: int, sequence: int) -> None:
        times = self._around(column, moment, moment, "member")[:, 0].tolist()
        self._view.db.execute(
            "INSERT OR REPLACE INTO stale SELECT start, ? FROM slots WHERE start > ? AND start < ?",
            (sequence, times[0] - self._seconds, times[-1]),
        )
