"""The manual's examples, run as they are written."""

import re
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack

import pandas as pd

import commonwatt as package
from commonwatt.bus.processes import child
from tests.support import COMMAND, ROOT, free_port, program


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_python_examples_hold(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    for code in blocks("python.md", "python"):
        exec(code, {})
    assert (tmp_path / "out" / "planned" / "report.html").exists()


def test_every_public_name_loads_and_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    for name in package.__all__:
        assert getattr(package, name).__name__ == name
        assert f"`{name}`" in page


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_rehearsal_puts_a_real_reading_on_the_bill(tmp_path):
    program("mosquitto_pub")
    ports = {port: str(free_port()) for port in ("4222", "1883", "8080")}
    make, broker, serve, publish, export = (
        re.sub("|".join(ports), lambda found: ports[found[0]], block)
        for block in blocks("live.md", "sh")
    )

    def shell(script):
        own = f'set -e; commonwatt() {{ {shlex.quote(sys.executable)} -m commonwatt "$@"; }}\n'
        return subprocess.run(["bash", "-c", own + script], cwd=tmp_path, check=False).returncode

    assert shell(make) == 0
    with ExitStack() as stack:
        for line in (broker, serve):
            command = [*COMMAND, *shlex.split(line)[1:]]
            process = stack.enter_context(child(command, cwd=tmp_path, stderr=subprocess.PIPE))
        assert any(b"Serving" in line for line in process.stderr)
        assert shell(publish) == 0
        for _ in range(30):
            if shell(export) == 0:
                lines = pd.read_csv(tmp_path / "books" / "slots.csv")
                if len(own := lines[lines.member == "home-1"]):
                    break
            time.sleep(1)
    assert own.iloc[0].grid_buy_kwh + own.iloc[0].peer_buy_kwh == 0.75
