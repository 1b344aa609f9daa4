"""A sweep from start to end: its trials, its parent run in MLflow, and its winner."""

from dataclasses import replace
from typing import Any

from landtree.config.job import without_secrets
from landtree.errors import ExecutionError, UserError
from landtree.experiments.run import ends_run, tracked_run
from landtree.experiments.sweeps.optuna_search import importances
from landtree.experiments.sweeps.sweep import Sweep
from landtree.experiments.sweeps.trials import Trial
from landtree.storage.files import lock, remove_folder, write_bytes
from landtree.storage.text import dump_yaml
from landtree.training.launch.actor_pool import ActorPool
from landtree.training.launch.resources import resources_for_runs
from landtree.training.spec import TrainSpec
from landtree.utils import progress

BEST_JOB = "best.yaml"


def discard_sweep(sweep: Sweep) -> None:
    with lock(sweep.folder.path):
        sweep.trial_store.folder_of(0).forget("trial")  # Without the first, what a kill leaves counts as no trial.
        remove_folder(sweep.folder.path)


def run_sweep(sweep: Sweep, title: str = "sweep", parent: str | None = None) -> Trial:
    """Runs the trials that are left, and returns the best. None of them meets the test split."""
    job, bench = sweep.job, sweep.bench
    if not bench.chip_caches.of(job).store().rows("val"):
        raise UserError("A sweep chooses by the validation split, and the job has none. Set data.split.val.")
    progress.warn(*sweep.warnings)
    with lock(sweep.folder.path):
        if not sweep.trial_store.folder_of(0).read("trial"):
            remove_folder(sweep.folder.path / "trials")
        tracked = tracked_run(bench.connection(), sweep.folder, job.name, title, parent)
        with ends_run(tracked):
            tracked.reopen()
            _run(sweep, tracked.run_id)
            trials, best = sweep.trial_store.trials, sweep.trial_store.best
            if best is None:
                kind = ExecutionError if trials[0].retry else UserError
                raise kind(f"All {len(trials)} trials failed. The first: {trials[0].error}")
            settings = sweep.job_of(best).model_dump(mode="json", exclude_unset=True, exclude={"tune", "grid"})
            write_bytes(sweep.folder.path / BEST_JOB, dump_yaml(without_secrets(settings)).encode())
            sweep.folder.write(
                "sweep",
                name=job.name,
                monitor=job.train.monitor,
                space={key: {own.kind: without_secrets(list(own.values))} for key, own in sweep.space.items()},
                trials=[sweep.summary(trial) | {"scores": trial.scores} for trial in trials],
                best=best.number,
                importance=importances(sweep.space, trials),
                warnings=sweep.warnings,
            )
            tracked.log_scores({f"best.val.{job.train.monitor}": max(best.scores)}, len(trials), replace=True)
            tracked.log_files([sweep.folder.path / name for name in (BEST_JOB, "sweep.json")])
    return best


def _run(sweep: Sweep, parent: str) -> None:
    sweep.open(parent)
    try:
        if sweep.remaining:
            progress.show("Starting the trials")
            from landtree.experiments.sweeps.ray_tune import run_trials

            run_trials(sweep)
    except BaseException:
        sweep.close(finished=False)
        raise
    sweep.close(finished=True)


def register_best(sweep: Sweep, best: Trial) -> dict[str, Any]:
    """Tests and registers the winner's best epoch, from its checkpoint."""

    def test(assignment: TrainSpec) -> None:
        progress.show("Testing the best trial")
        alone = assignment.settings.model_copy(update={"workers": 1, "min_workers": None})
        with ActorPool(resources_for_runs(alone, 1, sweep.settings)) as workers:
            workers.fit(replace(assignment, settings=alone, until=len(best.scores)))

    return sweep.run_of(best).complete(test)
