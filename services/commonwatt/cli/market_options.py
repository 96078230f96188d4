"""Flags of the commands that run the live market."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer


class ForecastChoice(StrEnum):
    LEARNED = "learned"
    PERFECT = "perfect"


class MethodChoice(StrEnum):
    ADMM = "admm"
    GRADIENT = "gradient"


def setting(flag: str, text: str, **more: Any) -> Any:
    """A flag that the environment can set too: `--metrics-port` is COMMONWATT_METRICS_PORT."""
    name = flag.partition("/")[0].removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, help=text, envvar=f"COMMONWATT_{name}", show_envvar=False, **more)


Forecasts = Annotated[
    ForecastChoice, setting("--forecast", "learned from past readings, or perfect from the case.")
]
Method = Annotated[MethodChoice, setting("--method", "How prosumers negotiate.")]
Flexibility = Annotated[
    bool, setting("--flexibility/--no-flexibility", "Whether the DSO holds auctions.")
]
Hosts = Annotated[int, setting("--hosts", "Prosumer hosts for the members that name none.", min=1)]
Bus = Annotated[
    str, setting("--bus", "An outside broker, such as nats://host:4222.", metavar="URL")
]
Mqtt = Annotated[str, setting("--mqtt", "Its MQTT listener; by default port 1883.", metavar="URL")]
Credentials = Annotated[
    Path | None, setting("--credentials", "From `commonwatt credentials`.", metavar="DIR")
]
Connections = Annotated[
    int, setting("--connections", "MQTT connections of the simulated meters.", min=1)
]
MetricsPort = Annotated[
    int, setting("--metrics-port", "For /metrics and /healthz; 0 is any.", min=0, max=65_535)
]
Slots = Annotated[int | None, typer.Option("--slots", min=1, help="Stop after this many slots.")]
