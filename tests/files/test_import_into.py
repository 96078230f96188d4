"""Building and extending a case."""

import csv
import re
import shlex
from datetime import datetime, timedelta

import numpy as np
import pytest

from commonwatt.core.model.errors import InputError
from commonwatt.files.cases import read_case
from tests.support import ROOT


@pytest.fixture
def export(tmp_path):
    """Write a file whose value is the day of the month, over 10."""

    def write(name, days, header="Start,Import (kWh)", minutes=30):
        begin = datetime(2025, 6, 1)
        times = [
            begin + timedelta(days=day - 1, minutes=m)
            for day in days
            for m in range(0, 1440, minutes)
        ]
        (tmp_path / name).parent.mkdir(exist_ok=True)
        cells = header.count(",")
        (tmp_path / name).write_text(
            "\n".join([header, *(f"{t:%F %R}" + f",{t.day / 10}" * cells for t in times)])
        )
        return tmp_path / name

    return write


@pytest.fixture
def into(command, tmp_path):
    return lambda *arguments: command(
        "import", *arguments, "--timezone", "UTC", "--into", tmp_path / "case"
    )


def test_a_gap_is_estimated_and_listed_until_the_truth_arrives(into, export, tmp_path):
    said = into(export("ann.csv", [1, 2, 4]), "--buy", 0.3, "--sell", 0.1)
    assert "of which 9.600 fill gaps" in said
    assert read_case(tmp_path / "case").demand_kwh[::48, 0].tolist() == [0.1, 0.2, 0.2, 0.4]
    listed = (tmp_path / "case/estimated.csv").read_text()
    assert "demand,ann,2025-06-03T00:00:00Z,2025-06-04T00:00:00Z" in listed
    into(export("ann.csv", [3, 5]))
    case = read_case(tmp_path / "case")
    assert case.demand_kwh[::48, 0].tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert (case.buy_price == 0.3).all()
    assert not (tmp_path / "case/estimated.csv").exists()


def test_a_new_case_takes_the_period_that_its_members_share(into, export, tmp_path):
    said = into(export("ann.csv", [1, 2, 3]), export("bo.csv", [2, 3, 4], minutes=15), "--buy", 0.3)
    case = read_case(tmp_path / "case")
    assert case.demand_kwh[::48].tolist() == [[0.2, 0.4], [0.3, 0.6]]
    assert "43.200 kWh of demand lie outside" in said


def test_a_member_that_would_be_mostly_invented_is_refused_and_nothing_changes(
    into, export, tmp_path
):
    into(export("ann.csv", [1, 2, 3, 4]), "--buy", 0.3)
    before = {file: file.read_bytes() for file in (tmp_path / "case").iterdir()}
    with pytest.raises(InputError, match="--period all"):
        into(export("bo.csv", [4]))
    assert before == {file: file.read_bytes() for file in (tmp_path / "case").iterdir()}
    into(export("bo.csv", [4]), "--period", "all")
    assert (read_case(tmp_path / "case").demand_kwh[:, 1] == 0.4).all()


@pytest.mark.parametrize("order", [1, -1])
def test_prices_and_meters_can_come_in_either_order(into, export, tmp_path, order):
    prices = export("spot.csv", [1, 2, 3], "Start,Price (GBP/MWh)", 60)
    steps = [(export("ann.csv", [2]),), (prices, "--prices", "--price-add", 0.1)][::order]
    assert "not whole yet" in into(*steps[0])
    assert "ready" in into(*steps[1])
    case = read_case(tmp_path / "case")
    assert (case.settings.currency, case.demand_kwh.sum()) == ("GBP", pytest.approx(9.6))
    assert case.buy_price == pytest.approx(0.1002)


def test_prices_that_miss_the_cases_period_say_so(into, export):
    into(export("ann.csv", [1]), "--buy", 0.3)
    said = into(export("spot.csv", [5], "Start,Price (EUR/MWh)"), "--prices")
    assert "only 0 of the case's 48 slots" in said


def test_prices_in_another_currency_are_refused(into, export):
    into(export("ann.csv", [1]), "--buy", 0.3, "--currency", "GBP")
    with pytest.raises(InputError, match="--price-factor"):
        into(export("spot.csv", [1], "Start,Price (EUR/MWh)"), "--prices")


def test_extending_a_case_keeps_what_it_had(command, into, export, tmp_path):
    command("init", tmp_path / "case")
    before, settings = read_case(tmp_path / "case"), (tmp_path / "case/case.toml").read_text()
    said = into(export("new.csv", [16, 17, 18], "Start,Import kWh,Export kWh"), "--member", "=1+1")
    assert "needs a bus" in said
    members = tmp_path / "case/members.csv"
    members.write_text(members.read_text().replace("'=1+1,", "'=1+1,north1"))
    after = read_case(tmp_path / "case")
    assert (after.members[:-1], after.names[-1]) == (before.members, "=1+1")
    assert np.array_equal(after.demand_kwh[:, :-1], before.demand_kwh)
    assert after.generation_kwh[:, -1].sum() == pytest.approx(48 * 5.1)
    assert (tmp_path / "case/case.toml").read_text() == settings


def test_the_manuals_commands_lead_from_exports_to_a_report(command, export, tmp_path, monkeypatch):
    export("exports/anna.csv", [1, 2], "Start,Import kWh,Export kWh")
    export("exports/ben.csv", [1, 2], minutes=15)
    export("spot.csv", [1, 2], "Start,Price (EUR/MWh)", 60)
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/import.md").read_text(encoding="utf-8")
    lines = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines()
    for line in lines:
        command(*shlex.split(line, comments=True)[1:])
    assert len(lines) >= 4
    assert (tmp_path / "result/report.html").exists()
    with (tmp_path / "result/bills.csv").open(encoding="utf-8-sig") as file:
        assert [row["member"] for row in csv.DictReader(file)] == ["anna", "ben"]
