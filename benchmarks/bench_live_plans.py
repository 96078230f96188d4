"""How closely the live market follows its day plans, and what learned forecasts cost on top."""

import json
import tempfile
from pathlib import Path

from benchmarks.bench_market import replay
from benchmarks.harness import SHARED, commonwatt, figure, finish

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        commonwatt("plan", SHARED / "cases" / "london-25-ev", "--sharing", "clusters", "--out", out)
        planned = json.loads(Path(out, "summary.json").read_text())["retail_cost"]
    figure("london-25-ev in clusters, as planned", planned, "GBP")
    for forecast, most in (("perfect", 1), ("learned", None)):
        _, summary, _ = replay("london-25-ev", "--sharing", "clusters", "--forecast", forecast)
        figure("  retail cost", summary["retail_cost"], "GBP")
        figure("  above the plan", 100 * (summary["retail_cost"] / planned - 1), "%", at_most=most)
        figure("  members above their bill alone", summary["members_worse_off"])
    finish()
