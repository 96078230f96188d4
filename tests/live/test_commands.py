import json
import signal
import subprocess
import sys
import urllib.request

import psutil
import pytest

from commonwatt.bus.broker import embedded_broker
from tests.support import COMMAND, ROOT, commonwatt, free_port


def test_the_demo_trades_cures_a_violation_serves_metrics_and_stops_cleanly():
    port = free_port()
    command = [*COMMAND, "demo", "--pace", "0.5", "--port", "0", "--metrics-port", str(port)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        try:
            lines = (line for _, line in zip(range(12), demo.stdout, strict=False))
            assert any("trades" in line and "auction" in line and "cured" in line for line in lines)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"http://127.0.0.1:{port}/healthz") as answer:
                assert {"clock", "meters", "dso", "ledger"} <= json.load(answer).keys()
            with direct.open(f"http://127.0.0.1:{port}/metrics") as answer:
                assert 'commonwatt_stage_seconds_count{stage="auction"}' in answer.read().decode()
            (broker,) = psutil.Process(demo.pid).children()
            assert {c.laddr.ip for c in broker.net_connections()} == {"127.0.0.1"}
        finally:
            demo.send_signal(signal.SIGINT)
        assert "Traceback" not in demo.communicate(timeout=60)[1]
    assert demo.returncode == 0
    assert not broker.is_running()


def test_the_load_test_reports_on_the_whole_pipeline(tmp_path):
    commonwatt("loadtest", "--prosumers", 330, "--slots", 2, "--connections", 5, "--out", tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())
    assert 0 < found["slot_seconds_p50"] <= found["slot_seconds_p95"]
    assert 0.995 <= found["welfare_ratio"] <= 1
    assert (found["slots_settled"], found["readings_lost"], found["mqtt_connections"]) == (2, 0, 5)
    assert found["auctions_per_slot"] > 0 == found["uncured_slots"]


def test_an_unknown_host_is_named():
    with embedded_broker() as broker:
        flags = ("--bus", broker.endpoint.bus_url, "--case", ROOT / "examples" / "rural")
        assert "--host 7" in commonwatt("serve", "prosumer", "--host", 7, *flags, status=2).stderr


def test_help_loads_no_heavy_library():
    code = "import sys; from commonwatt.cli.app import build; build(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "pandas", "cvxpy", "nats", "plotly"} & set(loaded.stdout.split())


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_outside_the_checkout(source, tmp_path):
    def call(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    call(sys.executable, "-m", "venv", "venv")
    call(tmp_path / "venv" / "bin" / "pip", "install", "--quiet", package)
    assert "trades" in call(tmp_path / "venv" / "bin" / "commonwatt", "demo", "--slots", "4").stdout
