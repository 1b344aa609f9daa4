"""Jobs submitted to a real cluster of several nodes, and the faults that they must survive."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import psutil
import pytest
import torch

import landtree
from landtree.storage.listing import list_files
from landtree.training.checkpoints import checkpoints_in
from tests import servers
from tests.cluster.conftest import until
from tests.generated import assert_tracked_once, fields, image_of, write_raster

INTERVAL = 3


def checkpoints(project):
    return next(file for file in list_files(project.workspace / "runs") if file.suffix == ".pt").parent


def test_a_job_on_two_nodes_outlives_workers_a_node_and_its_services(team, project):
    project.start("train", "job.yaml")
    first, second = project.run_to(1.4)
    assert first["node"] != second["node"] and {first["node"], second["node"]} == {str(n.folder) for n in team.workers}
    assert all(own["package"].startswith(own["node"]) for own in (first, second))
    shares = [{chip for own in project.steps(rank) for chip in own["chips"]} for rank in (0, 1)]
    assert not shares[0] & shares[1]

    os.kill(second["pid"], signal.SIGKILL)
    first, _ = project.run_to(2.05)

    team.s3.stall_once(re.compile(rb"PUT \S+\.pt "))
    project.allow(3)
    assert team.s3.stalled.wait(60)
    os.kill(first["pid"], signal.SIGKILL)
    assert max(checkpoints_in(checkpoints(project))) == (2, 0)
    _, second = project.run_to(3.5)

    team.kill_node(second["node"])
    project.says("Waiting for resources  needs 2 × (1 CPU)")
    assert "Waiting for resources" in project.landtree("jobs", "status", project.job_id).stdout
    new = team.add_node()
    assert str(new.folder) in {own["node"] for own in project.run_to(4.5)}

    team.s3.stop()
    project.allow(5.5)
    time.sleep(20)
    team.s3.start()
    project.run_to(5.5)

    team.mlflow.stop()
    away = time.monotonic()
    project.run_to(7.5)
    (run,) = team.client.search_runs([team.client.get_experiment_by_name(project.name).experiment_id])
    assert len(team.client.get_metric_history(run.info.run_id, "train.loss")) <= 5
    time.sleep(max(0, away + 20 - time.monotonic()))
    team.mlflow.start()

    result = project.finish()
    assert_tracked_once(team.client, project.name, epochs=8)
    assert len(project.steps_lost()) == 3 and max(project.steps_lost()) <= INTERVAL
    assert [own["chips_fetched"]["train"] for own in result["workers"]] == [len(share) for share in shares]
    assert len({own["node"] for own in result["workers"]}) == 2 and result["test"]["levels"][-1]["oa"] > 0.95


@pytest.mark.slow
def test_an_elastic_job_shrinks_and_grows(team, project):
    project.start("train", "job.yaml", "train.min_workers=1", options=["--env", "LANDTREE_RESIZE_SECONDS=3"])
    team.kill_node(project.run_to(2.5)[1]["node"])
    project.run_to(4.5, size=1)
    team.add_node()
    project.run_to(4.5)
    result = project.finish()
    sizes = [point.value for point in team.client.get_metric_history(result["run_id"], "train.workers")]
    assert sizes == [2, 2, 1, 1, 2, 2, 2, 2] and max(project.steps_lost()) <= INTERVAL
    assert_tracked_once(team.client, project.name, epochs=8)


@pytest.mark.slow
def test_a_grid_and_a_prediction_are_followed_to_their_exit_status(team, project):
    grid = "grid={train.lr: [0.03, 1e30], train.seed: [0, 1]}"
    done = project.landtree("submit", "--", "grid", "job.yaml", "train.workers=1", "train.epochs=4", grid)
    assert done.returncode == 1 and "2 complete (0 reused), 2 failed" in done.stdout, done.stdout + done.stderr
    assert "landtree-result" not in done.stdout and done.stdout.endswith("FAILED (exit status 1)\n")

    (project.bucket / "new.tif").upload(write_raster(project.site / "new.tif", image_of(fields(30, 30)), nodata=0))
    words = [
        "predict",
        f"models:/{project.name}/1",
        project.bucket / "new.tif",
        "-o",
        project.bucket / "maps",
        "--json",
    ]
    done = project.landtree("submit", "--plugin", "spy_method.py", "--", *words)
    assert done.returncode == 0, done.stderr
    level3 = json.loads(done.stdout)["result"]["outputs"][2]
    assert (landtree.open_scene(level3).read()[0] == fields(30, 30)).mean() > 0.9


def driver_of(team):
    family = psutil.Process(team.cluster.nodes[0].process.pid).children(recursive=True)
    (driver,) = (own for own in family if own.status() != "zombie" and "start.py" in " ".join(own.cmdline()[1:2]))
    return driver


@pytest.mark.slow
def test_a_job_outlives_its_drivers_a_damaged_checkpoint_and_a_twin(team, project, tmp_path):
    """After the elastic job, which would wait three minutes for what the killed driver had reserved."""
    killed = project.start("train", "job.yaml")
    workers = project.run_to(1.05)
    driver_of(team).kill()
    until(lambda: not any(psutil.pid_exists(own["pid"]) for own in workers), lambda: "the workers live on")
    newest = next(iter(checkpoints_in(checkpoints(project)).values()))
    newest.write_bytes(newest.read_bytes()[:5000])

    stopped = project.start("train", "job.yaml")
    project.run_to(3.5)
    # With its own folder of locks, the twin is as on another machine.
    twin = project.start("train", "job.yaml", options=["--env", f"XDG_STATE_HOME={tmp_path / 'other'}"])
    project.says("Waiting for another landtree")
    assert json.loads(project.landtree("jobs", "stop", stopped, "--json").stdout)["status"] == "STOPPED"

    assert project.finish()["resumed_from_epoch"] == 3
    assert_tracked_once(team.client, project.name, epochs=8)
    assert len(project.steps_lost()) == 2 and max(project.steps_lost()) <= INTERVAL + 1
    listed = {
        own["job_id"]: own["exit_code"] for own in json.loads(project.landtree("jobs", "list", "--json").stdout)["jobs"]
    }
    assert [listed[job] for job in (killed, stopped, twin)] == [137, 143, 0]
    assert "Model    models:/" in project.landtree("jobs", "logs", twin).stdout


def test_what_would_fail_later_is_refused_at_once_and_no_secret_is_logged(team, project):
    signed = "data.labels=https://example.invalid/labels.tif?signature=very-secret"
    # Each node has its own working folder, so this path names another place on each.
    options = [
        "--workspace",
        "/proc/self/cwd/workspace",
        "--env",
        "MLFLOW_TRACKING_URI=http://me:very-secret@127.0.0.1:9",
    ]
    done = project.landtree(
        "submit", *options, "--", "train", "job.yaml", "data.images=gone.tif", signed, "train.device=gpu"
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    for cause in (
        "cannot see .*gone.tif",
        "no shared storage",
        "Cannot reach the MLflow",
        "2 GPUs.*can have 0 at most",
    ):
        assert re.search(cause, done.stderr), done.stderr
    assert not list_files(project.workspace)
    logs = [file.read_bytes() for file in team.cluster.folder.glob("*/r/session_2*/logs/**/*") if file.is_file()]
    secrets = ["very-secret", servers.SECRET, team.cluster.token_file.read_text()]
    assert len(logs) > 20 and not [secret for secret in secrets for log in logs if secret.encode() in log]


def test_the_token_and_the_address_are_checked(team, monkeypatch, tmp_path):
    family = [
        own for node in team.workers + team.cluster.nodes[:1] for own in psutil.Process(node.process.pid).children(True)
    ]
    pids = {process.pid for process in family}
    hosts = {own.laddr.ip for own in psutil.net_connections() if own.status == "LISTEN" and own.pid in pids}
    assert {host.removeprefix("::ffff:") for host in hosts} <= {"127.0.0.1"}
    with pytest.raises(landtree.UserError, match="has no job 'none'"):
        landtree.job_status("none")
    with monkeypatch.context() as patch, pytest.raises(landtree.UserError, match="refuses the token"):
        patch.setenv("RAY_AUTH_TOKEN", "wrong")
        landtree.list_jobs()
    with monkeypatch.context() as patch, pytest.raises(landtree.UserError, match="needs a token"):
        patch.setenv("RAY_AUTH_TOKEN_PATH", str(tmp_path / "none"))
        landtree.list_jobs()
    with pytest.raises(landtree.UserError, match="is no Ray dashboard"):
        landtree.list_jobs(address=team.mlflow.url)


@pytest.mark.skipif(torch.cuda.is_available(), reason="it counts on GPUs that are only declared")
def test_scheduling_on_logical_gpus(team, project):
    node = team.add_node(cpus=1, gpus=2, accelerator="A10G")
    inside = team.cluster.prefix
    environment = team.cluster.environment | {"RAY_ADDRESS": f"{team.cluster.host}:{team.cluster.port}"}
    try:
        command = [*inside, sys.executable, os.path.join(os.path.dirname(__file__), "gpu_driver.py")]  # noqa: PTH118, PTH120
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    finally:
        team.kill_node(node.folder)
    assert done.returncode == 0, done.stderr[-3000:]
    seen = json.loads(done.stdout.splitlines()[-1])
    assert sorted(seen["halves"]) == ["0", "0", "1", "1"] and set(seen["prediction"]) <= {"0", "1"}
    assert sorted(seen["team"]) == [["0"], ["1"]] and seen["backend"] == "nccl"
    assert "can have 2 at most" in seen["too many"] and "Its types: A10G" in seen["other type"]
    assert "torch cannot use CUDA" in seen["without cuda"] and seen["autoscaled"] == 8
