"""The quick way through regular text: find its distinct cells as arrays of bytes.

Meter data repeats a few thousand times and values, so only those ever become Python objects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from commonwatt.core.model.arrays import Ints

_WIDEST_CELL = 128
_MASKS = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype="<u8")
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Lattice:
    """Where each cell lies in a text whose rows are equally long."""

    data: bytes
    firsts: Ints
    """(rows, columns) each cell's first byte."""
    lengths: Ints

    def distinct(self, columns: Sequence[int]) -> tuple[Ints, list[str]]:
        """A code for each cell of the columns, row by row, and the cell that each code means."""
        firsts, lengths = (
            part.take(columns, axis=1).ravel() for part in (self.firsts, self.lengths)
        )
        if not firsts.size:
            return firsts, []
        shortest, width = int(lengths.min()), max(-(-int(lengths.max()) // 8) * 8, 8)
        at_byte = np.ndarray(len(self.data) - width, f"V{width}", self.data, strides=(1,))
        words = list(at_byte[firsts].view("<u8").reshape(len(firsts), -1).T.copy())
        for at in range(shortest // 8, len(words)):
            words[at] &= _MASKS.take(lengths - 8 * at, mode="clip")
        twin = _first_equal(words)
        is_first = twin == np.arange(len(twin))
        packed = np.column_stack([word[is_first] for word in words])
        return (np.cumsum(is_first) - 1)[twin], _unpack(packed.tobytes(), 8 * len(words))


@lru_cache(maxsize=4)  # one utility's files mostly have the same stamps
def _unpack(packed: bytes, width: int) -> list[str]:
    text = b"\n".join(np.frombuffer(packed, f"S{width}").tolist()).decode()
    cells = text.split("\n")
    return [cell.strip('"') for cell in cells] if '"' in text else cells


def find_cells(text: str, rows: int, separator: str) -> Lattice | None:
    """None if rows differ in length, or quotes do more than wrap whole, simple cells."""
    data = text.encode() + bytes(_WIDEST_CELL + 8)
    signs = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero((signs == ord(separator)) | (signs == ord("\n")))
    width = len(ends) // rows
    if len(ends) % rows or (signs[ends[width - 1 :: width]] != ord("\n")).any() or "\x00" in text:
        return None
    firsts = np.append(0, ends[:-1] + 1)
    lengths = ends - firsts
    if '"' in text:
        wrapped = (signs[firsts] == ord('"')) & (signs[ends - 1] == ord('"')) & (lengths > 1)
        if 2 * wrapped.sum() != np.count_nonzero(signs == ord('"')):
            return None
    if lengths.max() > _WIDEST_CELL:
        return None
    return Lattice(data, firsts.reshape(rows, width), lengths.reshape(rows, width))


def _first_equal(words: list[NDArray[np.uint64]]) -> Ints:
    """For each cell, the first one equal to it. Cells that collide in the table go round again."""
    rows = np.arange(len(words[0]))
    twin = rows.copy()
    mixed = np.zeros(len(rows), np.uint64)
    while rows.size:
        for word in words:
            mixed = (mixed ^ word ^ (mixed >> np.uint64(29))) * _MIXER
        bits = min(len(rows).bit_length() + 1, 20)
        slot = (mixed >> np.uint64(64 - bits)).view(np.int64)
        table = np.empty(1 << bits, np.int32)
        table[slot[::-1]] = np.arange(len(rows) - 1, -1, -1)
        holder = table[slot]
        twin[rows] = rows[holder]
        left = np.flatnonzero(np.any([word[holder] != word for word in words], axis=0))
        rows, mixed, words = rows[left], mixed[left], [word[left] for word in words]
    return twin
