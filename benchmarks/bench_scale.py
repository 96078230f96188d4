"""The load test from 1,000 to 100,000 prosumers, with many connections, and for many slots."""

import json
import tempfile
from pathlib import Path

from benchmarks.harness import commonwatt, figure, finish  # isort: skip

import numpy as np


def loadtest(prosumers: int, slots: int, *flags: object) -> dict:
    with tempfile.TemporaryDirectory() as out:
        commonwatt("loadtest", "--prosumers", prosumers, "--slots", slots, "--out", out, *flags)
        return json.loads(Path(out, "summary.json").read_text())


def sizes() -> None:
    smaller = None
    for prosumers, slots in ((1000, 12), (10_000, 12), (100_000, 4)):
        found, target = loadtest(prosumers, slots), prosumers == 10_000
        figure(f"{prosumers:,} prosumers, median slot", found["slot_seconds_p50"], "s")
        figure("  95th percentile", found["slot_seconds_p95"], "s", at_most=5 if target else None)
        for stage, took in found["stage_seconds_p50"].items():
            figure(f"  {stage}", took, "s")
        figure("  memory", found["peak_memory_mb"], "MB", at_most=2048 if target else None)
        figure("  welfare", 100 * found["welfare_ratio"], "%", at_least=99.5)
        for name in (
            "rounds_p50",
            "feeders",
            "auctions_per_slot",
            "trades_per_slot",
            "log_mb_per_slot",
        ):
            figure(f"  {name}", found[name])
        if smaller:
            # The same slots on both sides: the earliest hold the most auctions.
            now, before = (np.median(f["by_slot"]["seconds"][:slots]) for f in (found, smaller))
            figure("  time against a tenth, in the same slots", now / before, "times", at_most=12)
            memory = found["peak_memory_mb"] / smaller["peak_memory_mb"]
            figure("  memory against a tenth", memory, "times", at_most=12)
        smaller = found


def connections() -> None:
    found = loadtest(1000, 20, "--connections", 1000)
    figure("MQTT connections at the end", found["mqtt_connections"], at_least=1000)
    figure("  reconnections", found["mqtt_reconnects"], at_most=0)
    figure("  readings lost", found["readings_lost"], at_most=0)
    figure("  median slot", found["slot_seconds_p50"], "s")


def endurance() -> None:
    found = loadtest(110, 2000, "--connections", 10)
    quarters = np.median(np.reshape(found["by_slot"]["memory_mb"], (4, -1)), axis=1)
    for number, memory in enumerate(quarters, 1):
        figure(f"110 prosumers, 2,000 slots: memory in quarter {number}", memory, "MB")
    figure(
        "  growth, second to last quarter", 100 * (quarters[3] / quarters[1] - 1), "%", at_most=3
    )
    figure("  readings lost", found["readings_lost"], at_most=0)


if __name__ == "__main__":
    sizes()
    connections()
    endurance()
    finish()
