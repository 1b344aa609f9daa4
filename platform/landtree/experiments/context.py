"""What the runs of one command share: chip stores, dry runs of networks and the connection to MLflow."""

import threading
from functools import partial
from typing import TYPE_CHECKING

import torch

from landtree.chips.prepare import ChipCaches
from landtree.config.job import Job
from landtree.distributed.executor import Executor
from landtree.errors import UserError
from landtree.experiments.keys import dry_run_key, network_key, run_key
from landtree.experiments.run import Run
from landtree.models.transfer_learning import PinnedModel
from landtree.registry.files import load_source
from landtree.storage.files import write_bytes
from landtree.storage.paths import Location
from landtree.storage.workspace import Workspace
from landtree.training.build_model import check_options, dry_run_model, with_inherited_parts
from landtree.training.launch.failures import FailureRecord
from landtree.training.run_folder import RunFolder, StateFolder
from landtree.utils import progress

if TYPE_CHECKING:
    from landtree.registry.connection import Connection


class ExperimentContext:
    """Makes the runs of jobs, and does the work that they have in common once. Several threads may use it.

    With `dry`, it writes nothing.
    """

    def __init__(self, workspace: Workspace, executor: Executor, *, dry: bool = False) -> None:
        self.workspace = workspace
        self.executor = executor
        self.chip_caches = ChipCaches(workspace, executor, dry=dry)
        self._dry = dry
        self._dry_runs: dict[tuple[str, str], Location | FailureRecord | None] = {}
        self._source_models: dict[str, PinnedModel] = {}
        self._connection: Connection | None = None
        self._lock = threading.RLock()

    def connection(self) -> "Connection":
        """Returns the connection to MLflow, which the first call opens."""
        with self._lock:
            if self._connection is None:
                progress.show("Opening MLflow")
                from landtree.registry.connection import connect

                self._connection = connect(self.workspace)
            return self._connection

    def source_model(self, job: Job) -> PinnedModel | None:
        """Returns the model that the job starts from, if any. An alias is resolved once for all runs."""
        uri = job.model.source
        if not uri:
            return None
        with self._lock:
            if uri not in self._source_models:
                with torch.random.fork_rng(devices=[]):  # Building a network draws its weights.
                    self._source_models[uri] = load_source(uri, str(self.workspace.root))
            return self._source_models[uri]

    def resolve(self, job: Job) -> Job:
        """Returns the job with the backbone, decoder and method that it takes from `model.from`, if it has that."""
        if not job.model.from_:
            return job
        return with_inherited_parts(job, self.chip_caches.for_job(job).taxonomy, self.source_model(job))

    def key(self, job: Job) -> str:
        """Returns the name of the job's run folder, which is the same for jobs that train the same model."""
        return run_key(self.resolve(job), self.chip_caches.for_job(job).fingerprint, self.source_model(job))

    def folder(self, job: Job) -> RunFolder:
        return RunFolder(self.workspace.run(self.key(job)))

    def run(
        self,
        job: Job,
        folder: RunFolder | None = None,
        title: str = "",
        parent_run_id: str | None = None,
        sweep_folder: StateFolder | None = None,
    ) -> Run:
        """Returns the job's run, without training it. This builds the chip store if there is none."""
        with self._lock:
            cache = self.chip_caches.for_job(job)
            store = cache.store()
        source = self.source_model(job)
        backbone = source.model.network.architecture.backbone if source else job.model.backbone
        return Run(
            job=job,
            taxonomy=cache.taxonomy,
            store=store,
            folder=folder or self.folder(job),
            title=title or f"{self.resolve(job).model.method.name}-{backbone.name}",
            parent_run_id=parent_run_id,
            source=source,
            connect=self.connection,
            find_initial_weights=partial(self.dry_run, job),
            sweep_folder=sweep_folder,
        )

    def dry_run(self, job: Job) -> Location | None:
        """Refuses a job whose network cannot take its chips. Returns the file of its initial weights, if it has any.

        Jobs that differ only in what a dry run does not see, such as the seed, share one.
        """
        with self._lock:
            cache = self.chip_caches.for_job(job)
            resolved = self.resolve(job)
            check_options(resolved, cache.taxonomy)
            weights_key = network_key(resolved, cache, self.source_model(job))
            memo_key = (weights_key, dry_run_key(resolved, cache))
            if memo_key not in self._dry_runs:
                self._dry_runs[memo_key] = self._try_network(job, self.workspace.pretrained(weights_key))
            result = self._dry_runs[memo_key]
        if isinstance(result, FailureRecord):
            raise result.to_error()
        return result

    def _try_network(self, job: Job, weights_file: Location) -> Location | FailureRecord | None:
        cache = self.chip_caches.for_job(job)
        bands, chip = cache.shape
        source = self.source_model(job)
        try:
            weights = dry_run_model(
                job, cache.taxonomy, bands, chip, source, sensor=cache.sensor, time=cache.time_steps
            )
        except UserError as error:
            return FailureRecord.from_error(error)
        if not weights:
            return None
        if not self._dry and not weights_file.is_file():
            write_bytes(weights_file, weights)
        return weights_file
