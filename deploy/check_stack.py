"""Runs the compose stack under a name of its own, checks it from outside, and removes it.

python deploy/check_stack.py [--stand-ins]
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
PROJECT = f"commonwatt-check-{os.getpid()}"
PLANNERS = 3
TARGETS = 11 + PLANNERS
STAND_INS = {
    "PYTHON_IMAGE": "commonwatt-stand-in-python",
    "NATS_IMAGE": "commonwatt-stand-in-nats",
    "PROMETHEUS_IMAGE": "commonwatt-stand-in-prometheus",
    "GRAFANA_IMAGE": "commonwatt-stand-in-base",  # never started: Debian has no Grafana
}


class Stack:
    def __init__(self, stand_ins: bool) -> None:
        self.has_grafana = not stand_ins
        plugin = subprocess.run(["docker", "compose", "version"], capture_output=True)
        self._program = ["docker", "compose"] if plugin.returncode == 0 else ["docker-compose"]
        self._environment = os.environ | (STAND_INS if stand_ins else {})
        self._environment |= dict.fromkeys(("CONSOLE_PORT", "PROMETHEUS_PORT", "GRAFANA_PORT"), "0")
        self._environment |= {"COMMONWATT_IMAGE": "commonwatt:check", "COMPOSE_HTTP_TIMEOUT": "600"}
        self._environment |= {"PROSUMERS": "100", "SLOTS": "2"}

    def compose(self, arguments: str) -> str:
        command = [*self._program, "--project-name", PROJECT, *arguments.split()]
        done = subprocess.run(
            command, cwd=ROOT, env=self._environment, input="", capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"FAILED: {' '.join(command)}\n{done.stdout}{done.stderr}")
        return done.stdout.strip()

    def up(self) -> None:
        self.compose(f"up -d --scale planner={PLANNERS} --scale grafana={int(self.has_grafana)}")
        self.console = f"http://{self.compose('port console 8080')}/api/v1"
        self.prometheus = f"http://{self.compose('port prometheus 9090')}/api/v1"
        self.token = self.compose("exec -T console cat /credentials/console.token")

    def settled(self) -> list[dict[str, Any]]:
        return [slot for slot in get(f"{self.console}/slots")["slots"] if slot["settled"]]

    def bill(self, token: str) -> dict[str, Any]:
        return get(f"{self.console}/bill?member=home-07&recent=2000", token)

    def targets_up(self) -> int:
        targets = get(f"{self.prometheus}/targets")["data"]["activeTargets"]
        return len(targets) if all(target["health"] == "up" for target in targets) else 0

    def containers(self) -> list[dict[str, Any]]:
        found = json.loads(
            subprocess.check_output(["docker", "inspect", *self.compose("ps -q").split()])
        )
        return [one for one in found if "Health" in one["State"]]


def get(url: str, token: str = "") -> Any:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    request = urllib.request.Request(
        url, headers={"Authorization": f"Bearer {token}"} if token else {}
    )
    try:
        with direct.open(request, timeout=30) as answer:
            return json.load(answer)
    except urllib.error.HTTPError as error:
        return {"refused": error.code}


def check(claim: str, holds: Callable[[], object], seconds: float = 0) -> None:
    give_up = time.monotonic() + seconds
    while True:
        with suppress(OSError, KeyError):
            if holds():
                print(f"ok: {claim}", flush=True)
                return
        if time.monotonic() > give_up:
            sys.exit(f"FAILED: {claim}")
        time.sleep(2)


def check_first_start(stack: Stack) -> None:
    stack.up()
    check("slots settle across containers", lambda: len(stack.settled()) >= 5, 300)
    check("members trade", lambda: any(slot["settled"]["trades"] for slot in stack.settled()))
    check("an auction is held", lambda: any(slot["auctions"] for slot in stack.settled()), 60)
    check(f"all {TARGETS} targets are up", lambda: stack.targets_up() == TARGETS, 120)
    check(
        "every container is healthy",
        lambda: {one["State"]["Health"]["Status"] for one in stack.containers()} == {"healthy"},
        120,
    )
    users = [one["Config"]["User"].partition(":")[0] for one in stack.containers()]
    check("none runs as root", lambda: not {"", "0", "root"} & set(users))
    check("none had to restart", lambda: not any(one["RestartCount"] for one in stack.containers()))
    secrets = stack.compose("exec -T prosumer-1 ls -A /credentials")
    check("a host sees only its own secret", lambda: secrets == "host-1.secret")
    check("a bill needs the token", lambda: stack.bill("guess") == {"refused": 401})
    if stack.has_grafana:
        search = f"http://{stack.compose('port grafana 3000')}/api/search?tag=commonwatt"
        check("Grafana has the dashboards", lambda: len(get(search)) == 5, 120)


def check_restart(stack: Stack) -> None:
    token = stack.token
    before = [row for row in stack.bill(token)["recent"] if not row["estimated"]]
    stack.compose("down")
    stack.up()
    latest = stack.bill(token)["slots"]
    check("slots settle again", lambda: stack.bill(token)["slots"] >= latest + 3, 300)
    after = stack.bill(token)["recent"]
    check(
        f"down and up keep the token, and a bill's {len(before)} slots",
        lambda: before and all(row in after for row in before),
    )
    starts = [row["start"] for row in after]
    check(
        "no slot is lost or twice", lambda: starts == list(range(starts[0], starts[-1] - 1, -1800))
    )
    verdict = stack.compose("run --rm -T --no-deps operator ledger verify")
    check(verdict.splitlines()[-1], lambda: "are sound" in verdict)


def check_load_test(stack: Stack) -> None:
    stack.compose("stop")
    told = stack.compose("--profile loadtest run --rm -T loadtest")
    check("the load test's profile runs", lambda: re.search(r"100 prosumers: [\d.]+ s", told))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stand-ins", action="store_true", help="make and use local base images")
    stand_ins = parser.parse_args().stand_ins
    if stand_ins:
        subprocess.run([ROOT / "deploy" / "stand-ins.sh"], check=True)
    stack = Stack(stand_ins)
    stack.compose("build")
    try:
        check_first_start(stack)
        check_restart(stack)
        check_load_test(stack)
    except BaseException:
        print(stack.compose("logs --no-color --tail 20"), file=sys.stderr)
        raise
    finally:
        stack.compose("--profile tools --profile loadtest down --volumes")


if __name__ == "__main__":
    main()
