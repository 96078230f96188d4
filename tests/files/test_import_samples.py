"""Utilities' own files, against the totals that come with them."""

import numpy as np
import pytest

from commonwatt.files.cases import read_case

SAMPLES = [
    ("uk-octopus.csv", "Europe/London", 5666.885, 0, "2023-01-01T00:00"),
    ("uk-low-carbon-london.csv", "UTC", 6095.672, 0, "2012-10-12T00:30"),
    ("fr-enedis.csv", "Europe/Paris", 5830.467, 0, "2023-08-08T22:00"),
    ("be-fluvius.csv", "Europe/Brussels", 1462.321, 124.930, "2023-10-21T22:00"),
    ("nl-homewizard.csv", "Europe/Amsterdam", 1356.427, 861.118, "2022-08-31T22:00"),
    ("at-netz-noe.csv", "Europe/Vienna", 1727.462, 0, "2022-12-31T23:00"),
    ("at-wiener-netze.csv", "Europe/Vienna", 2433.737, 0, "2023-06-21T22:00"),
    ("ie-esb.csv", "Europe/Dublin", 7174.001, 4711.560, "2022-12-08T23:30"),
    ("au-nem12.csv", "Australia/Brisbane", 270.738, 589.172, "2023-02-28T14:00"),
    ("us-green-button.xml", "America/New_York", 199.563, 0, "2014-01-01T05:00"),
    ("pcdg-workbook.xlsx", "UTC", 575.639, 26.001, "2013-01-01T00:00"),
]


@pytest.mark.parametrize(("name", "zone", "drawn", "fed", "first"), SAMPLES)
def test_each_sample_gives_its_totals(imported, shared, name, zone, drawn, fed, first):
    found = imported(shared / "meter-files" / name, timezone=zone)
    assert found.total() == pytest.approx(drawn, abs=6e-4)
    assert found.total("export_kwh") == pytest.approx(fed, abs=6e-4)
    assert found.rows[0]["time"] == f"{first}:00Z"
    assert len({(row["time"], row["member"]) for row in found.rows}) == len(found.rows)


def test_a_year_of_prices_has_every_hour_once(imported, shared):
    found = imported(shared / "meter-files/entsoe-prices.csv", "--prices", timezone="Europe/Warsaw")
    assert list(found.rows[0]) == ["time", "price"]
    assert found.total("price") / 8760 == pytest.approx(0.16672, abs=5e-6)
    hours = np.array([time[:-1] for time in found.column("time")], "datetime64[h]")
    assert len(hours) == 8760
    assert (np.diff(hours).astype(int) == 1).all()
    doubled = [row["price"] for row in found.rows if row["time"].startswith("2022-10-30T0")]
    assert doubled[:2] == ["0.09996", "0.09723"]


def test_the_papers_workbook_becomes_a_whole_case(command, shared, tmp_path):
    workbook, folder = shared / "meter-files/pcdg-workbook.xlsx", tmp_path / "case"
    command("import", workbook, "--timezone", "UTC", "--into", folder)
    case = read_case(folder)
    assert (len(case.members), len(case.starts), case.settings.currency) == (25, 48, "GBP")
    assert case.demand_kwh.sum() == pytest.approx(575.639, abs=6e-4)
    assert case.generation_kwh.sum() == pytest.approx(26.001, abs=6e-4)
    assert case.buy_price[0, 0] == pytest.approx(0.136035515)
