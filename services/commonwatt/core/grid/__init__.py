"""Network, power flow, sensitivities and least flexibility."""

from commonwatt.core.grid.grid import Grid
from commonwatt.core.grid.layout import Layout
from commonwatt.core.grid.limits import TOLERANCE, Flow, Limits
from commonwatt.core.grid.network import Network

__all__ = ["TOLERANCE", "Flow", "Grid", "Layout", "Limits", "Network"]
