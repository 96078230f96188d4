"""A made-up street on one resistive line, where the right answers have a closed form."""

from dataclasses import replace

from commonwatt.core.model.settings import ClusteringSettings, GridSettings
from commonwatt.files.grids import load_grid

OHM = 0.5
VOLTS = 400 / 3**0.5
SCRIPT = f"""
new circuit.street basekv=0.4 bus1=busbar r1=1e-8 x1=1e-8 r0=1e-8 x0=1e-8
new line.long bus1=busbar bus2=far r1={OHM} r0={OHM} x1=0 x0=0 c1=0 c0=0 length=1 normamps=100
set voltagebases=[0.4]
calcv
"""


def draw_kw_at(v_pu):
    """The one-phase draw at the far end that puts it at this voltage."""
    return v_pu * (1 - v_pu) * VOLTS**2 / OHM / 1000


def on_street(case, folder, clusters=5, min_members=1, **limits):
    """The case with the street as its network, and that grid."""
    (folder / "street.dss").write_text(SCRIPT)
    changes = {
        "grid": GridSettings(file=folder / "street.dss", **limits),
        "clustering": ClusteringSettings(clusters=clusters, min_members=min_members),
    }
    case = replace(case, settings=case.settings.model_copy(update=changes))
    return case, load_grid(case)
