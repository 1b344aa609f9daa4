"""`landtree train`."""

from pathlib import Path
from typing import Any

from landtree.commands.common import JobSource, as_job
from landtree.distributed.choice import choose_executor
from landtree.errors import ConfigError
from landtree.experiments.context import ExperimentContext
from landtree.storage.workspace import Workspace
from landtree.training.launch.local import train_in_process
from landtree.training.launch.resources import resources_for_ray_train
from landtree.training.spec import TrainSpec
from landtree.utils import progress


def train(
    job: JobSource, *, workspace: str | Path | None = None, fresh: bool = False, local: bool = False
) -> dict[str, Any]:
    """Prepares the data if needed, trains, tests the best epoch and registers it.

    The same job resumes an unfinished run, and returns a finished one. `fresh` starts a new run.
    """
    job, bench = as_job(job), ExperimentContext(Workspace.at(workspace), choose_executor(local))
    if local and job.train.workers > 1:
        raise ConfigError("--local runs one worker. Set train.workers to 1, or leave --local out.")
    if not bench.chip_caches.of(job).existing:
        bench.dry_run(job)
    run = bench.run(job)
    if fresh:
        run.discard()
    result = run.complete(train_in_process if local else _fit, shown=True)
    progress.warn(*(advice := run.advice()))
    return result | {"warnings": [*run.store.manifest.warnings, *advice]}


def _fit(assignment: TrainSpec) -> None:
    placement = resources_for_ray_train(assignment.settings)
    progress.show("Starting the workers")
    from landtree.training.launch.ray_train import train_on_ray

    train_on_ray(assignment, placement)
