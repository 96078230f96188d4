"""Importing a year of quarter hours for 500 simulated meters, and reading cases."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import SHARED, figure, finish, seconds
from commonwatt.files.cases import read_case

METERS = 500
QUARTERS = 365 * 96
STARTS = np.datetime64("2023-01-01T00:00:00") + np.arange(QUARTERS) * np.timedelta64(15, "m")
STAMPS = np.datetime_as_string(STARTS, timezone="UTC").tolist()
KWH = np.array([f"{wh / 1000:.3f}" for wh in range(2000)], dtype=object)


def meter_rows(meter: int, *name: str) -> tuple[str, float]:
    """A meter's lines, and the energy that it drew."""
    wh = np.random.default_rng(meter).integers(0, len(KWH), (2, QUARTERS))
    columns = STAMPS, *([cell] * QUARTERS for cell in name), *KWH[wh].tolist()
    return "\n".join(map(",".join, zip(*columns, strict=True))) + "\n", wh[0].sum() / 1000


def one_file(path: Path, meters: int) -> float:
    total_kwh = 0.0
    with path.open("w") as file:
        file.write("Start,Meter,Import (kWh),Export (kWh)\n")
        for meter in range(meters):
            text, kwh = meter_rows(meter, f"M{meter:03}")
            file.write(text)
            total_kwh += kwh
    return total_kwh


def a_file_each(folder: Path, meters: int) -> float:
    folder.mkdir()
    total_kwh = 0.0
    for meter in range(meters):
        text, kwh = meter_rows(meter)
        (folder / f"M{meter:03}.csv").write_text("Start,Import (kWh),Export (kWh)\n" + text)
        total_kwh += kwh
    return total_kwh


def timed_import(source: Path, total_kwh: float, *flags: object) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak MB of an import that finds the right total."""
    arguments = ["-m", "commonwatt", "import", source, "--timezone", "UTC", *flags]
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as child:
        said = child.stdout.read().decode()
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0 and f"{total_kwh:.3f} kWh" in said, said[-2000:]
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def report(name: str, wall: float, cpu: float, peak_mb: float) -> None:
    figure(f"{name}, time", wall, "s", at_most=60)
    figure(f"{name}, CPU time", cpu, "s")
    figure(f"{name}, peak memory", peak_mb, "MB", at_most=2000)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        source, out = Path(scratch, "meters.csv"), Path(scratch, "out.csv")
        small = timed_import(source, one_file(source, METERS // 5), "--out", out)
        large = timed_import(source, one_file(source, METERS), "--out", out)
        report(f"{METERS} meters in one file, to a table", *large)
        figure("CPU time per meter, 500 meters over 100", large[1] / small[1] / 5, at_most=1.3)
    with tempfile.TemporaryDirectory() as scratch:
        source, case = Path(scratch, "exports"), Path(scratch, "case")
        measured = timed_import(source, a_file_each(source, METERS), "--into", case, "--buy", 0.3)
        report(f"{METERS} files, into a case", *measured)
    if SHARED.is_dir():
        figure("reading london-25", seconds(lambda: read_case(SHARED / "cases/london-25")), "s")
    finish()


if __name__ == "__main__":
    main()
