"""`landtree train`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from landtree.chips.store import Store
from landtree.commands.common import JobSource, as_job, ensure_store
from landtree.config.job import Job
from landtree.errors import UserError
from landtree.evaluation.metrics import scalars
from landtree.models.description import Description
from landtree.runtime import cluster, progress
from landtree.runtime.files import digest, exclusively, remove_folder, write_bytes
from landtree.runtime.finding import stamp
from landtree.runtime.locations import locate
from landtree.runtime.workspace import Workspace
from landtree.taxonomy import Taxonomy
from landtree.training.loop import Assignment
from landtree.training.run_folder import RunFolder
from landtree.training.setup import describe, try_out

if TYPE_CHECKING:
    from landtree.registry.tracking import TrackedRun

_SECONDS_BETWEEN_LOOKS = 0.5


def train(job: JobSource, *, workspace: str | Path | None = None, fresh: bool = False) -> dict[str, Any]:
    """Prepares the data if needed, trains, tests the best epoch and registers it.

    The same job resumes an unfinished run, and returns a finished one. `fresh` starts a new run.
    """
    job, place = as_job(job), Workspace.at(workspace)
    taxonomy = Taxonomy.load(job.taxonomy)
    tried = cache(lambda bands, chip: try_out(job, taxonomy, list(bands), chip))
    store, _ = ensure_store(job, taxonomy, place, before_ray=lambda bands, chip: tried(tuple(bands), chip))
    description = describe(job, taxonomy, store)
    run = RunFolder(place.run(run_key(job, store)))
    with exclusively(run.path):
        if fresh:
            run.forget("outcome", "tracking")
            remove_folder(run.path)
        must_train = not run.read("outcome")
        untried = must_train and not run.initial_backbone.is_file()
        if untried and (backbone := tried(tuple(description.inputs.bands), description.chip)):
            write_bytes(run.initial_backbone, backbone)
        tracked = _tracked_run(job, place, run)
        model_uri = tracked.registered_uri()
        if must_train or model_uri is None or not tracked.is_finished():
            with _ending(tracked):
                tracked.start(description)
                if must_train:
                    _fit(Assignment(description, job.train, store, run), tracked)
                model_uri = _register(run, description, tracked)
        outcome = run.read("outcome")
    return {
        "run_id": tracked.run_id,
        "model_uri": model_uri,
        **outcome,
        "resumed_from_epoch": outcome["resumed_from_epoch"] if must_train else None,
        "reused": not must_train,
        "warnings": store.manifest.warnings,
    }


def run_key(job: Job, store: Store) -> str:
    """Settings at their defaults are left out, so that a release that adds one still finds earlier runs."""
    model, pretrained = job.model, job.model.backbone.pretrained
    parts = [
        [part.name, part.options().model_dump(mode="json", exclude_defaults=True)]
        for part in (model.backbone, model.decoder, model.method)
    ]
    weights = stamp(locate(pretrained)) if isinstance(pretrained, str) else pretrained
    settings = job.train.model_dump(mode="json", exclude_defaults=True, exclude={"retries"})
    identity = [store.manifest.fingerprint, parts, weights, model.backbone.pretrained_bands, model.decode, settings]
    return f"{job.name[:60]}-{digest([job.name, identity])}"


def _tracked_run(job: Job, workspace: Workspace, run: RunFolder) -> "TrackedRun":
    progress.show("Opening MLflow")
    from landtree.registry.connection import connect
    from landtree.registry.tracking import TrackedRun

    connection = connect(workspace)
    tracked = TrackedRun.find(connection, job.name, run.read("tracking").get("run_id"))
    if tracked is None:
        tracked = TrackedRun.create(connection, job.name, f"{job.model.method.name}-{job.model.backbone.name}")
        run.write("tracking", run_id=tracked.run_id)
    return tracked


@contextmanager
def _ending(tracked: "TrackedRun") -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        with suppress(Exception):  # The first error is the one to report.
            tracked.end("FAILED" if isinstance(error, Exception) else "KILLED")
        raise
    tracked.end("FINISHED")


def _fit(assignment: Assignment, tracked: "TrackedRun") -> None:
    cluster.ensure_ray()
    progress.show("Starting the workers")
    from landtree.training.ray_train import train_on_ray

    run, stopped = assignment.run, threading.Event()
    run.forget("progress")

    def follow() -> None:
        """The driver logs for the workers, so that they need no access to MLflow."""
        while not stopped.wait(_SECONDS_BETWEEN_LOOKS):
            with suppress(Exception):  # What S3 or MLflow does not answer now is logged at a later look.
                if state := run.read("progress"):
                    progress.show(**state)
                tracked.log_epochs(run.read("history").get("epochs", []))

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        train_on_ray(assignment)
    finally:
        stopped.set()
        follower.join()
    if not run.read("outcome"):
        raise UserError(f"The workers' results did not arrive in {run.path}. Every node must share that folder.")


def _register(run: RunFolder, description: Description, tracked: "TrackedRun") -> str:
    progress.show("Registering the model")
    outcome = run.read("outcome")
    tracked.log_epochs(run.read("history")["epochs"])
    scores = {"best_epoch": outcome["best_epoch"]}
    for split, prefix in (("val", "best.val"), ("test", "test")):
        scores |= scalars(outcome[split], prefix) if outcome[split] else {}
    tracked.log_scores(scores, outcome, outcome["best_epoch"])
    return tracked.register(run.model, description, scores)
