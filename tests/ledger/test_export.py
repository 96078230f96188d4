"""Exports, against sums done by hand: sellers have 1 kWh a slot, and buyers need 2."""

import csv
import json
from collections import Counter
from datetime import datetime
from decimal import Decimal

import pytest

from commonwatt.cli.ledger import export
from commonwatt.core.model.errors import InputError
from tests.ledger.books import BACKUP
from tests.support import commonwatt


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_bills_entries_and_trades_agree_to_the_last_digit(tmp_path):
    commonwatt("ledger", "export", BACKUP, "--out", tmp_path)
    bills = {row["member"]: row["total"] for row in rows(tmp_path / "bills.csv")}
    # Peers pay 0.25 and the retailer asks 0.30. The correction took 0.5 kWh off the last.
    assert bills == {
        "'=1+1": "-1.000000",
        "007": "-1.000000",
        "Müller & Söhne": "2.200000",
        'a,"b"': "2.050000",
    }
    owed, batches = Counter(), Counter()
    for entry in rows(tmp_path / "entries.csv"):
        owed[entry["name"] or entry["party"]] += Decimal(entry["amount"])
        batches[entry["time"], entry["revision"], entry["reversal"]] += Decimal(entry["amount"])
    assert {name: str(amount) for name, amount in owed.items()} == bills | {"retailer": "-2.250000"}
    assert list(batches.values()) == [0] * 6
    own = [row for row in rows(tmp_path / "slots.csv") if row["member"] == 'a,"b"']
    assert [
        (row["revision"], row["quality"], row["grid_buy_kwh"], row["total"]) for row in own
    ] == [
        *[("0", "measured", "1.000000", "0.550000")] * 3,
        ("1", "measured", "0.500000", "0.400000"),
    ]
    trades = rows(tmp_path / "trades.csv")
    assert sum(Decimal(trade["kwh"]) for trade in trades) == 8
    assert sum(Decimal(trade["amount"]) for trade in trades if trade["seller"] == "'=1+1") == 1


@pytest.mark.parametrize(("zone", "slots"), [("UTC", 2), ("Europe/London", 4)])
def test_a_period_is_in_local_days(tmp_path, zone, slots):
    export(tmp_path, BACKUP, datetime(2025, 6, 17), 1, zone)
    assert json.loads((tmp_path / "export.json").read_text())["slots"] == slots
    assert {row["slots"] for row in rows(tmp_path / "bills.csv")} == {str(slots)}
    for name in ("slots.csv", "entries.csv", "trades.csv"):
        assert len({row["time"] for row in rows(tmp_path / name)}) == slots


def test_a_doubtful_period_or_someone_elses_files_stop_it(tmp_path):
    with pytest.raises(InputError, match="time zone"):
        export(tmp_path, BACKUP, datetime(2025, 6, 17))
    with pytest.raises(InputError, match="They run from 2025-06-16T23:00:00Z"):
        export(tmp_path, BACKUP, datetime(2030, 1, 1), timezone="UTC")
    (tmp_path / "bills.csv").write_text("a result's own")
    with pytest.raises(InputError, match="not from an export"):
        export(tmp_path, BACKUP)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a result's own"]
