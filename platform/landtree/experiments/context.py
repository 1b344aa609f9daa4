"""What the runs of one command share: chip stores, tried networks and the connection to MLflow."""

import threading
from typing import TYPE_CHECKING, Any

from landtree.chips.prepare import ChipCaches
from landtree.config.job import Job
from landtree.distributed.executor import Executor
from landtree.errors import UserError
from landtree.experiments.run import Run
from landtree.models.transfer_learning import PinnedModel
from landtree.plugins.loader import plugin_code
from landtree.plugins.registry import BACKBONES, METHODS
from landtree.registry.files import load_pinned
from landtree.storage.files import digest, write_bytes
from landtree.storage.listing import file_stamp
from landtree.storage.paths import Location, to_location
from landtree.storage.workspace import Workspace
from landtree.training.build_model import check_options, dry_run_model
from landtree.training.run_folder import RunFolder
from landtree.utils import progress

if TYPE_CHECKING:
    from landtree.registry.connection import Connection


class ExperimentContext:
    """With `dry`, it starts no Ray and writes nothing."""

    def __init__(self, workspace: Workspace, executor: Executor, *, dry: bool = False) -> None:
        self.workspace, self.executor, self._dry = workspace, executor, dry
        self.chip_caches = ChipCaches(workspace, executor, dry=dry)
        self._tried: dict[str, Location | UserError | None] = {}
        self._sources: dict[str, PinnedModel] = {}
        self._connection: Connection | None = None
        self._lock = threading.RLock()

    def connection(self) -> "Connection":
        with self._lock:
            if self._connection is None:
                progress.show("Opening MLflow")
                from landtree.registry.connection import connect

                self._connection = connect(self.workspace)
            return self._connection

    def source(self, job: Job) -> PinnedModel | None:
        with self._lock:
            if (named := job.model.source) and named not in self._sources:
                self._sources[named] = load_pinned(named, str(self.workspace.root))
            return self._sources[named] if named else None

    def dry_run(self, job: Job) -> Location | None:
        """Refuses a network that cannot take the job's chips. Returns the file of its first weights, if any."""
        with self._lock:
            supply, model = self.chip_caches.of(job), job.model
            check_options(job, supply.taxonomy)
            shape = [job.task, *supply.shape, min(2, job.train.batchnorm_batch_size)]
            # A method's options are checked above, unless they decide how it meets a source.
            method = [model.method.complete(), source.checksum] if (source := self.source(job)) else model.method.name
            key = digest([_backbone_identity(job), model.decoder.complete(), shape, method, supply.taxonomy.to_json()])
            if key not in self._tried:
                self._tried[key] = self._attempt(job, self.workspace.pretrained(key))
            if isinstance(result := self._tried[key], UserError):
                raise UserError(str(result))
            return result

    def _attempt(self, job: Job, file: Location) -> Location | UserError | None:
        supply = self.chip_caches.of(job)
        try:
            weights = dry_run_model(job, supply.taxonomy, *supply.shape, self.source(job))
        except UserError as error:
            return UserError(str(error))  # Without the traceback, which holds the network.
        if weights and not self._dry and not file.is_file():
            write_bytes(file, weights)
        return file if weights else None

    def key(self, job: Job) -> str:
        """Settings at their defaults are left out, so that a release that adds one still finds earlier runs."""
        model = job.model
        parts = [_changed(part) for part in (model.decoder, model.method)]
        settings = job.train.model_dump(mode="json", exclude_defaults=True, exclude=set(job.train.OPERATIONAL))
        identity = [self.chip_caches.of(job).fingerprint, _backbone_identity(job), parts, model.decode, settings]
        own = [METHODS[model.method.name], *([] if model.backbone.is_timm() else [BACKBONES[model.backbone.name]])]
        identity += ["flips"] if model.flips else []
        identity += [source.checksum] if (source := self.source(job)) else []
        identity += [text for entry in own for text in plugin_code(entry)]
        return f"{job.name[:60]}-{digest([job.name, identity])}"

    def folder(self, job: Job) -> RunFolder:
        return RunFolder(self.workspace.run(self.key(job)))

    def run(self, job: Job, folder: RunFolder | None = None, title: str = "", parent: str | None = None) -> Run:
        """Builds the chip store if there is none."""
        with self._lock:
            supply = self.chip_caches.of(job)
            store = supply.store()
        source = self.source(job)
        backbone = source.model.network.architecture.backbone if source else job.model.backbone
        title = title or f"{job.model.method.name}-{backbone.name}"
        folder = folder or self.folder(job)
        return Run(
            job, supply.taxonomy, store, folder, title, parent, self.connection, lambda: self.dry_run(job), source
        )


def _changed(part: Any) -> list[Any]:
    return [part.name, part.options().model_dump(mode="json", exclude_defaults=True)]


def _backbone_identity(job: Job) -> list[Any]:
    backbone = job.model.backbone
    weights = (
        file_stamp(to_location(backbone.pretrained)) if isinstance(backbone.pretrained, str) else backbone.pretrained
    )
    return [_changed(backbone), weights, backbone.pretrained_bands]
