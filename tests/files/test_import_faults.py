"""Gaps, repeats, new meters and doubts."""

import contextlib
import random
from datetime import datetime, timedelta
from itertools import accumulate

import pytest

from commonwatt.core.model.errors import InputError
from tests.support import commonwatt

USE = [0.1 + row * 7 % 5 / 10 for row in range(48)]


def lines(values, header="Start,kWh", first="2024-01-15", minutes=30, form="%F %R"):
    begin = datetime.fromisoformat(first)
    times = (begin + timedelta(minutes=minutes * row) for row in range(len(values)))
    return [
        header,
        *(f"{t:{form}},{v}" for t, v in zip(times, values, strict=True) if v is not None),
    ]


def register(use, first=5000):
    return [round(value, 3) for value in accumulate(use, initial=first)]


def test_a_gap_stays_a_gap_and_is_counted(imported):
    found = imported(lines([*USE[:10], None, "", "Null", *USE[13:]]))
    assert len(found.rows) == 45
    assert found.total() == pytest.approx(sum(USE) - sum(USE[10:13]))
    assert "slots without a value, left out: 3" in found.said


def test_a_register_bridges_a_gap_with_marked_estimates(imported):
    readings = register(USE)
    readings[10:13] = [None] * 3
    found = imported(lines(readings))
    assert found.total() == pytest.approx(sum(USE))
    assert found.column("estimated")[8:14] == ["no", "yes", "yes", "yes", "yes", "no"]


@pytest.mark.parametrize(
    ("readings", "lost"),
    [
        (register(USE[:20]) + register(USE[20:], 0)[1:], 0),
        (register(USE[:20]) + register(USE[20:], 777)[1:], USE[20]),
        (register(USE[:20]) + register(USE[20:], 88_888)[1:], USE[20]),
        ([round(value % 100_000, 3) for value in register(USE, 99_995)], 0),
        ([0 if row == 20 else value for row, value in enumerate(register(USE))], 0),
        ([9e5 if row == 20 else value for row, value in enumerate(register(USE))], 0),
    ],
    ids=["from zero", "used meter", "higher meter", "roll-over", "dip", "spike"],
)
def test_a_register_that_jumps_invents_no_energy(imported, readings, lost):
    found = imported(lines(readings))
    assert found.total() == pytest.approx(sum(USE) - lost)
    assert "restarts" in found.said or "came back" in found.said


@pytest.mark.parametrize("minutes", [5, 20, 45, 120])
def test_other_slot_lengths_conserve_energy(imported, minutes):
    found = imported(lines(USE), "--slot-minutes", minutes, timezone="UTC")
    assert len(found.rows) == 1440 // minutes
    assert found.total() == pytest.approx(sum(USE))
    assert ("estimated" in found.rows[0]) == (minutes != 120)


def test_mean_power_follows_a_change_of_step(imported):
    later = lines([3000, 1000] * 72, first="2024-01-16 00:10", minutes=10)[1:]
    found = imported([*lines([500, 1500] * 24, "End,W", "2024-01-15 00:30"), *later])
    assert (len(found.rows), found.total()) == (96, pytest.approx(24 + 48))


def test_net_values_split_into_import_and_export_before_they_are_summed(imported):
    found = imported(lines([0.5, -0.2] * 24, "Start,Net (kWh)"), "--slot-minutes", 60)
    assert (found.total(), found.total("export_kwh")) == pytest.approx((12, 4.8))


def test_the_direction_flag_overrules_a_header(imported):
    found = imported(lines(USE, "Start,Consumption (kWh)"), "--direction", "export")
    assert (found.total(), found.total("export_kwh")) == pytest.approx((0, sum(USE)))


def test_units_inside_cells_are_refused_and_not_passed_over(imported):
    with pytest.raises(InputError, match="not a number"):
        imported(lines([f"{kwh} kWh,1" for kwh in USE], "Start,Import T1 kWh,Import T2 kWh"))


def test_our_own_table_reads_back_unchanged(imported):
    first = imported(lines(USE * 2, first="2024-01-15 00:30"), "--member", "1.5", timezone="UTC")
    text = [",".join(first.rows[0]), *(",".join(row.values()) for row in first.rows)]
    assert imported(text, timezone="UTC").rows == first.rows


def test_overlapping_downloads_count_once(imported, tmp_path):
    (tmp_path / "later.csv").write_text("\n".join(lines([None] * 20 + USE[20:])))
    found = imported(lines(USE[:30]), tmp_path / "later.csv", "--member", "Ann")
    assert found.total(member="Ann") == pytest.approx(sum(USE))


DOUBTS = [
    (lines([300, 200] * 24, "Start,value"), "--unit", "Wh", 12),
    (lines(USE, first="2024-02-01", form="%d/%m/%Y %R"), "--date-order", "dmy", sum(USE)),
    ([*lines(USE), "2024-01-15 00:00,5"], "--repeats", "last", sum(USE) + 4.9),
    (lines([10, 12, 15, 19]), "--values", "register", 9),
    (lines(["1,2"] * 4, "Start,Verbrauch (kWh),Consumption (kWh)"), "--import-column", "3", 8),
    (
        [row.replace(",", ";") for row in lines(["1.250", "1.100"] * 2, "Start,Wh")],
        "--decimal",
        "comma",
        4.7,
    ),
    (
        lines(["x,1", "x,3"], "Start,who,kWh") + lines(["y,2", "y,1"])[1:],
        "--member-column",
        "who",
        7,
    ),
]


