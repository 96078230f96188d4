import csv
from dataclasses import dataclass

import pytest

from commonwatt.cli.app import build


@dataclass
class Imported:
    rows: list[dict[str, str]]
    said: str

    def total(self, column="import_kwh", member=None):
        return sum(float(row[column]) for row in self.rows if member in (None, row.get("member")))

    def column(self, name):
        return [row[name] for row in self.rows]


@pytest.fixture(scope="session")
def app():
    from typer.main import get_command

    return get_command(build())


@pytest.fixture
def command(app, capsys):
    """Run a command in this process, and give what it printed. Refusals raise `InputError`."""

    def run(*arguments):
        app.main(list(map(str, arguments)), standalone_mode=False)
        return "".join(capsys.readouterr())

    return run


@pytest.fixture
def imported(command, tmp_path):
    """Import files, or lines of text, to a table."""

    def run(source, *flags, timezone="Europe/Berlin"):
        if isinstance(source, list):
            (tmp_path / "meter.csv").write_text("\n".join(source) + "\n", encoding="utf-8")
            source = tmp_path / "meter.csv"
        said = command(
            "import", source, "--timezone", timezone, "--out", tmp_path / "out.csv", *flags
        )
        with (tmp_path / "out.csv").open(encoding="utf-8") as file:
            return Imported(list(csv.DictReader(file)), said)

    return run
