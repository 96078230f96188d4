"""Three brokers on loopback."""

import socket
from contextlib import ExitStack, closing

import pytest

from commonwatt.bus import streams
from commonwatt.bus.access.folder import write_credentials
from commonwatt.bus.access.logins import logins
from commonwatt.bus.broker import embedded_broker
from commonwatt.bus.configuration import Cluster
from commonwatt.bus.connection import connect
from commonwatt.bus.endpoint import Address, Endpoint
from commonwatt.bus.setup import Setup
from commonwatt.core.model.errors import InputError
from commonwatt.ledger.archive import read_backup
from commonwatt.ledger.copying import log_on, restore_to_bus, restore_to_folder
from commonwatt.ledger.view import FILE_NAME, View
from tests.access.secured import trade
from tests.ledger.books import BACKUP, CASE, OPTIONS, findings, wind_meters


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [each.getsockname()[1] for each in sockets]


async def test_books_move_to_a_cluster_and_outlive_the_logs_leader(tmp_path):
    credentials, ports = tmp_path / "credentials", free_ports(3)
    write_credentials(credentials, logins(CASE, 1))
    await wind_meters(tmp_path)
    peers = [Address.parse("127.0.0.1", port) for port in ports]
    with ExitStack() as stack:
        brokers = {
            name: stack.enter_context(
                embedded_broker(
                    tmp_path / name,
                    name=name,
                    credentials=credentials,
                    cluster=Cluster(port, peers),
                )
            )
            for name, port in zip("abc", ports, strict=True)
        }
        urls = [(b.endpoint.bus_url, b.endpoint.mqtt_url) for b in brokers.values()]
        endpoint = Endpoint(*map(",".join, zip(*urls, strict=True)), credentials)
        async with connect(endpoint, "operator") as bus:
            with pytest.raises(InputError, match="--replicas 3"):
                await restore_to_bus(read_backup(BACKUP), bus)
            await restore_to_bus(read_backup(BACKUP), bus, replicas=3)
            setup = Setup(
                CASE, endpoint, OPTIONS.model_copy(update={"replicas": 3}), None, tmp_path
            )
            await trade(setup, 5)
            leader = (await streams.info(bus, "CW_LOG"))["cluster"]["leader"]
        brokers[leader].process.kill()
        await trade(setup, 7)
        async with connect(endpoint, "ledger") as bus:
            found = await findings(await log_on(bus))
    assert (found.problems, found.slots) == ([], 7)
    with closing(View(tmp_path / FILE_NAME)) as view:
        assert view.bill("007", 0).totals["peer_sell"] == 7_000_000
    with (
        pytest.raises(InputError, match="one broker of a cluster"),
        embedded_broker(tmp_path / "a"),
    ):
        pass


async def test_a_single_brokers_books_are_never_handed_to_a_cluster(tmp_path):
    await restore_to_folder(read_backup(BACKUP), tmp_path)
    joined = embedded_broker(tmp_path / "broker", cluster=Cluster(free_ports(1)[0], []))
    with pytest.raises(InputError, match="Back them up"), joined:
        pass
