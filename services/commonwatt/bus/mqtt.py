"""An MQTT connection that comes back by itself."""

import asyncio
import logging
import secrets
import socket
from collections.abc import Callable, Iterable, Sequence
from itertools import cycle

import aiomqtt
from paho.mqtt.client import MQTTMessage

from commonwatt.bus.endpoint import Endpoint
from commonwatt.core.model.errors import BusError

RETRY_SECONDS = 0.2
SUBSCRIBE_AT_ONCE = 200
PACKETS_PER_WRITE = 500
REFUSED_LOGIN = (4, 5, 134, 135)

log = logging.getLogger("commonwatt.mqtt")
quiet = logging.getLogger("commonwatt.mqtt.client")
quiet.setLevel(logging.CRITICAL)


class Link:
    """Hands each message on its topics to `on_message(topic, payload)`, for as long as it runs."""

    def __init__(
        self,
        endpoint: Endpoint,
        user: str,
        topics: Sequence[str],
        on_message: Callable[[str, bytes], object],
    ) -> None:
        self._endpoint, self._user, self._topics = endpoint, user, topics
        self._on_message = on_message
        self._client: aiomqtt.Client | None = None
        self.ready = asyncio.Event()
        self.problem = ""
        self.connects = 0

    async def run(self) -> None:
        addresses = self._endpoint.mqtt_addresses()
        for address in cycle(addresses):
            user, password = self._endpoint.login(self._user, address) or (None, None)
            client = aiomqtt.Client(
                address.host,
                address.port,
                username=user,
                password=password,
                identifier=f"commonwatt-{secrets.token_hex(6)}",
                tls_context=self._endpoint.tls(address),
                keepalive=5 if len(addresses) > 1 else 30,  # sooner, with another to go to
                logger=quiet,
                max_queued_incoming_messages=1_000_000,
                socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            )
            try:
                await self._listen(client)
            except aiomqtt.MqttError as error:
                if isinstance(error, aiomqtt.MqttCodeError) and error.rc in REFUSED_LOGIN:
                    raise BusError(f"The MQTT broker at {address} refused the login.") from error
                self.problem = f"{address}: {error}"
                log.info("MQTT %s", self.problem)
            await asyncio.sleep(RETRY_SECONDS)

    async def publish(self, messages: Iterable[tuple[str, bytes]], timeout: float = 30) -> bool:
        """Send messages, and say whether the broker has them all.

        Only the last waits for an acknowledgement, which vouches for those before it on the same
        connection. Waiting for each one costs several times as much.
        """
        client, listed = self._client, list(messages)
        if client is None or not listed:
            return not listed
        *burst, last = listed
        for first in range(0, len(burst), PACKETS_PER_WRITE):
            # The client's own publish spends a system call on each, and takes ten times as long.
            packets = b"".join(_packet(*one) for one in burst[first : first + PACKETS_PER_WRITE])
            client._client._packet_queue(0, packets, 0, 1)
        sending = asyncio.ensure_future(client.publish(*last, qos=1, timeout=timeout))
        try:
            while not sending.done() and self._client is client:
                await asyncio.wait([sending], timeout=RETRY_SECONDS)
            return sending.done() and sending.exception() is None
        finally:
            sending.cancel()

    def _take(self, _: object, __: object, message: MQTTMessage) -> None:
        self._on_message(message.topic, bytes(message.payload))

    async def _listen(self, client: aiomqtt.Client) -> None:
        async with client:
            # A plain callback: the client's iterator starts a task for every message.
            client._client.on_message = self._take
            for first in range(0, len(self._topics), SUBSCRIBE_AT_ONCE):
                await client.subscribe([(t, 0) for t in self._topics[first:][:SUBSCRIBE_AT_ONCE]])
            self._client, self.connects = client, self.connects + 1
            self.ready.set()
            try:
                async for _ in client.messages:  # ends with an error when the connection is lost
                    pass
            finally:
                self._client = None
                self.ready.clear()


def _packet(topic: str, payload: bytes) -> bytes:
    """A PUBLISH at QoS 0 (MQTT 3.1.1, section 3.3)."""
    name, head = topic.encode(), bytearray([0x30])
    left = 2 + len(name) + len(payload)
    while left > 127:
        left, low = divmod(left, 128)
        head.append(low | 128)
    return b"".join((head, bytes([left]), len(name).to_bytes(2), name, payload))
