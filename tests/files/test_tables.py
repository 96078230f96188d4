"""The quick and the careful reader, numbers and stamps, against Python's own parsers."""

import csv
import io
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from commonwatt.files.tables import read_table, sources
from commonwatt.files.tables.bulk import find_cells
from commonwatt.files.tables.numbers import NumberReader
from commonwatt.files.tables.stamps import LOCAL, read_stamps
from commonwatt.files.tables.words import Problems


@given(st.lists(st.lists(st.text('ab1é," ', max_size=12), min_size=2, max_size=2), min_size=1))
def test_the_quick_reader_agrees_with_the_csv_module_or_stands_back(rows):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    lattice = find_cells(text.getvalue(), len(rows), ",")
    if lattice is None:
        assert '"' in text.getvalue()
    else:
        codes, cells = lattice.distinct([0, 1])
        assert [cells[code] for code in codes] == [cell for row in rows for cell in row]


def test_blocks_of_both_kinds_join_up_with_the_right_row_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK_CHARACTERS", 4000)
    rows = [f"name {row % 700},{row}.5" for row in range(5000)]
    rows[2500:2500] = ["", "who,kwh"]
    (tmp_path / "t.csv").write_text("\n".join(["A title", "who,kwh", *rows]))
    body = read_table(tmp_path / "t.csv").load([0], [1], Problems())
    assert body.numbers[:, 0].tolist() == [row + 0.5 for row in range(5000)]
    assert [body.text[0][row] for row in range(5000)] == [f"name {r % 700}" for r in range(5000)]
    assert body.lines[[0, 2499, 2500, -1]].tolist() == [3, 2502, 2505, 5004]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234", "0.5"], [1.234, 0.5]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1 234,5", "\u22120,5", "1e-3", "1'000"], [1234.5, -0.5, 0.001, 1000]),
    ],
)
def test_the_other_numbers_settle_what_a_mark_means(cells, values):
    read, faults = NumberReader().read(cells)
    assert (read.tolist(), faults) == (values, {})


@pytest.mark.parametrize("cell", ["1.234", "1_0", "1e999", "0x10", "1,2,3", "5%"])
def test_a_doubtful_number_is_not_guessed(cell):
    assert list(NumberReader().read(["0,5", cell])[1]) == [1]


FORMS = ["%F %T", "%d.%m.%Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p", "%a, %d %B %Y %T", "%Y%m%dT%H%M%S"]


@given(st.datetimes(datetime(1980, 1, 1), datetime(2100, 1, 1)), st.sampled_from(FORMS))
def test_a_stamp_reads_back_in_any_spelling(moment, form):
    stamps = read_stamps([moment.strftime(form)], "here")
    expected = moment.replace(tzinfo=UTC, microsecond=0).timestamp()
    assert (stamps.wall[0], stamps.offset[0]) == (expected, LOCAL)
