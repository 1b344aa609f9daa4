"""Sweeps on the Ray that all tests share."""

from pathlib import Path

import pytest
import ray

import landtree
from landtree.experiments.sweeps import optuna_search
from landtree.experiments.sweeps.trials import TrialStore
from landtree.training.run_folder import StateFolder
from tests.generated import client_of, load_job, write_site


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """Six trials, two at once, interrupted when two have ended and then started again."""
    site = write_site(tmp_path_factory.mktemp("sweep"))
    job, workspace = load_job(site, "tune={trials: 6, concurrency: 2, grace: 1}"), site / "workspace"
    propose, seen = optuna_search.propose, []

    def interrupting(space, trials, seed):
        if sum(trial.state != "running" for trial in trials) >= 2 and not seen:
            seen.append(None)
            raise KeyboardInterrupt
        seen.extend([[trial.value for trial in trials[:2]]] if seen else [])
        return propose(space, trials, seed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optuna_search, "propose", interrupting)
        with pytest.raises(KeyboardInterrupt):
            landtree.tune(job, workspace=workspace)
        assert {group["state"] for group in ray.util.placement_group_table().values()} == {"REMOVED"}
        before = TrialStore(StateFolder(next((workspace / "sweeps").glob("[!.]*")))).trials
        return job, workspace, landtree.tune(job, workspace=workspace), before, seen[1:]


def test_an_interrupted_sweep_ends_with_all_its_trials_and_remembers_the_first(swept):
    _, _, result, before, seen = swept
    assert 2 <= len(before) < 6 and [trial["number"] for trial in result["trials"]] == list(range(6))
    assert [trial["params"] for trial in result["trials"][: len(before)]] == [trial.params for trial in before]
    assert seen and seen[-1] == [trial["value"] for trial in result["trials"][:2]]


def test_the_job_is_the_first_trial_and_poor_ones_are_stopped(swept):
    trials = swept[2]["trials"]
    assert trials[0]["params"]["train.lr"] == 0.03 and swept[2]["best"] == trials[0]
    assert (trials[0]["state"], trials[0]["epochs"]) == ("complete", 4)
    pruned = [trial for trial in trials if trial["state"] == "pruned"]
    assert len(pruned) >= 3 and all(trial["epochs"] < 4 for trial in pruned)


def test_trials_are_child_runs_and_only_the_winner_meets_the_test_split(swept):
    _, workspace, result, *_ = swept
    client = client_of(workspace)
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
    job, workspace, result, *_ = swept
    best = landtree.Job.load(result["job"])
    assert (best.train, best.data, best.tune) == (job.train, job.data, None)
    assert landtree.tune(job, workspace=workspace) == result


def test_its_report_by_job_and_by_run(swept, tmp_path):
    job, workspace, result, *_ = swept
    page = Path(result["report"]).read_text()
    assert "Parameter importance" in page and "Learned matrices" in page
    assert landtree.report(job, workspace=workspace) == {"kind": "sweep", "report": result["report"]}
    fetched = landtree.report(result["sweep_run_id"], output=tmp_path, workspace=workspace)
    assert fetched["kind"] == "sweep" and Path(fetched["report"]).read_text() == page


def test_a_diverging_trial_fails_alone_and_the_winner_may_be_a_later_one(site):
    tune = "tune={trials: 9, concurrency: 1, prune: false, space: {train.lr: [1e-9, 0.03, 1e30]}}"
    result = landtree.tune(load_job(site, "train.lr=1e-9", tune), workspace=site / "workspace")
    states = {trial["params"]["train.lr"]: trial["state"] for trial in result["trials"]}
    assert len(result["trials"]) == 3 and states == {1e-9: "complete", 0.03: "complete", 1e30: "failed"}
    assert landtree.Job.load(result["job"]).train.lr == 0.03 and result["test"]["levels"][-1]["oa"] > 0.95


def test_trials_of_two_workers_run_on_ray_train_until_time_is_up(site):
    job = load_job(site, "train.workers=2", "train.epochs=50", "tune={trials: 5, minutes: 0.001}")
    result = landtree.tune(job, workspace=site / "workspace")
    (trial,) = result["trials"]
    assert trial["state"] == "stopped" and trial["epochs"] <= 2
    assert result["val"]["levels"][-1]["miou"] == trial["value"] and result["model_uri"] == "models:/generated/1"


def test_a_sweep_needs_validation_data(site):
    with pytest.raises(landtree.UserError, match="chooses by the validation split"):
        landtree.tune(load_job(site, "data.split.val=0"), workspace=site / "workspace")
