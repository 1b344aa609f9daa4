"""A grid with a sweep, killed with SIGKILL in its sweep and again among its cells."""

import json
import os
import subprocess
import time
import uuid
from collections import Counter
from pathlib import Path

import psutil
import pytest

from tests.cli.test_cli import LANDTREE, family
from tests.generated import client_of
from tests.plugins.test_loader import PLUGIN

pytestmark = [pytest.mark.ray, pytest.mark.long]


def stored(site, pattern):
    return {file: json.loads(file.read_text()) for file in site.glob(f"landtree-workspace/{pattern}")}


def test_no_trial_or_cell_is_lost_or_repeated(site, tmp_path_factory):
    marker, temp = uuid.uuid4().hex, tmp_path_factory.mktemp("temp")
    sections = ["tune={trials: 6, prune: false}", "grid={train.seed: [0, 1, 2, 3, 4, 5], sweep: true}"]
    command = [*LANDTREE, "grid", "job.yaml", "train.epochs=6", f"plugins=[{PLUGIN}]", *sections, "--json"]
    options = {"cwd": site, "env": os.environ | {"LANDTREE_TEST_MARKER": marker, "TMPDIR": str(temp)}, "text": True}

    def kill_when(has_come):
        with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as driver:
            deadline = time.monotonic() + 300
            while not has_come() and driver.poll() is None and time.monotonic() < deadline:
                time.sleep(0.02)
            assert driver.poll() is None, driver.stderr.read()
            (raylet,) = (child for child in psutil.Process(driver.pid).children() if child.name() == "raylet")
            assert (private_home := Path(raylet.environ()["HOME"])).is_dir()
            driver.kill()
        left = psutil.wait_procs(family(marker), timeout=30)[1]
        assert not [process for process in left if process.status() != psutil.STATUS_ZOMBIE]
        assert not private_home.exists()
        assert not list(temp.glob("landtree-*"))
        return stored(site, "**/history.json")

    kill_when(
        lambda: (
            sum(trial["state"] == "complete" for trial in stored(site, "sweeps/*/trials/*/trial.json").values()) >= 2
        )
    )
    early, epochs = stored(site, "sweeps/*/trials/*/trial.json"), stored(site, "**/history.json")
    assert sum(trial["state"] == "complete" for trial in early.values()) < 6
    epochs = kill_when(lambda: len(stored(site, "runs/*/outcome.json")) >= 2) | epochs
    assert len(stored(site, "runs/*/outcome.json")) < 6
    done = subprocess.run(command, capture_output=True, timeout=400, **options)
    assert done.returncode == 0, done.stderr
    assert not list(temp.glob("landtree-*"))

    trials, histories = stored(site, "sweeps/*/trials/*/trial.json"), stored(site, "**/history.json")
    assert [trial["state"] for trial in trials.values()] == ["complete"] * 6
    assert all(trials[file]["params"] == trial["params"] for file, trial in early.items())
    # An epoch's record holds the time at which it ran.
    assert all(
        histories[file]["epochs"][: len(history["epochs"])] == history["epochs"] for file, history in epochs.items()
    )
    client, cells = client_of(site / "landtree-workspace"), json.loads(done.stdout)["cells"]
    runs = client.search_runs([client.get_experiment_by_name("generated").experiment_id])
    assert Counter(run.info.status for run in runs) == {"FINISHED": 1 + 1 + 6 + 6}
    assert Counter(version.run_id for version in client.search_model_versions()) == {
        cell["run_id"]: 1 for cell in cells
    }
    for run in (run for run in runs if "train.loss" in run.data.metrics):
        assert [point.step for point in client.get_metric_history(run.info.run_id, "train.loss")] == [1, 2, 3, 4, 5, 6]
