"""The command as a user runs it, in its own process."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import psutil
import pytest
from mlflow import MlflowClient

from tests.generated import fields, write_raster

LANDTREE = [sys.executable, "-m", "landtree"]


def run(*arguments, cwd):
    return subprocess.run([*LANDTREE, *arguments], cwd=cwd, capture_output=True, text=True, timeout=400)


def test_help_loads_no_heavy_library():
    done = subprocess.run([sys.executable, "-X", "importtime", *LANDTREE[1:], "--help"], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "predict" in done.stdout and "run-submitted" not in done.stdout and "typer" in imported
    assert not imported & {"torch", "ray", "mlflow", "numpy", "rasterio", "pydantic", "rich"}


def test_class_names_are_printed_as_text(tmp_path):
    (tmp_path / "tree.csv").write_text("level1,level2,code\n[bold]a[/x],:smile:,4\n")
    assert "[bold]a[/x]" in run("taxonomy", "show", "tree.csv", cwd=tmp_path).stdout
    shown = json.loads(run("taxonomy", "show", "tree.csv", "--json", cwd=tmp_path).stdout)
    assert shown["classes"] == [{"path": ["[bold]a[/x]", ":smile:"], "code": 4}]


def test_names_that_the_terminal_cannot_show_are_escaped(tmp_path, monkeypatch):
    (tmp_path / "tree.csv").write_text("level1,code\nforêt,4\n", encoding="utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert r"for\xeat" in run("taxonomy", "show", "tree.csv", cwd=tmp_path).stdout


@pytest.mark.long
def test_a_mistake_is_one_short_message_before_ray(site):
    write_raster(site / "labels.tif", fields(100, 120) + 3)
    done = run("train", "job.yaml", "--json", cwd=site)
    assert (done.returncode, done.stdout) == (2, "")
    assert "labels.tif has the label value 5, 6, 7" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr and "Ray" not in done.stderr


def family(marker):
    """The live processes that inherited the marker."""
    processes = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("LANDTREE_TEST_MARKER") == marker:
                processes.append(process)
    return processes


@pytest.fixture
def proxy():
    """Records, in its backlog, every connection that the product makes through it."""
    with socket.create_server(("127.0.0.1", 0), backlog=64) as server:
        server.setblocking(False)
        yield server


@pytest.mark.ray
@pytest.mark.long
def test_the_embedded_ray_is_private_and_ctrl_c_leaves_a_run_that_resumes(site, proxy):
    marker, address = uuid.uuid4().hex, f"http://127.0.0.1:{proxy.getsockname()[1]}"
    switches = ("RAY_", "MLFLOW_", "GLOO_", "DO_NOT_TRACK", "CI", "PYTEST_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(switches)}
    environment |= {"LANDTREE_TEST_MARKER": marker, "HOME": str(site), "no_proxy": "127.0.0.1,localhost"}
    environment |= {"http_proxy": address, "https_proxy": address}
    command = [*LANDTREE, "train", "job.yaml", "train.workers=2", "train.epochs=40", "--json"]
    options = {"cwd": site, "env": environment, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    first = subprocess.Popen(command, start_new_session=True, **options)
    try:
        deadline = time.monotonic() + 300
        while not list(site.glob("landtree-workspace/runs/*/checkpoints/*.pt")):
            assert first.poll() is None and time.monotonic() < deadline, first.stderr.read()
            time.sleep(0.05)
        processes = psutil.Process(first.pid).children(recursive=True)
        for worker in processes:  # Holds training still while the test looks around.
            with suppress(psutil.Error):
                if "RayTrainWorker" in worker.cmdline()[0]:
                    worker.suspend()
        process_ids = {first.pid, *(process.pid for process in processes)}
        sockets = [link for link in psutil.net_connections() if link.pid in process_ids and link.status == "LISTEN"]
        hosts = {ip_address(link.laddr.ip.removeprefix("::ffff:")) for link in sockets}
        assert hosts and all(host.is_loopback for host in hosts), sockets
        head = next(process for process in processes if process.is_running() and process.name() == "gcs_server")
        token = Path(head.environ()["RAY_AUTH_TOKEN_PATH"])
        assert head.environ()["RAY_AUTH_MODE"] == "token" and token.parent.stat().st_mode & 0o077 == 0
        for process in processes:
            with suppress(psutil.Error):
                process.resume()
        os.killpg(first.pid, signal.SIGINT)
        output, errors = first.communicate(timeout=120)
    finally:
        first.kill()
    assert (first.returncode, output) == (130, ""), errors
    assert "Interrupted" in errors and "Traceback" not in errors
    left = psutil.wait_procs(processes, timeout=5)[1]
    assert not [process for process in left if process.status() != psutil.STATUS_ZOMBIE] and not token.exists()

    second = subprocess.run(command, timeout=400, **options)
    assert second.returncode == 0, second.stderr
    result = json.loads(second.stdout)
    assert 1 <= result["resumed_from_epoch"] < 40 and len(second.stderr.splitlines()) < 20
    client = MlflowClient(f"sqlite:///{site}/landtree-workspace/mlflow.db")
    assert [point.step for point in client.get_metric_history(result["run_id"], "train.loss")] == list(range(1, 41))
    assert len(client.search_runs([client.get_experiment_by_name("generated").experiment_id])) == 1
    assert not family(marker)
    with pytest.raises(BlockingIOError):
        proxy.accept()
