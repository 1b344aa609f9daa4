"""A head without CPUs and two worker nodes, with SeaweedFS and an MLflow server behind relays."""

import json
import os
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import pytest
import yaml
from mlflow import MlflowClient

import landtree
from cluster.local import LocalCluster
from tests import generated, servers
from tests.cluster import network


def until(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, what()
        time.sleep(0.2)
    return found


class Team:
    def __init__(self, stack, s3_server, mlflow_url, wires):
        self.wires, self.client = wires, MlflowClient(mlflow_url, mlflow_url)
        self.s3, self.mlflow = (network.Relay(wires.host, url) for url in (s3_server, mlflow_url))
        stack.callback(self.s3.stop)
        stack.callback(self.mlflow.stop)
        settings = servers.aws_settings(self.s3.url) | wires.environment | {"MLFLOW_TRACKING_URI": self.mlflow.url}
        # A lost node is noticed in seconds.
        settings |= {"RAY_health_check_period_ms": "1000", "RAY_health_check_initial_delay_ms": "0"}
        settings |= {"RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.3", "RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": "5"}
        self.cluster = stack.enter_context(LocalCluster(settings, **wires.new_machine()))
        self.workers = []

    def add_node(self, **resources):
        self.workers.append(self.cluster.add_worker(**resources, **self.wires.new_machine()))
        return self.workers[-1]

    def kill_node(self, folder):
        (node,) = (own for own in self.workers if str(own.folder) == str(folder))
        node.kill()
        self.workers.remove(node)


@pytest.fixture(scope="module")
def _team(request, s3_server, tmp_path_factory):
    with ExitStack() as stack:
        if os.environ.get("LANDTREE_TEST_NAMESPACES"):
            wires, folder = network.Namespaces(), tmp_path_factory.mktemp("mlflow")
            stack.callback(wires.close)
            database, keys = stack.enter_context(network.postgres()), servers.aws_settings(s3_server)
            url = stack.enter_context(servers.mlflow_server(folder, f"s3://{servers.BUCKET}/pg", keys, database))
        else:
            wires, url = network.Loopback(), request.getfixturevalue("mlflow_server")
        yield Team(stack, s3_server, url, wires)


@pytest.fixture
def team(_team, bucket, monkeypatch):
    monkeypatch.setenv("RAY_API_SERVER_ADDRESS", _team.cluster.url)
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(_team.cluster.token_file))
    while len(_team.workers) < 2:
        _team.add_node()
    yield _team
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(_team.cluster.token_file))
    for job in landtree.list_jobs(address=_team.cluster.url)["jobs"]:
        if job["exit_code"] is None:
            landtree.stop_job(job["job_id"])


class Project:
    """A job file, its taxonomy and its plug-in on the user's machine, with the data in the bucket."""

    def __init__(self, site, bucket):
        self.site, self.bucket, self.name = site, bucket, f"job-{uuid.uuid4().hex[:6]}"
        for name in ("image.tif", "labels.tif"):
            (bucket / name).upload(site / name)
            (site / name).unlink()
        shutil.copy(Path(__file__).with_name("spy.py"), site / "spy_method.py")
        job = yaml.safe_load((site / "job.yaml").read_text()) | {"name": self.name, "plugins": ["spy_method.py"]}
        job["data"] |= {"images": str(bucket / "image.tif"), "labels": str(bucket / "labels.tif")}
        job["model"]["method"] = {"name": "spy", "folder": str(site)}
        job["train"] |= {"workers": 2, "epochs": 8, "checkpoint_steps": 3, "augment": False, "device": "cpu"}
        (site / "job.yaml").write_text(yaml.safe_dump(job))
        self.workspace = bucket / "workspace"
        self.allow(0)

    def landtree(self, *words):
        command = [sys.executable, "-m", "landtree", *map(str, words)]
        environment = os.environ | {"LANDTREE_WORKSPACE": str(self.workspace)}
        return subprocess.run(command, cwd=self.site, env=environment, capture_output=True, text=True, timeout=600)

    def start(self, *words, options=()):
        done = self.landtree("submit", "--detach", "--json", *options, "--", *words)
        assert done.returncode == 0, done.stderr
        self.job_id = json.loads(done.stdout)["job_id"]
        return self.job_id

    def allow(self, epoch):
        (self.site / "gate").write_text(str(epoch))

    def steps(self, rank=None):
        lines = (self.site / "steps").read_text().split("\n")[:-1] if (self.site / "steps").exists() else []
        return [own for own in map(json.loads, lines) if rank in (None, own["rank"])]

    def run_to(self, epoch, size=2):
        """Returns each rank's step that waits there."""
        earlier = len(self.steps())
        self.allow(epoch)

        def arrived():
            held = {own["rank"]: own for own in self.steps()[earlier:] if own["epoch"] >= epoch and own["size"] == size}
            assert len(held) == size or landtree.job_status(self.job_id)["exit_code"] is None, self.log()
            return len(held) == size and [held[rank] for rank in range(size)]

        return until(arrived, self.log)

    def log(self, job_id=None):
        return landtree.job_logs(job_id or self.job_id)["logs"]

    def says(self, text, job_id=None):
        return until(lambda: text in self.log(job_id), lambda: self.log(job_id))

    def finish(self):
        self.allow(99)
        until(lambda: landtree.job_status(self.job_id)["exit_code"] is not None, self.log)
        ended = landtree.job_status(self.job_id)
        assert ended["status"] == "SUCCEEDED", self.log()
        return ended["result"]

    def steps_lost(self):
        """For each restart, the finished steps that were taken again."""
        epochs = [own["epoch"] for own in self.steps(0)]
        order = sorted(set(epochs))
        numbers = list(map(order.index, epochs))
        return [before - after for before, after in pairwise(numbers) if after <= before]


@pytest.fixture
def project(team, bucket, tmp_path):
    return Project(generated.write_site(tmp_path / "site"), bucket)
