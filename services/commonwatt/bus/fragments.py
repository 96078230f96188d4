"""Messages larger than the broker allows travel in parts, marked by a header."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field

HEADER = "Cw-Part"
"""`ID NUMBER COUNT`, numbered from 0."""
PART_BYTES = 512 * 1024
MAX_PARTS = 512
MAX_OPEN_PER_SUBJECT = 4


def split(payload: bytes) -> list[tuple[dict[str, str], bytes]]:
    """The headers and the payload of each part."""
    if len(payload) <= PART_BYTES:
        return [({}, payload)]
    name, offsets = secrets.token_hex(8), range(0, len(payload), PART_BYTES)
    return [
        ({HEADER: f"{name} {number} {len(offsets)}"}, payload[offset : offset + PART_BYTES])
        for number, offset in enumerate(offsets)
    ]


@dataclass
class _Open:
    position: int
    parts: dict[int, bytes] = field(default_factory=dict)


class Assembler:
    """Joins parts again. Its bounds are per subject, so one sender cannot crowd out another."""

    def __init__(self) -> None:
        self._open: dict[str, dict[str, _Open]] = {}

    def add(
        self, subject: str, headers: Mapping[str, str] | None, data: bytes, position: int = 0
    ) -> bytes | None:
        """The whole payload, once this part completes it. Raises ValueError for a bad header."""
        if not headers or HEADER not in headers:
            return data
        name, *numbers = headers[HEADER].split()
        number, count = map(int, numbers)
        if not 0 <= number < count <= MAX_PARTS:
            raise ValueError(f"part {number} of {count}")
        waiting = self._open.setdefault(subject, {})
        parts = waiting.setdefault(f"{name} {count}", _Open(position)).parts
        parts[number] = data
        if len(parts) < count:
            if len(waiting) > MAX_OPEN_PER_SUBJECT:
                del waiting[next(iter(waiting))]
            return None
        del waiting[f"{name} {count}"]
        if not waiting:
            del self._open[subject]
        return b"".join(parts[number] for number in range(count))

    def forget(self, subject: str) -> None:
        self._open.pop(subject, None)

    def oldest(self, since: int) -> int | None:
        """The position of the first part of the oldest unfinished message after `since`."""
        positions = (o.position for waiting in self._open.values() for o in waiting.values())
        return min((position for position in positions if position > since), default=None)
