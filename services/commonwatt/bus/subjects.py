"""Names on the bus, and how users' text becomes one token of a subject or topic."""

import re
from functools import lru_cache

LOG_STREAM = "CW_LOG"
LOG = "cw.log."
"""What is published here is stored."""
FACT = "cw.fact."
"""The broker repeats each record here once it is stored."""

INBOX_STREAM = "CW_INBOX"
DEVICE_READINGS = "cw.device.*.reading"
DEVICE_RAW = "cw.device.*.raw"
"""A real device's own payload, relayed from another MQTT broker."""

_UNSAFE = re.compile(r"[^A-Za-z0-9_-]")


@lru_cache(maxsize=1 << 18)
def token(text: str) -> str:
    """Percent-encode all but letters, digits, `_` and `-`."""
    return _UNSAFE.sub(lambda found: "".join(f"%{b:02X}" for b in found[0].encode()), text)


def raw_subject(member: str) -> str:
    return DEVICE_RAW.replace("*", token(member))


def topic_of(subject: str) -> str:
    """The MQTT topic of one of our own subjects."""
    return subject.replace(".", "/").replace("*", "+")


def subject_of(topic: str) -> str:
    """The subject on which NATS delivers an MQTT topic: `/` is `.`, and `.` is `//`."""
    return ".".join(level.replace(".", "//") or "/" for level in topic.split("/"))
