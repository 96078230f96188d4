"""A network as its file describes it, conductor by conductor, whatever the file's format."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from commonwatt.core.model.arrays import Floats

Phasors: TypeAlias = NDArray[np.complex128]
ElementKind: TypeAlias = Literal["line", "switch", "transformer", "shunt", "source"]

Node: TypeAlias = tuple[int, int]
"""A bus's position and a conductor: 0 is earth, 1 to 3 are the phases, 4 is a neutral wire."""

EARTH = 0
PHASES = (1, 2, 3)
NEUTRAL = 4
ROTATION: Phasors = np.exp(-2j * np.pi / 3 * np.arange(3))
"""Phases a, b and c of a balanced supply."""


class Bus(NamedTuple):
    name: str
    base_v: float
    """Nominal volts from phase to neutral."""
    place: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Element:
    """Anything linear. It takes the currents `admittance_s @ volts - injected_a` from its nodes."""

    name: str
    kind: ElementKind
    nodes: tuple[Node, ...]
    admittance_s: Phasors
    """(C, C) for C nodes."""
    rating_a: Floats | None = None
    """(C,) with 0 for a conductor that has no rating."""
    injected_a: Phasors | None = None
    """(C,) the Norton current of a source."""

    @property
    def buses(self) -> tuple[int, ...]:
        """The buses that it joins, the primary side first."""
        return tuple(dict.fromkeys(bus for bus, conductor in self.nodes if conductor != EARTH))


class Load(NamedTuple):
    """Power drawn between two nodes of a bus; a generator draws less than nothing."""

    node: Node
    return_node: Node
    kva: complex
    """At nominal voltage."""
    exponent: int = 0
    """0 for constant power, 1 for constant current, 2 for constant impedance."""


class HeldVoltage(NamedTuple):
    """A generator that gives the reactive power which holds its bus at a voltage."""

    bus: int
    v_pu: float


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    """The file's name, for messages."""
    buses: tuple[Bus, ...]
    elements: tuple[Element, ...]
    loads: tuple[Load, ...] = ()
    held: tuple[HeldVoltage, ...] = ()
    aliases: dict[str, int] = field(default_factory=dict)
    """Other names by which a member may give its bus."""
    joined: dict[int, int] = field(default_factory=dict)
    """Buses that a closed switch without impedance makes one with another bus."""
    notes: tuple[str, ...] = ()
    """What was assumed or left out, for the user to see."""

    @property
    def source_buses(self) -> list[int]:
        return [element.buses[0] for element in self.elements if element.kind == "source"]
