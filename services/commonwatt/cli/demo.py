"""`commonwatt demo`: the whole market on simulated homes, with nothing to set up."""

from typing import TYPE_CHECKING, Annotated

import typer

from commonwatt.cli import market_options as market
from commonwatt.cli import options

if TYPE_CHECKING:
    from commonwatt.bus.service import Service
    from commonwatt.bus.setup import Setup


def demo(
    slots: market.Slots = None,
    pace: Annotated[float, typer.Option(min=0, help="Seconds per half-hour slot.")] = 3,
    sharing: options.SharingMode = options.SharingChoice.ALL,
    seed: options.Seed = 0,
    port: Annotated[int | None, typer.Option(min=0, max=65_535, help="The console's.")] = None,
    metrics_port: market.MetricsPort = 0,
) -> None:
    """Run a street of simulated homes, with every service and the console, until Ctrl-C."""
    from commonwatt.bus.broker import embedded_broker
    from commonwatt.bus.setup import Options, Setup
    from commonwatt.cli import wiring
    from commonwatt.cli.commentary import Commentary
    from commonwatt.clock.service import Timing
    from commonwatt.files.builtin import demo_case
    from commonwatt.files.grids import load_grid

    case = demo_case(seed)
    timing = Timing(deadline_seconds=max(2, pace), plan_seconds=120, pace_seconds=pace, slots=slots)

    def console(setup: "Setup") -> "Service":
        return Commentary(setup)

    async def work(setup: "Setup") -> None:
        services = wiring.build(wiring.ORDER, setup, wiring.Wiring(timing, console=console))
        with wiring.monitored(services, "127.0.0.1", metrics_port) as bound:
            print(f"{case.settings.name}. Ctrl-C stops it.")
            print(f"Metrics  http://127.0.0.1:{bound}/metrics")
            print(f"Bus      {setup.endpoint.bus_url}  {setup.endpoint.mqtt_url}", flush=True)
            async with wiring.market(services):
                await wiring.finish(services, strict=False)

    with embedded_broker() as broker:
        settings = Options(sharing=sharing.value, seed=seed, hosts=2)
        wiring.interruptible(work(Setup(case, broker.endpoint, settings, load_grid(case))))
