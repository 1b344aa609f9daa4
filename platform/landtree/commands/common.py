"""What the commands share."""

from collections.abc import Callable
from pathlib import Path

from landtree.chips.build import build_store, fingerprint
from landtree.chips.inventory import take_inventory
from landtree.chips.store import Store
from landtree.chips.survey import survey
from landtree.config.job import Job
from landtree.runtime import progress
from landtree.runtime.files import exclusively
from landtree.runtime.parallel import map_tasks
from landtree.runtime.workspace import Workspace
from landtree.taxonomy import Taxonomy

JobSource = Job | str | Path


def as_job(job: JobSource) -> Job:
    return job if isinstance(job, Job) else Job.load(job)


def ensure_store(
    job: Job,
    taxonomy: Taxonomy,
    workspace: Workspace,
    *,
    fresh: bool = False,
    before_ray: Callable[[list[str], int], object] = lambda bands, chip: None,
) -> tuple[Store, bool]:
    """The job's chip store, and whether it existed. `before_ray` may refuse the bands and chip size of a new one."""
    progress.show("Finding the data")
    inventory = take_inventory(job.data)
    folder = workspace.store(fingerprint(job, taxonomy, inventory))
    with exclusively(folder):
        if not fresh and (store := Store.open(folder)):
            progress.warn(*store.manifest.warnings)
            return store, True
        plan = survey(job, taxonomy, inventory)
        progress.warn(*plan.warnings)
        before_ray(plan.images.bands, plan.chip)
        return build_store(folder, plan, job, map_tasks, fresh), False
