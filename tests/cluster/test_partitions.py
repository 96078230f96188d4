"""The documented cluster, with credentials and TLS, while its machines are cut off in turn."""

import sqlite3
import time
from contextlib import closing, suppress

import pytest

from commonwatt.files.cases import write_case
from tests.cluster.machines import machines
from tests.cluster.steady import steady_case
from tests.support import ROOT, commonwatt

PACE, DEADLINE = 20, 2
"""Seconds for a slot, and for each of its stages."""
BROKERS, HOSTS = ("b1", "b2", "b3"), ("h1", "h2", "h3")
CASE = steady_case()


def documented(file, **changed):
    lines = (ROOT / "deploy" / "cluster" / file).read_text().splitlines()
    settings = dict(line.split("=", 1) for line in lines if not line.startswith("#"))
    return settings | {f"COMMONWATT_{key.upper()}": str(value) for key, value in changed.items()}


class Books:
    """Watches the ledger's view, and notes when each slot opens and is first settled."""

    def __init__(self, path):
        self._path, self.opened, self.settled = path, {}, {}

    def query(self, text, *values):
        with (
            suppress(sqlite3.OperationalError),
            closing(sqlite3.connect(f"file:{self._path}?mode=ro", uri=True)) as db,
        ):
            return db.execute(text, values).fetchall()
        return []

    def wait(self, condition, seconds=6 * PACE):
        give_up = time.monotonic() + seconds
        while True:
            for (start,) in self.query("SELECT value FROM marks WHERE name = 'opened'"):
                self.opened.setdefault(start, time.monotonic())
            for (start,) in self.query("SELECT start FROM slots"):
                self.settled.setdefault(start, time.monotonic())
            if condition():
                return
            assert time.monotonic() < give_up, "the market stands still"
            time.sleep(0.1)

    def traders(self, start):
        """The hosts whose members traded as the slot was first settled."""
        query = (
            "SELECT name FROM lines JOIN members ON id = member"
            " WHERE start = ? AND revision = 0 AND peer_buy + peer_sell > 0"
        )
        return {CASE.members[CASE.index[name]].host for (name,) in self.query(query, start)}

    def back_after(self, name, change, hosts):
        """Make the change just before a slot opens. Gives the slots lost, and the seconds until
        one is settled with trades for all these hosts."""
        self.wait(lambda: max(self.opened) in self.settled)
        self.wait(lambda: time.monotonic() > self.opened[max(self.opened)] + PACE - 1)
        last, began = max(self.opened), time.monotonic()
        change()

        def whole():
            return [s for s in sorted(self.settled) if s > last and self.traders(s) == set(hosts)]

        self.wait(whole)
        start = whole()[0]
        lost, seconds = (start - last) // CASE.slot_seconds - 1, self.settled[start] - began
        print(f"{name}: {lost} slots lost, back after {seconds:.1f} s", flush=True)
        return lost, seconds


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_losing_a_broker_or_a_host_loses_no_settlement(tmp_path):
    case, credentials, state = tmp_path / "case", tmp_path / "credentials", tmp_path / "core"
    write_case(CASE, case)
    addresses = documented("broker.env")["COMMONWATT_PEERS"]
    commonwatt("credentials", case, "--out", credentials, "--tls", addresses)
    common = documented("services.env", credentials=credentials, case=case, forecast="perfect")
    books = Books(state / "ledger.sqlite")
    with machines(tmp_path) as net:
        for name, address in zip(BROKERS, addresses.split(","), strict=True):
            net.add(name, address)
            own = {"name": name, "credentials": credentials, "state": tmp_path / name}
            net.start(name, documented("broker.env", **own), "broker")
        for number, name in enumerate(("core", *HOSTS), 10):
            net.add(name, f"10.0.0.{number}")
        services = ("ledger", "gateway", "meters", "negotiation", "clock")
        timing = ("--pace", PACE, "--deadline", DEADLINE)
        net.start("core", common, "serve", *services, "--state", state, *timing)
        for name in HOSTS:
            net.start(name, common, "serve", "prosumer", "--host", name)
        books.wait(lambda: books.settled and books.traders(max(books.settled)) == set(HOSTS), 240)

        # A leader stays until it is cut off, so one of the three is sure to be the log's.
        delays = []
        for name in (*BROKERS, "h2"):
            rest = [host for host in HOSTS if host != name]
            delays.append(books.back_after(f"{name} cut", lambda n=name: net.cut(n), rest))
            delays.append(books.back_after(f"{name} still cut", lambda: None, rest))
            delays.append(books.back_after(f"{name} mended", lambda n=name: net.mend(n), HOSTS))
        last = max(books.settled)
        unread = "SELECT start FROM current_lines WHERE quality = 2 AND start <= ?"
        books.wait(lambda: not books.query(unread, last))
        verified = net.start("core", common, "ledger", "verify", state).wait(120)

    assert verified == 0, (tmp_path / "core.log").read_text()
    assert all(slots < 2 and seconds <= 2 * PACE for slots, seconds in delays), delays
    starts = [start for start in CASE.starts.tolist() if start <= last]
    draws = "SELECT start, sum(peer_buy + grid_buy), sum(peer_sell + grid_sell) FROM current_lines"
    found = books.query(f"{draws} WHERE start <= ? GROUP BY start ORDER BY start", last)
    assert found == [(start, 6_000_000, 3_000_000) for start in starts]
