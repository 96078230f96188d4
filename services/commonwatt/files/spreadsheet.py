"""Writing CSV files that are safe to open in a spreadsheet."""

import csv
import io
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from commonwatt.core.model.arrays import Floats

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


def number_texts(values: Floats, decimals: int = 9) -> list[str]:
    """The shortest text of each rounded value, flattened; NaN gives an empty cell."""
    distinct, which = np.unique(values.round(decimals).ravel() + 0.0, return_inverse=True)
    texts = np.array(list(map(repr, distinct.tolist())), dtype=object)
    texts[np.isnan(distinct)] = ""
    return texts[which].tolist()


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
