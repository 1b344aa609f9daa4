"""What `local=True` promises beyond the results: no Ray, no trace in torch, and early refusals."""

import os
import signal
import subprocess
import sys
import time

import pytest
import torch

import landtree
from landtree.errors import ConfigError
from landtree.plugins.registry import METHODS
from tests.generated import client_of, load_job

SWEEP = "tune={trials: 2}"
GRID = "grid={train.seed: [0, 1]}"


@pytest.mark.parametrize(
    ("command", "overrides", "message"),
    [
        (landtree.train, ["train.workers=2"], "Set train.workers to 1"),
        (landtree.train, ["train.accelerator=A10G"], "train.accelerator is a type of GPU in a Ray cluster"),
        (landtree.tune, ["train.workers=2"], "Set train.workers to 1"),
        (landtree.tune, ["tune.space={train.workers: [1, 2]}"], "Take train.workers out of tune.space"),
        (landtree.tune, ["tune.space={train.workers: {integer: [1, 3]}}"], "Take train.workers out of tune.space"),
        (landtree.tune, ["tune.concurrency=2"], "Set tune.concurrency to 1"),
        (landtree.tune, ["tune.gpus=0.5"], "Leave tune.gpus out"),
        (landtree.grid, ["grid={train.workers: [1, 2]}"], "Set train.workers to 1"),
        (landtree.grid, ["grid={variants: {size: {a: null, b: {train.workers: 2}}}}"], "Set train.workers to 1"),
        (landtree.grid, [GRID, "grid.concurrency=2"], "Set grid.concurrency to 1"),
        (landtree.grid, [GRID, "grid.gpus=0.5"], "Leave grid.gpus out"),
        (landtree.grid, [GRID, "grid.sweep=true", "tune.space={train.workers: [1, 2]}"], "out of tune.space"),
    ],
)
def test_what_needs_ray_is_refused_before_anything_is_written(site, command, overrides, message):
    with pytest.raises(ConfigError, match=message):
        command(load_job(site, *overrides), workspace=site / "workspace", local=True)
    assert not (site / "workspace").exists()


def test_a_dry_run_refuses_several_workers_only_with_local(site):
    job = load_job(site, "grid={train.workers: [1, 2]}")
    assert len(landtree.grid(job, workspace=site / "workspace", dry_run=True)["cells"]) == 2
    with pytest.raises(ConfigError, match="runs one worker"):
        landtree.grid(job, workspace=site / "workspace", dry_run=True, local=True)


@pytest.mark.long
@pytest.mark.parametrize("command", [landtree.train, landtree.tune, landtree.grid])
def test_torch_keeps_its_random_state_and_thread_count(site, monkeypatch, command):
    monkeypatch.setattr("landtree.distributed.local.machine_cores", lambda: 1)
    job = load_job(site, "train.epochs=1", SWEEP, GRID)
    threads_before = torch.get_num_threads()
    random_state = torch.get_rng_state()
    torch.set_num_threads(3)  # More than the machine has, so training must lower it.
    try:
        command(job, workspace=site / "workspace", local=True)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(threads_before)
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.long
def test_a_grid_with_sweeps_does_not_even_import_ray(site):
    script = (
        "import sys, landtree\n"
        f"job = landtree.Job.load('job.yaml', ['train.epochs=1', {SWEEP!r}, {GRID!r}, 'grid.sweep=true'])\n"
        "result = landtree.grid(job, workspace='workspace', local=True)\n"
        "print([cell['state'] for cell in result['cells']], 'ray' in sys.modules)"
    )
    finished = subprocess.run([sys.executable, "-c", script], cwd=site, capture_output=True, text=True, check=False)
    assert finished.stdout.strip() == "['complete', 'complete'] False", finished.stderr


@pytest.mark.long
def test_ctrl_c_ends_a_grid_at_once_and_a_rerun_finishes_it(site, scratch_registries):
    interrupted_at = []

    @landtree.register_method("interrupting")
    class Interrupting(METHODS["flat"]):
        def loss(self, outputs, targets):
            if torch.is_grad_enabled() and not interrupted_at:  # Not in the dry run.
                interrupted_at.append(time.monotonic())
                os.kill(os.getpid(), signal.SIGINT)
                time.sleep(30)
            return super().loss(outputs, targets)

    job = load_job(site, "train.epochs=1", "grid={model.method: [flat, interrupting, sahc]}")
    workspace = site / "workspace"
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            landtree.grid(job, workspace=workspace, local=True)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert time.monotonic() - interrupted_at[0] < 10

    client = client_of(workspace)
    runs = client.search_runs([client.get_experiment_by_name("generated").experiment_id])
    statuses = {run.info.run_name: run.info.status for run in runs}
    assert statuses == {"grid": "KILLED", "method=flat": "FINISHED", "method=interrupting": "KILLED"}
    cells = landtree.grid(job, workspace=workspace, local=True)["cells"]
    assert [(cell["state"], cell["reused"]) for cell in cells] == [
        ("complete", reused) for reused in (True, False, False)
    ]