@pytest.mark.parametrize(("text", "flag", "value", "total"), DOUBTS, ids=[d[1] for d in DOUBTS])
def test_a_doubt_names_the_flag_that_settles_it(imported, tmp_path, text, flag, value, total):
    with pytest.raises(InputError, match=flag):
        imported(text)
    assert not (tmp_path / "out.csv").exists()
    assert imported(text, flag, value).total() == pytest.approx(total)


def test_a_file_that_ignores_summer_time_is_not_shifted_silently(imported):
    with pytest.raises(InputError, match="--timezone UTC"):
        imported(lines(USE, first="2024-03-31"))


@pytest.mark.parametrize(
    ("row", "cell"),
    [
        (1, "2024-13-45 00:00,1"),
        (9, "soon,1"),
        (9, "2024-01-15 04:00,1O"),
        (9, "2024-01-15 04:00,0,5"),
        (9, "2024-01-15 04:00,inf"),
    ],
)
def test_a_faulty_row_is_named(imported, row, cell):
    text = lines(USE)
    text[row] = cell
    with pytest.raises(InputError, match=f"row {row + 1}"):
        imported(text)


def test_a_refusal_exits_with_2_and_keeps_the_old_output(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(5 * 10**9)
    (tmp_path / "out.csv").write_text("kept")
    done = commonwatt("import", tmp_path / "huge.csv", "--out", tmp_path / "out.csv", status=2)
    assert "limit of 4,000 MB" in done.stderr
    assert (tmp_path / "out.csv").read_text() == "kept"


NEM12 = [
    "100,NEM12,202401010000,A,B",
    "200,NMI1,E1E2Q1,1,E1,N1,M1,Wh,30,",
    "300,20240115," + "500," * 48 + "V,,,,",
    "400,1,2,S14,,",
    "400,3,48,A,,",
    "200,NMI1,E1E2Q1,2,E2,N1,M1,kWh,30,",
    "300,20240115," + "0.25," * 48 + "A,,,,",
    "200,NMI1,E1E2Q1,3,Q1,N1,M1,kVArh,30,",
    "300,20240115," + "9," * 48 + "A,,,,",
    "900",
]


def green_button():
    def entries(number, flow, power):
        reading = (
            "<IntervalReading><timePeriod><duration>900</duration><start>{}</start>"
            "</timePeriod><value>2000</value></IntervalReading>"
        )
        return (
            f'<entry><link rel="self" href="T/{number}"/><content><e:ReadingType>'
            f"<e:flowDirection>{flow}</e:flowDirection>"
            f"<e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier><e:uom>72</e:uom></e:ReadingType></content></entry>"
            f'<entry><link rel="self" href="U/1/MeterReading/{number}"/><link rel="related" '
            f'href="T/{number}"/><content><e:MeterReading/></content></entry>',
            f'<entry><link rel="up" href="U/1/MeterReading/{number}/IntervalBlock"/>'
            "<content><IntervalBlock>"
            + "".join(reading.format(1_704_067_200 + 900 * row) for row in range(4))
            + "</IntervalBlock></content></entry>",
        )

    types, blocks = zip(entries(1, 1, 0), entries(2, 19, -1), strict=True)
    return [
        '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">',
        *types,
        *blocks,
        "</feed>",
    ]


def test_nem12_adds_its_channels_and_marks_substitutes(imported):
    found = imported(NEM12)
    assert (found.total(), found.rows[0]["time"]) == (36, "2024-01-14T14:00:00Z")
    assert found.column("estimated")[:3] == ["yes", "yes", "no"]


def test_green_button_follows_its_links_to_direction_and_unit(imported):
    found = imported(green_button())
    assert (found.total(), found.total("export_kwh")) == pytest.approx((8, 0.8))


def test_xml_entities_are_refused(imported):
    with pytest.raises(InputError, match="cannot be read"):
        imported(['<!DOCTYPE feed [<!ENTITY a "b">]>', *green_button()])


FUZZED = {
    "nem12": NEM12,
    "green button": green_button(),
    "intervals": lines(USE[:6], "Datum,Zeit,Verbrauch kWh", "2023-10-29 01:00", form="%d.%m.%Y,%R"),
    "registers": lines(register(USE[:6]), "time,Import kWh"),
    "ranges": lines(USE[:4], "Period,id,Wh", form="%F %R - %F %H:59,a", minutes=60),
}


@pytest.mark.parametrize("kind", FUZZED)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(imported, kind):
    chance = random.Random(1)
    pieces = ["", ",", ";", '"', "\n", "-", "0", "99", "e9", ":", ".", " ", "é", "nan", "<", "\t"]
    for _ in range(30):
        text = "\n".join(FUZZED[kind])
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice(pieces) + text[at + chance.choice([0, 1, 2, 30]) :]
        with contextlib.suppress(InputError):
            found = imported([text])
            assert all(0 <= float(kwh) < 1e16 for kwh in found.column("import_kwh"))
