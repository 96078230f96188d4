"""Grid files in: OpenDSS, pandapower JSON and power-grid-model JSON."""

import re
from pathlib import Path

from commonwatt.core.grid import Grid, Network
from commonwatt.core.model.case import Case
from commonwatt.core.model.errors import InputError
from commonwatt.core.model.members import Phase
from commonwatt.files.grids.opendss import read_opendss
from commonwatt.files.grids.reading import Reading

__all__ = ["DEMO_FEEDER", "Reading", "demo_places", "load_grid", "read_network"]

DEMO_FEEDER = Path(__file__).with_name("ieee-european-lv.dss")
"""The IEEE European LV test feeder, in one file that carries its credit."""

_PHASES: dict[str, Phase] = {"1": "a", "2": "b", "3": "c"}


def demo_places() -> list[tuple[str, Phase]]:
    """The bus and phase of each of the demo feeder's 55 homes."""
    found = re.findall(r"^New Load\.\S+ bus1=(\w+)\.(\d)", DEMO_FEEDER.read_text("utf-8"), re.M)
    return [(bus, _PHASES[phase]) for bus, phase in found]


def read_network(path: Path, reading: Reading | None = None) -> Network:
    """The network in a grid file, with the file's own loads unless `reading` says otherwise."""
    path, reading = Path(path), reading or Reading()
    if not path.is_file():
        raise InputError(f"{path}: there is no such grid file. Give an OpenDSS or a JSON file.")
    return read_opendss(path, reading)


def load_grid(case: Case) -> Grid | None:
    """The case's network with its members in place of the file's loads; None if it has none."""
    settings = case.settings.grid
    if settings is None:
        return None
    network = read_network(settings.file, Reading("none", settings.source_pu))
    return Grid(network, case.members, settings)
