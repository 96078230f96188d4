from contextlib import closing

import pytest

from commonwatt.ledger.meterbook import OWN
from commonwatt.ledger.view import View


@pytest.mark.parametrize(
    ("query", "key"),
    [
        ("SELECT * FROM current_trades", "start=? AND revision=?"),
        ("SELECT * FROM current_lines WHERE member = 1", "start=? AND revision=? AND member=?"),
        (f"SELECT * {OWN.replace('?', '1')}", "time=? AND member=?"),
    ],
)
def test_joins_look_rows_up_by_key_so_long_books_stay_quick(query, key):
    with closing(View(None)) as view:
        assert key in str(view.db.execute(f"EXPLAIN QUERY PLAN {query}").fetchall())
