"""Sweeps in this process. `test_on_ray.py` shows that Ray Tune runs the same trials."""

from pathlib import Path
from typing import NamedTuple

import pytest
import torch

import landtree
from landtree.errors import ConfigError, ModelError
from landtree.experiments.sweeps import optuna_search
from landtree.experiments.sweeps.trials import TrialStore
from landtree.plugins.registry import METHODS
from landtree.training.run_folder import StateFolder
from tests.generated import client_of, load_job, write_site

pytestmark = pytest.mark.long


class Swept(NamedTuple):
    job: landtree.Job
    workspace: Path
    result: dict
    trials_at_interruption: list
    values_told_to_optuna: list
    """For each proposal after the interruption, the values of the first two trials."""


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """Six trials, interrupted when two have ended and then started again."""
    site = write_site(tmp_path_factory.mktemp("sweep"))
    job = load_job(site, "tune={trials: 6, grace: 1}")
    workspace = site / "workspace"
    propose = optuna_search.propose
    values_told = []

    def interrupt_the_third(space, trials, seed):
        if len(trials) == 2:
            raise KeyboardInterrupt
        return propose(space, trials, seed)

    def record_values(space, trials, seed):
        values_told.append([trial.value for trial in trials[:2]])
        return propose(space, trials, seed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optuna_search, "propose", interrupt_the_third)
        with pytest.raises(KeyboardInterrupt):
            landtree.tune(job, workspace=workspace, local=True)
        trials = TrialStore(StateFolder(next((workspace / "sweeps").glob("[!.]*")))).trials
        patch.setattr(optuna_search, "propose", record_values)
        return Swept(job, workspace, landtree.tune(job, workspace=workspace, local=True), trials, values_told)


def test_an_interrupted_sweep_ends_with_all_its_trials_and_remembers_the_first(swept):
    trials = swept.result["trials"]
    assert [trial["number"] for trial in trials] == list(range(6))
    assert [trial["params"] for trial in trials[:2]] == [trial.params for trial in swept.trials_at_interruption]
    assert swept.values_told_to_optuna == [[trial["value"] for trial in trials[:2]]] * 4


def test_the_job_is_the_first_trial_and_poor_ones_are_stopped(swept):
    trials = swept.result["trials"]
    assert trials[0]["params"]["train.lr"] == 0.03 and swept.result["best"] == trials[0]
    assert (trials[0]["state"], trials[0]["epochs"]) == ("complete", 4)
    pruned = [trial for trial in trials if trial["state"] == "pruned"]
    assert len(pruned) >= 3 and all(trial["epochs"] < 4 for trial in pruned)


def test_trials_are_child_runs_and_only_the_winner_sees_the_test_split(swept):
    result = swept.result
    client = client_of(swept.workspace)
    runs = client.search_runs([client.get_experiment_by_name("generated").experiment_id])
    children = [run for run in runs if run.data.tags.get("mlflow.parentRunId") == result["sweep_run_id"]]
    assert (len(runs), len(children)) == (7, 6) and {run.info.status for run in runs} == {"FINISHED"}
    assert [run.info.run_id for run in runs if "test.level3.oa" in run.data.metrics] == [result["run_id"]]
    assert [version.run_id for version in client.search_model_versions()] == [result["run_id"]]
    for trial in result["trials"]:
        steps = [point.step for point in client.get_metric_history(trial["run_id"], "train.loss")]
        assert steps == list(range(1, trial["epochs"] + 1))
    assert result["val"]["levels"][-1]["miou"] == result["best"]["value"]


def test_the_best_job_file_loads_and_a_rerun_does_nothing(swept):
    best = landtree.Job.load(swept.result["job"])
    assert (best.train, best.data, best.tune) == (swept.job.train, swept.job.data, None)
    assert landtree.tune(swept.job, workspace=swept.workspace) == swept.result


def test_its_report_by_job_and_by_run(swept, tmp_path):
    result = swept.result
    page = Path(result["report"]).read_text()
    assert "Parameter importance" in page and "Learned matrices" in page
    assert landtree.report(swept.job, workspace=swept.workspace) == {"kind": "sweep", "report": result["report"]}
    fetched = landtree.report(result["sweep_run_id"], output=tmp_path, workspace=swept.workspace)
    assert fetched["kind"] == "sweep" and Path(fetched["report"]).read_text() == page


def test_a_diverging_trial_fails_alone_and_the_winner_may_be_a_later_one(site):
    tune = "tune={trials: 9, concurrency: 1, prune: false, space: {train.lr: [1e-9, 0.03, 1e30]}}"
    result = landtree.tune(load_job(site, "train.lr=1e-9", tune), workspace=site / "workspace", local=True)
    states = {trial["params"]["train.lr"]: trial["state"] for trial in result["trials"]}
    assert len(result["trials"]) == 3 and states == {1e-9: "complete", 0.03: "complete", 1e30: "failed"}
    assert landtree.Job.load(result["job"]).train.lr == 0.03 and result["test"]["levels"][-1]["oa"] > 0.95


def test_if_all_trials_fail_the_error_has_the_first_ones_kind_also_in_a_rerun(site):
    job = load_job(site, "train.lr=1e30", "tune={trials: 2, space: {train.lr: [1e30, 1e31]}}")
    for _ in range(2):
        with pytest.raises(ModelError, match="All 2 trials failed. The first: The loss went NaN"):
            landtree.tune(job, workspace=site / "workspace", local=True)


def test_a_trial_that_crashed_is_resumed_by_a_rerun(site, scratch_registries):
    crashes = [MemoryError()]

    @landtree.register_method("crashing")
    class Crashing(METHODS["flat"]):
        def loss(self, outputs, targets):
            if torch.is_grad_enabled() and crashes:  # Not in the dry run.
                raise crashes.pop()
            return super().loss(outputs, targets)

    job = load_job(site, "model.method=crashing", "train.epochs=2", "tune={trials: 2, space: {train.lr: [0.03, 1e-9]}}")
    first = landtree.tune(job, workspace=site / "workspace", local=True)
    assert first["trials"][0]["error"].startswith("Out of memory") and first["best"]["number"] == 1
    second = landtree.tune(job, workspace=site / "workspace", local=True)
    assert (second["best"]["number"], second["best"]["state"], second["best"]["error"]) == (0, "complete", None)


def test_a_sweep_needs_validation_data(site):
    with pytest.raises(ConfigError, match="chooses by the validation split"):
        landtree.tune(load_job(site, "data.split.val=0"), workspace=site / "workspace", local=True)
