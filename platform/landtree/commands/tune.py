"""`landtree tune`."""

from pathlib import Path
from typing import Any

from landtree.commands.common import JobSource, as_job
from landtree.distributed.choice import choose_executor
from landtree.experiments.context import ExperimentContext
from landtree.experiments.run import tracked_run
from landtree.experiments.sweeps.runner import BEST_JOB, discard_sweep, register_best, run_sweep
from landtree.experiments.sweeps.sweep import Sweep
from landtree.reports.writing import report_sweep
from landtree.storage.workspace import Workspace
from landtree.utils import progress


def tune(
    job: JobSource, *, workspace: str | Path | None = None, fresh: bool = False, local: bool = False
) -> dict[str, Any]:
    """Searches the job's `tune.space` on the validation split, then tests and registers the best trial.

    The same job goes on where it stopped. `fresh` starts a new sweep.
    """
    job, bench = as_job(job), ExperimentContext(Workspace.at(workspace), choose_executor(local))
    sweep = Sweep(bench, job)
    bench.dry_run(job)
    if fresh:
        discard_sweep(sweep)
    best = run_sweep(sweep)
    winner = register_best(sweep, best)
    progress.warn(*(advice := sweep.run_of(best).advice()))
    page = report_sweep(sweep.folder)
    tracked_run(bench.connection(), sweep.folder, job.name, "sweep").log_files([page])
    return {
        "trials": [sweep.summary(trial) for trial in sweep.trial_store.trials],
        "best": sweep.summary(best),
        "monitor": job.train.monitor,
        "sweep_run_id": sweep.parent,
        **{key: winner[key] for key in ("run_id", "model_uri", "val", "test")},
        "job": str(sweep.folder.path / BEST_JOB),
        "report": str(page),
        "warnings": [*bench.chip_caches.of(job).store().manifest.warnings, *sweep.warnings, *advice],
    }
