"""The clock's messages."""

from typing import Annotated

from pydantic import Field

from commonwatt.bus.messages.base import HostMessage, Message, Moment

Seconds = Annotated[float, Field(gt=0, le=86_400)]


class SlotOpened(Message):
    """Trading for a slot begins."""

    SUBJECT = "cw.log.clock.opened"

    start: Moment
    deadline_seconds: Seconds
    """What each stage may take before its safe outcome applies."""
    again: bool = False
    """A resumed replay opens its unsettled slot anew; what was said of it before is void."""


class Dispatched(HostMessage):
    """A host has sent its set-points for the slot."""

    SUBJECT = "cw.host.{host}.dispatched"

    start: Moment


class SlotEnded(Message):
    """This slot and all before it are over, and can be settled."""

    SUBJECT = "cw.log.clock.ended"

    start: Moment
    deadline_seconds: Seconds
    """How long the ledger waits for readings before it estimates."""


class DeviceTime(Message):
    """Tells simulated devices, over MQTT, to live until the end of this slot and report."""

    SUBJECT = "cw.time"

    start: Moment
