"""Helpers for tests that drive the product from outside."""

import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-m", "commonwatt"]


def commonwatt(*arguments, status=0, **options):
    """Run the command as a user would, and insist on its exit status."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def audit(shared, case, result, *flags):
    """What the independent audit finds in a result folder."""
    command = [sys.executable, shared / "tools" / "audit.py", case, result, *flags]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)
