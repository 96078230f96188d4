"""Reading the log through a service, for logins that the broker keeps away from JetStream."""

from pydantic import ConfigDict, Field

from commonwatt.bus.messages.base import Message, Part


class Recall(Message):
    """Ask for a page of records. The ledger or the clock answers with `Recalled`."""

    SUBJECT = "cw.recall.{user}"

    user: str
    """The login, which decides what may be read."""
    filter: str = Field(max_length=2000, pattern=r"^\S*$")
    """A subject of the log; empty for all."""
    after: int = Field(ge=0, lt=2**63)
    """A sequence number."""
    since: float | None = Field(ge=0, lt=2**33)
    """By the broker's wall clock. It counts only while `after` is 0."""


class Record(Part):
    """One stored message, or one part of a large one."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    sequence: int
    time: float
    subject: str
    headers: dict[str, str] | None
    data: bytes
    pending: int
    """How many more there are."""


class Recalled(Message):
    """A page of records, oldest first. It is empty if there are none that the login may read."""

    records: list[Record]
