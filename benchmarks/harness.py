"""What the benchmarks share: timing, the reference data, and figures against their targets."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

_missed: list[str] = []


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The shortest wall time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def commonwatt(*arguments: object) -> float:
    """Run the command, and give its wall time with start-up included."""
    command = [sys.executable, "-m", "commonwatt", *map(str, arguments)]
    return seconds(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))


def figure(
    name: str,
    value: float,
    unit: str = "",
    *,
    at_most: float | None = None,
    at_least: float | None = None,
) -> None:
    """Print one measurement, and whether it meets its target."""
    line = f"{name}: {value:.5g} {unit}".rstrip()
    if at_most is not None or at_least is not None:
        met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
        target = f"at most {at_most:g}" if at_most is not None else f"at least {at_least:g}"
        line += f"  [{target}: {'met' if met else 'MISSED'}]"
        if not met:
            _missed.append(name)
    print(line, flush=True)


def finish() -> None:
    """End the benchmark, with a failure if it missed a target."""
    sys.exit(1 if _missed else 0)
