"""Writing CSV files that are safe to open in a spreadsheet."""

import csv
import io
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TextIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from commonwatt.core.model.arrays import Floats, Ints

Cells: TypeAlias = NDArray[np.bytes_]

_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20].)", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not _NUMBER.fullmatch(text)


def safe_text(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would run it as a formula (OWASP's rule)."""
    return "'" + text if _is_formula(text) else text


def plain_text(text: str) -> str:
    """Undo `safe_text`."""
    return text[1:] if text.startswith("'") and _is_formula(text[1:]) else text


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A UTF-8 file that takes the place of `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def number_cells(values: Floats, decimals: int = 9) -> Cells:
    """The shortest text of each rounded value; NaN gives an empty cell."""
    rounded = values.round(decimals) + 0.0
    thousandths = np.rint(rounded * 1000)
    if ((thousandths / 1000 == rounded) & (rounded >= 0) & (rounded < 10)).all():
        return _thousandths()[thousandths.astype(np.int64)]
    distinct, which = np.unique(rounded.ravel(), return_inverse=True)
    cells = np.array(list(map(repr, distinct.tolist())), dtype=np.bytes_)
    cells[np.isnan(distinct)] = b""
    return cells[which].reshape(values.shape)


@cache
def _thousandths() -> Cells:
    """Homes' meters count in Wh, so nearly all their values are in this table."""
    return np.array([repr(wh / 1000) for wh in range(10_000)], dtype=np.bytes_)


def time_cells(moments: Ints) -> Cells:
    """ISO 8601, in UTC."""
    return np.datetime_as_string(moments.astype("datetime64[s]"), timezone="UTC").astype("S20")


def csv_lines(columns: Sequence[Cells]) -> str:
    """Rows from columns of finished cells, each (R,) or (R, K), without a Python call per row."""
    rows, parts = len(columns[0]), []
    for cells in (cells for cells in columns if cells.size):
        padded = np.full((cells.size, cells.itemsize + 1), ord(","), np.uint8)
        padded[:, :-1] = np.ascontiguousarray(cells).view(np.uint8).reshape(cells.size, -1)
        parts.append(padded.reshape(rows, -1))
    table = np.hstack(parts)
    table[:, -1] = ord("\n")
    return table.tobytes().translate(None, b"\x00").decode()


def csv_line(cells: Sequence[str]) -> str:
    """One row of text, safe and quoted, for writers too busy for `write_csv`."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(safe_text, cells))
    return line.getvalue()


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a whole file or nothing. Pass text as it is: every `str` goes through `safe_text`."""
    with replacing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([safe_text(name) for name in header])
        writer.writerows(
            [safe_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
        )
