"""What a host commits to for a slot."""

from typing import ClassVar, Self

from pydantic import model_validator

from commonwatt.bus.messages.base import Amount, HostMessage, Moment, Part, Signed
from commonwatt.bus.messages.negotiation import Market
from commonwatt.core.model.roster import Roster


class Deals(Part):
    """Bilateral trades. Energy and price are as the energy leaves the seller."""

    COLUMNS = ("seller", "buyer", "kwh", "price")

    seller: list[str]
    buyer: list[str]
    kwh: list[Amount]
    price: list[Signed]


class Draws(Part):
    """What members expect to draw, positive for import, and how far they could move."""

    COLUMNS: ClassVar[tuple[str, ...]] = (
        "draw_kwh",
        "low_kwh",
        "high_kwh",
        "reactive_kvarh",
        "more_kwh",
        "less_kwh",
        "kvarh_per_kwh",
    )

    draw_kwh: list[Signed]
    low_kwh: list[Signed]
    """The draw if the forecast errs towards export; the baseline of an award to draw more."""
    high_kwh: list[Signed]
    """The same towards import, and for an award to draw less."""
    reactive_kvarh: list[Signed]
    more_kwh: list[Amount]
    """How much more it could draw, at any price."""
    less_kwh: list[Amount]
    kvarh_per_kwh: list[Signed]
    """The reactive energy that goes with each kWh less."""


class Commitment(Draws, HostMessage):
    """A host's schedule and its side of the trades. Draws are positive for import.

    The first one of a host for a slot counts, and a trade counts only if the hosts of both sides
    record it alike.
    """

    SUBJECT = "cw.log.commitment.{host}"
    COLUMNS = ("members", "market", "pooled", *Draws.COLUMNS)

    start: Moment
    members: list[str]
    market: list[Market]
    pooled: list[bool]
    """Whether the ledger may match the member's gap to the meter with its neighbours'."""
    sales: Deals
    purchases: Deals
    """From the members of other hosts."""

    @model_validator(mode="after")
    def _trades_are_its_own(self) -> Self:
        if not set(self.members).issuperset(self.sales.seller + self.purchases.buyer):
            raise ValueError("a trade belongs to none of the members")
        return self

    def allowed(self, roster: Roster) -> bool:
        return roster.members.get(self.host) == self.members
