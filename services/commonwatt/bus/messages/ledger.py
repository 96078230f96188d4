"""Settlements, and questions to the ledger. Energy and money are whole millionths."""

from typing import Self

from pydantic import Field, model_validator

from commonwatt.bus.messages.base import Count, Message, Moment, Part


class Lines(Part):
    """A row per member. Money is positive when the member pays."""

    member: list[str]
    cluster: list[int]
    """-1 for a member that traded with no one."""
    quality: list[int]
    """0 measured, 1 interpolated across a gap in the readings, 2 estimated."""
    demand: list[int]
    generation: list[int]
    curtailed: list[int]
    charge: list[int]
    discharge: list[int]
    ev_charge: list[int]
    ev_discharge: list[int]
    reactive_energy: list[int]
    peer_buy: list[int]
    peer_sell: list[int]
    grid_buy: list[int]
    grid_sell: list[int]
    awarded: list[int]
    """The flexibility that the DSO bought; positive to draw more."""
    retail: list[int]
    peer: list[int]
    flexibility: list[int]
    reactive: list[int]
    penalty: list[int]
    alone: list[int]
    """Not owed: what the retailer would have charged for the same day without the market."""


Lines.COLUMNS = tuple(Lines.model_fields)
MONEY = ("retail", "peer", "flexibility", "reactive", "penalty")


class SettledTrades(Part):
    COLUMNS = ("seller", "buyer", "energy", "price", "balancing")

    seller: list[Count]
    """A row of the settlement's lines."""
    buyer: list[Count]
    energy: list[int]
    price: list[float]
    balancing: list[bool]


class Settlement(Message):
    """One slot's books. Each revision of a slot reverses the one before it and takes its place."""

    SUBJECT = "cw.log.settlement"

    start: Moment
    revision: Count
    through: int
    """The last record of the log that it knew of."""
    currency: str
    lines: Lines
    trades: SettledTrades
    accounts: dict[str, int]
    """The other side of the members' money: `dso`, and `retailer:NAME`."""

    @model_validator(mode="after")
    def _adds_up(self) -> Self:
        if sum(sum(getattr(self.lines, name)) for name in MONEY) + sum(self.accounts.values()):
            raise ValueError("the entries do not sum to zero")
        if max(self.trades.seller + self.trades.buyer, default=-1) >= len(self.lines.member):
            raise ValueError("a trade names a row that is not there")
        return self


class Membership(Message):
    """Each host's members from here on, so that old commitments stay valid when members change."""

    SUBJECT = "cw.log.membership"

    hosts: dict[str, list[str]]


class LedgerStatus(Message):
    """Sent after each settlement, and now and then."""

    SUBJECT = "cw.ledger.status"

    settled: Moment | None
    """The start of the latest settled slot."""


class BillRequest(Message):
    """Ask for one member's bill. The ledger answers with a `Bill`."""

    SUBJECT = "cw.ledger.bill"

    member: str
    recent: int = Field(default=48, ge=0, le=2000)
    """How many of the latest slots to list."""


class Bill(Message):
    """A member's account so far, with the energy and money columns of `Lines` as keys."""

    member: str
    slots: int
    estimated_slots: int
    totals: dict[str, int]
    recent: list[dict[str, int]]
    """Newest first, each with `start`, `revision` and `quality` too."""
