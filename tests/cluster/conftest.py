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
from tests.cluster.network import Loopback, Namespaces, Relay, postgres

_RAY_SETTINGS = {
    # A lost node is noticed in seconds.
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.3",
    "RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": "5",
}


def wait_for(poll, explain, seconds=240):
    """Returns the first true result of `poll`. If none comes in time, it fails with the text from `explain`."""
    deadline = time.monotonic() + seconds
    while True:
        result = poll()
        if result:
            return result
        assert time.monotonic() < deadline, explain()
        time.sleep(0.2)


class Deployment:
    """A Ray cluster, and the relays through which it reaches S3 and MLflow."""

    def __init__(self, stack, s3_url, mlflow_url, network):
        self.network = network
        self.client = MlflowClient(mlflow_url, mlflow_url)
        self.s3 = Relay(network.host, s3_url)
        stack.callback(self.s3.stop)
        self.mlflow = Relay(network.host, mlflow_url)
        stack.callback(self.mlflow.stop)
        environment = servers.aws_settings(self.s3.url) | network.environment | _RAY_SETTINGS
        environment["MLFLOW_TRACKING_URI"] = self.mlflow.url
        self.cluster = stack.enter_context(LocalCluster(environment, **network.new_machine()))
        self.workers = []

    @property
    def head(self):
        return self.cluster.nodes[0]

    def add_node(self, **resources):
        node = self.cluster.add_worker(**resources, **self.network.new_machine())
        self.workers.append(node)
        return node

    def kill_node(self, folder):
        (node,) = (worker for worker in self.workers if str(worker.folder) == str(folder))
        node.kill()
        self.workers.remove(node)


@pytest.fixture(scope="module")
def _shared_deployment(request, s3_server, tmp_path_factory):
    with ExitStack() as stack:
        if os.environ.get("LANDTREE_TEST_NAMESPACES"):
            network = Namespaces()
            stack.callback(network.close)
            database = stack.enter_context(postgres())
            folder = tmp_path_factory.mktemp("mlflow")
            artifacts = f"s3://{servers.BUCKET}/pg"
            server = servers.mlflow_server(folder, artifacts, servers.aws_settings(s3_server), database)
            mlflow_url = stack.enter_context(server)
        else:
            network = Loopback()
            mlflow_url = request.getfixturevalue("mlflow_server")
        yield Deployment(stack, s3_server, mlflow_url, network)


@pytest.fixture
def deployment(_shared_deployment, bucket, monkeypatch):
    """The module's deployment with two worker nodes. Jobs that a test leaves running are stopped."""
    cluster = _shared_deployment.cluster
    monkeypatch.setenv("RAY_API_SERVER_ADDRESS", cluster.url)
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(cluster.token_file))
    while len(_shared_deployment.workers) < 2:
        _shared_deployment.add_node()
    yield _shared_deployment
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(cluster.token_file))
    for job in landtree.list_jobs(address=cluster.url)["jobs"]:
        if job["exit_code"] is None:
            landtree.stop_job(job["job_id"])


class Project:
    """A job file, its taxonomy and its plug-in on the user's machine, with the data in the bucket."""

    def __init__(self, site, bucket):
        self.site = site
        self.bucket = bucket
        self.name = f"job-{uuid.uuid4().hex[:6]}"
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

    def cli(self, *arguments):
        """Runs the `landtree` command in the job's folder."""
        command = [sys.executable, "-m", "landtree", *map(str, arguments)]
        environment = os.environ | {"LANDTREE_WORKSPACE": str(self.workspace)}
        return subprocess.run(command, cwd=self.site, env=environment, capture_output=True, text=True, timeout=600)

    def start(self, *arguments, options=()):
        """Submits a command without waiting for it. The methods below are about the job that was started last."""
        process = self.cli("submit", "--detach", "--json", *options, "--", *arguments)
        assert process.returncode == 0, process.stderr
        self.job_id = json.loads(process.stdout)["job_id"]
        return self.job_id

    def allow(self, epoch):
        """Lets training go on until this epoch, which may be fractional."""
        (self.site / "gate").write_text(str(epoch))

    def steps(self, rank=None):
        """Returns the plug-in's records of the steps that one rank, or any, has begun."""
        file = self.site / "steps"
        if not file.exists():
            return []
        whole_lines = file.read_text().split("\n")[:-1]
        return [step for step in map(json.loads, whole_lines) if rank in (None, step["rank"])]

    def run_to(self, epoch, size=2):
        """Lets `size` workers train until an epoch, and returns for each rank the step that waits there."""
        earlier = len(self.steps())
        self.allow(epoch)

        def waiting_steps():
            new_steps = self.steps()[earlier:]
            by_rank = {step["rank"]: step for step in new_steps if step["epoch"] >= epoch and step["size"] == size}
            if len(by_rank) == size:
                return [by_rank[rank] for rank in range(size)]
            assert not self.has_ended(), self.log()
            return None

        return wait_for(waiting_steps, self.log)

    def has_ended(self):
        return landtree.job_status(self.job_id)["exit_code"] is not None

    def log(self):
        return landtree.job_logs(self.job_id)["logs"]

    def wait_for_log(self, text):
        wait_for(lambda: text in self.log(), self.log)

    def finish(self):
        """Lets the job run to its end, and returns its result."""
        self.allow(99)
        wait_for(self.has_ended, self.log)
        status = landtree.job_status(self.job_id)
        assert status["status"] == "SUCCEEDED", self.log()
        return status["result"]

    def steps_lost(self):
        """Returns for each restart how many finished steps were taken again."""
        epochs = [step["epoch"] for step in self.steps(0)]
        distinct_epochs = sorted(set(epochs))
        step_numbers = [distinct_epochs.index(epoch) for epoch in epochs]
        return [before - after for before, after in pairwise(step_numbers) if after <= before]


@pytest.fixture
def project(deployment, bucket, tmp_path):
    return Project(generated.write_site(tmp_path / "site"), bucket)
