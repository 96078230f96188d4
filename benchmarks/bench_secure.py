"""The month of london-55 under `optimal` and `vec`. With `--pso`, the paper's search as well."""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import SHARED, commonwatt, figure, finish


def month(sharing, search, most_seconds=None, most_pounds=None):
    name, case = f"london-55, {sharing}" + " by pso" * (search == "pso"), SHARED / "cases/london-55"
    with TemporaryDirectory() as out:
        took = commonwatt("plan", case, "--sharing", sharing, "--search", search, "--out", out)
        summary = json.loads(Path(out, "summary.json").read_text())
    figure(f"{name}: time", took, "s", at_most=most_seconds)
    figure(f"{name}: opportunity cost", summary["opportunity_cost"], "GBP", at_most=most_pounds)
    figure(f"{name}: slots left", len(summary["uncured"]), at_most=0 if most_pounds else None)


if __name__ == "__main__":
    month("optimal", "local", 30, 0.75)
    month("vec", "local", 300, 5)
    if "--pso" in sys.argv:
        month("vec", "pso")
    finish()
