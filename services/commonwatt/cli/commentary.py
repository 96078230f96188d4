"""Tells a terminal what happened in each slot."""

from datetime import datetime
from zoneinfo import ZoneInfo

from commonwatt.bus.messages.flexibility import Verdict
from commonwatt.bus.messages.ledger import Settlement
from commonwatt.bus.service import Service
from commonwatt.core.model.money import MICRO


class Commentary(Service):
    name = "console"
    _verdict: Verdict | None = None

    async def start(self) -> None:
        await self.bus.subscribe(Verdict, self._on_verdict)
        await self.bus.subscribe(Settlement, self._on_settlement)

    def _on_verdict(self, verdict: Verdict) -> None:
        self._verdict = verdict

    def _on_settlement(self, settlement: Settlement) -> None:
        zone = ZoneInfo(self.setup.case.settings.timezone)
        when = f"{datetime.fromtimestamp(settlement.start, zone):%d %b %H:%M}"
        if settlement.revision:
            print(f"{when}  corrected by late readings", flush=True)
            return
        parts = [_trading(settlement)]
        if self._verdict and self._verdict.start == settlement.start:
            parts += _grid(self._verdict)
        print(f"{when}  {'; '.join(parts)}", flush=True)


def _trading(settlement: Settlement) -> str:
    trades = settlement.trades
    if not (energy := sum(trades.energy)):
        return "no trades"
    price = sum(e * p for e, p in zip(trades.energy, trades.price, strict=True)) / energy
    return f"{len(trades.energy)} trades, {energy / MICRO:.1f} kWh at {price:.3f} {settlement.currency}"


def _grid(verdict: Verdict) -> list[str]:
    if not verdict.before.broken:
        return ["grid within limits"]
    parts = [f"violation: {', '.join(verdict.before.broken).replace('_', ' ')}"]
    if held := [feeder for feeder in verdict.feeders if feeder.prices]:
        bought, price = sum(f.provided_kwh for f in held), max(f.prices[-1] for f in held)
        parts.append(f"auction bought {bought:.1f} kWh at {price:.3f}")
    backstop = sum(feeder.backstop_kwh for feeder in verdict.feeders)
    return [*parts, f"{backstop:.1f} kWh left to the backstop" if verdict.after.broken else "cured"]
