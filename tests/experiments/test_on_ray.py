"""Runs, sweeps and grids on the Ray that all tests share: what crosses processes, and that `local` gives the same."""

import os
import signal
from pathlib import Path

import pytest
import ray
import torch

import landtree
from landtree.errors import DataError, ModelError
from landtree.experiments.sweeps import optuna_search
from landtree.experiments.sweeps.trials import TrialStore
from landtree.plugins.registry import METHODS
from landtree.training.run_folder import StateFolder
from tests.generated import client_of, load_job

pytestmark = [pytest.mark.ray, pytest.mark.long]


@pytest.fixture
def one_thread(monkeypatch):
    """Ray's workers take as few threads as the tests' process has, since the last bits of a sum depend on them."""
    monkeypatch.setattr("landtree.training.launch.resources._threads_per_worker", lambda *_: torch.get_num_threads())


def logged_losses(workspace, run_id):
    points = client_of(workspace).get_metric_history(run_id, "train.loss")
    return [point.value for point in sorted(points, key=lambda point: point.step)]


def trial_records(result, workspace):
    return [trial | {"run_id": logged_losses(workspace, trial["run_id"])} for trial in result["trials"]]


def test_a_sweep_that_changes_between_local_and_ray_tune_runs_the_trials_of_a_local_one(site, one_thread):
    space = "space: {train.lr: {log: [1e-4, 0.1]}, train.weight_decay: {uniform: [0, 0.1]}}"
    job = load_job(site, "train.lr=0.002", f"tune={{trials: 8, concurrency: 1, grace: 1, reduction: 2, {space}}}")
    expected = landtree.tune(job, workspace=site / "local", local=True)

    landtree.tune(job.override({"tune.trials": 1}), workspace=site / "mixed", local=True)
    landtree.tune(job.override({"tune.trials": 7}), workspace=site / "mixed")
    mixed = landtree.tune(job, workspace=site / "mixed", local=True)

    assert {trial["state"] for trial in mixed["trials"][1:7]} == {"complete", "pruned"}
    assert trial_records(mixed, site / "mixed") == trial_records(expected, site / "local")
    assert mixed["test"] == expected["test"]


def test_an_interrupted_sweep_frees_its_actors_and_its_open_trials_are_resumed(site, monkeypatch):
    job = load_job(site, "tune={trials: 5, concurrency: 2, grace: 1}")
    workspace = site / "workspace"
    propose = optuna_search.propose

    def interrupt_when_two_have_ended(space, trials, seed):
        if sum(trial.has_ended for trial in trials) >= 2:
            raise KeyboardInterrupt
        return propose(space, trials, seed)

    with monkeypatch.context() as patch:
        patch.setattr(optuna_search, "propose", interrupt_when_two_have_ended)
        with pytest.raises(KeyboardInterrupt):
            landtree.tune(job, workspace=workspace)
    assert {group["state"] for group in ray.util.placement_group_table().values()} == {"REMOVED"}
    earlier = TrialStore(StateFolder(next((workspace / "sweeps").glob("[!.]*")))).trials

    trials = landtree.tune(job.override({"tune.concurrency": 1}), workspace=workspace, local=True)["trials"]
    assert 2 <= len(earlier) < 5 and [trial["number"] for trial in trials] == list(range(5))
    assert [trial["params"] for trial in trials[: len(earlier)]] == [trial.params for trial in earlier]
    assert {trial["state"] for trial in trials} <= {"complete", "pruned"}


def test_trials_of_two_workers_run_on_ray_train_until_time_is_up(site):
    job = load_job(site, "train.workers=2", "train.epochs=50", "tune={trials: 5, minutes: 0.001}")
    result = landtree.tune(job, workspace=site / "workspace")
    (trial,) = result["trials"]
    assert trial["state"] == "stopped" and trial["epochs"] <= 2
    assert result["val"]["levels"][-1]["miou"] == trial["value"] and result["model_uri"] == "models:/generated/1"


def test_a_trials_error_keeps_its_kind(site):
    job = load_job(site, "train.lr=1e30", "tune={trials: 1}")
    with pytest.raises(ModelError, match="All 1 trials failed. The first: The loss went NaN"):
        landtree.tune(job, workspace=site / "workspace")


def test_ray_train_gives_the_local_losses_and_its_workers_error_keeps_its_kind(site, one_thread, scratch_registries):
    @landtree.register_method("failing")
    class Failing(METHODS["flat"]):
        def loss(self, outputs, targets):
            if torch.is_grad_enabled() and ray.is_initialized() and ray.get_runtime_context().get_actor_id():
                self.steps = getattr(self, "steps", 0) + 1
                if self.steps > 25:
                    raise DataError("A label is wrong.")
            return super().loss(outputs, targets)

    job = load_job(site, "model.method=failing", "train.epochs=6")
    expected = landtree.train(job, workspace=site / "local", local=True)
    with pytest.raises(DataError, match="^A label is wrong.$"):
        landtree.train(job, workspace=site / "mixed")
    resumed = landtree.train(job, workspace=site / "mixed", local=True)
    assert resumed["resumed_from_epoch"] >= 2
    assert logged_losses(site / "mixed", resumed["run_id"]) == logged_losses(site / "local", expected["run_id"])


def test_a_local_grid_goes_on_in_actors_where_dying_workers_stop_no_other_cell(site, one_thread, scratch_registries):
    @landtree.register_method("faulty")
    class Faulty(METHODS["flat"]):
        def loss(self, outputs, targets):
            if torch.is_grad_enabled():  # Not in the dry run.
                if torch.initial_seed() // 1000 == 0:
                    torch.empty(2**60, dtype=torch.uint8)
                os.kill(os.getpid(), signal.SIGKILL)
            return super().loss(outputs, targets)

    job = load_job(site, "train.epochs=2", "train.retries=0", "grid={model.method: [flat], train.seed: [0, 1]}")
    workspace = site / "workspace"
    first = landtree.grid(job, workspace=workspace, local=True)
    second = landtree.grid(job.override({"grid.model.method": ["faulty", "flat", "sahc"]}), workspace=workspace)

    out_of_memory, killed, *others = second["cells"]
    client = client_of(workspace)
    assert out_of_memory["error"].startswith("Out of memory") and "process died" in killed["error"]
    assert second["failed"] == 2 and client.get_run(killed["run_id"]).info.status == "FAILED"
    assert [cell["reused"] for cell in others] == [True, True, False, False]
    assert [cell["run_id"] for cell in others[:2]] == [cell["run_id"] for cell in first["cells"]]
    assert len(client.search_model_versions()) == 4 and second["run_id"] == first["run_id"]
    assert "Out of memory" in Path(second["report"]).read_text()

    local = landtree.train(job.override({"train.seed": 1}), workspace=site / "local", local=True)
    assert logged_losses(workspace, others[3]["run_id"]) == logged_losses(site / "local", local["run_id"])
