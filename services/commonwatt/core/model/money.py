"""Whole numbers for the books: millionths of a currency unit, and millionths of a kWh."""

import numpy as np
from numpy.typing import ArrayLike

from commonwatt.core.model.arrays import Ints

MICRO = 1_000_000


def to_micro(amounts: ArrayLike) -> Ints:
    """Round money or kWh to the nearest millionth."""
    return np.rint(np.asarray(amounts, dtype=np.float64) * MICRO).astype(np.int64)


def format_micro(amount: int) -> str:
    """Write millionths as an exact decimal."""
    whole, part = divmod(abs(amount), MICRO)
    return f"{'-' if amount < 0 else ''}{whole}.{part:06d}"
