"""`ledger verify` passes sound books, and names each kind of tampering."""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from commonwatt.cli.ledger import rebuild, restore
from commonwatt.core.model.errors import InputError
from commonwatt.files.cases import write_case
from commonwatt.ledger.archive import read_backup, write_backup
from commonwatt.ledger.verifying import snapshot, verify
from commonwatt.ledger.view import FILE_NAME, View
from tests.ledger.books import BACKUP, CASE, edited, findings, log_of, records, settlements
from tests.support import commonwatt


def shift(*changes):
    """Add amounts to cells of a settlement: (part, column, row, amount)."""

    def change(settlement):
        for part, *keys, last, amount in changes:
            cells = settlement[part]
            for key in keys:
                cells = cells[key]
            cells[last] += amount

    return change


async def test_the_first_releases_backup_is_sound():
    found = await findings(read_backup(BACKUP))
    assert (found.problems, found.notes, found.slots, found.corrections) == ([], [], 4, 1)


# Rows 0 and 2 sell, rows 1 and 3 buy.
@pytest.mark.parametrize(
    ("change", "named"),
    [
        (shift(("lines", "retail", 1, -1)), "do not sum to zero"),
        (shift(("lines", "peer", 1, -1), ("lines", "peer", 3, 1)), "add up to the money"),
        (shift(("lines", "peer", 1, -1), ("accounts", "dso", 1)), "peer payments do not cancel"),
        (shift(("lines", "retail", 1, -1), ("accounts", "dso", 1)), "retailers' accounts"),
        (shift(("lines", "flexibility", 1, -1), ("lines", "retail", 3, 1)), "DSO's account"),
        (shift(("trades", "price", 0, 0.01)), "add up to the money"),
        (shift(("trades", "energy", 0, 1)), "add up to the energy"),
        (shift(("lines", "peer_buy", 1, -9), ("lines", "grid_buy", 1, 9)), "different shares"),
        (shift(("lines", "grid_buy", 1, -1)), "not what its meter read"),
        (shift(("lines", "grid_buy", 1, 5), ("lines", "grid_sell", 1, 5)), "buys and sells"),
        (shift(("lines", "cluster", 0, 1)), "may not sell"),
        (shift(("lines", "alone", 0, 2**70)), "cannot be used"),
        (lambda s: s["lines"].update(member=["007"] * 4), "has 4 lines"),
        (lambda s: s.update(currency="EUR"), "currency changes"),
        (lambda s: s.update(revision=1), "a revision before it is missing"),
    ],
)
async def test_a_changed_settlement_is_found(change, named):
    listed = await records()
    second = settlements(listed)[1]
    listed[second] = edited(listed[second], change)
    assert named in " ".join((await findings(log_of(listed))).problems)


async def test_a_slot_settled_twice_never_or_out_of_turn_is_found():
    listed = await records()
    first, second, third, *_ = settlements(listed)

    async def problems(changed, renumber=True):
        return " ".join((await findings(log_of(changed, renumber))).problems)

    without = listed[:second] + listed[second + 1 :]
    assert "it was settled before" in await problems([*listed, listed[first]])
    assert "2025-06-16T23:30:00Z was never settled" in await problems(without)
    assert "23:00:00Z was never settled" in await problems(listed[:first] + listed[first + 1 :])
    assert "comes after a later slot" in await problems([*without, listed[second]])
    assert "had not ended" in await problems([*listed[: second + 1], listed[third]])
    assert "Records 3 to 3 are missing" in await problems(listed[:2] + listed[3:], renumber=False)


async def test_what_a_crash_or_a_hosts_rubbish_leaves_is_no_problem():
    listed = await records()
    last = settlements(listed)[3]
    half = replace(listed[last], headers={"Cw-Part": "cut 0 2"}, data=listed[last].data[:100])
    rubbish = replace(listed[0], subject="cw.log.commitment.h1", data=b"\xff")
    found = await findings(log_of([*listed[:last], half, rubbish]))
    assert (found.problems, found.slots) == ([], 3)
    assert found.notes == ["1 slots have ended, and are not yet settled."]


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    folder = tmp_path_factory.mktemp("books")
    write_case(CASE, folder / "case")
    restore(BACKUP, folder / "state")
    rebuild(folder / "state", folder / "case")
    return folder / "state"


async def view_problems(path, source):
    scratch = path.with_name("scratch.sqlite")
    with closing(View(scratch)) as books, snapshot(path, scratch) as view:
        return " ".join((await verify(source, books, view)).problems)


def tamper(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        assert db.execute(statement).rowcount


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("UPDATE lines SET retail = retail - 1 WHERE member = 2", "table lines: 5 rows that"),
        ("DELETE FROM lines WHERE revision = 1", "table lines: 4 rows missing"),
        ("UPDATE trades SET price = 0.2 WHERE number = 0", "table trades"),
        ("UPDATE accounts SET amount = 7 WHERE account = 'dso'", "table accounts"),
        ("UPDATE slots SET revision = 0 WHERE revision = 1", "table slots: 1 rows"),
        ("UPDATE members SET name = 'eve' WHERE name = '007'", "table lines"),
        ("UPDATE readings SET import_kwh = 1 WHERE member = 2", "table readings"),
        ("UPDATE marks SET value = 'other' WHERE name = 'log'", "books that this log does not"),
        ("UPDATE marks SET value = 0 WHERE name = 'applied'", "table lines"),
    ],
)
async def test_a_changed_view_is_found(state, tmp_path, statement, named):
    tamper(path := shutil.copyfile(state / FILE_NAME, tmp_path / FILE_NAME), statement)
    assert named in await view_problems(path, read_backup(BACKUP))


async def test_a_view_may_lag_behind_the_log_but_not_lead_it(state, tmp_path):
    listed = await records()
    for name, changed in (("lags", [*listed, listed[0]]), ("leads", listed[:-1])):
        (tmp_path / name).mkdir()
        path = shutil.copyfile(state / FILE_NAME, tmp_path / name / FILE_NAME)
        assert bool(await view_problems(path, log_of(changed))) == (name == "leads")


def test_the_command_fails_on_a_damaged_view_until_it_is_rebuilt(state, tmp_path):
    copy = shutil.copytree(state, tmp_path / "result" / "state").parent
    (copy / "state" / FILE_NAME).write_bytes(b"not a database" * 100)
    assert "ledger rebuild" in commonwatt("ledger", "verify", copy, status=1).stderr
    with pytest.raises(InputError, match="none of its members"):
        rebuild(copy)
    commonwatt("ledger", "rebuild", copy, "--case", state.parent / "case")
    said = commonwatt("ledger", "verify", copy).stdout
    assert said == "The books are sound: 4 slots, 1 corrections, 32 records. The view agrees.\n"
    assert (copy / "state" / "ledger.replaced-1.sqlite").read_bytes().startswith(b"not a database")


def test_the_command_fails_on_a_tampered_log(tmp_path):
    listed = asyncio.run(records())
    asyncio.run(write_backup(log_of([*listed, listed[-1]]), tmp_path / "twice"))
    done = commonwatt("ledger", "verify", tmp_path / "twice", status=1)
    assert done.stdout == "Record 33, 2025-06-17T00:30:00Z, revision 1: it was settled before.\n"
