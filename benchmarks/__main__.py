"""Runs each `bench_NAME.py` in its own process, one after another."""

import subprocess
import sys
from pathlib import Path

known = [path.stem.removeprefix("bench_") for path in sorted(Path(__file__).parent.glob("bench_*"))]
chosen = sys.argv[1:] or known
if unknown := set(chosen) - set(known):
    sys.exit(f"No benchmark named {', '.join(sorted(unknown))}. Choose from: {', '.join(known)}")
failed = []
for name in chosen:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.bench_{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"Failed or missed a target: {', '.join(failed)}" if failed else 0)
