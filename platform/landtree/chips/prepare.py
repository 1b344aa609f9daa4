"""A job's chip store: found in the workspace, or surveyed and built."""

from contextlib import nullcontext
from functools import cached_property

from landtree.chips.base import ChipPlan
from landtree.chips.planning.inventory import find_inputs
from landtree.chips.planning.planner import plan_chips
from landtree.chips.store.builder import build_store, store_key
from landtree.chips.store.store import ChipStore
from landtree.config.job import Job
from landtree.distributed.executor import Executor
from landtree.models.metadata import TimeSteps
from landtree.storage.files import digest, lock
from landtree.storage.workspace import Workspace
from landtree.utils import progress


class ChipCache:
    """Tells the bands and the chip size before any chip is cut, so that a job can be refused early."""

    def __init__(self, job: Job, workspace: Workspace, executor: Executor, *, dry: bool = False) -> None:
        self.taxonomy = job.tree()
        progress.show("Finding the data")
        self._job, self._executor, self._dry = job, executor, dry
        self._inventory = find_inputs(job.data, str(workspace.root))
        self.fingerprint = store_key(job, self.taxonomy, self._inventory)
        self._folder = workspace.store(self.fingerprint)
        self.existing = ChipStore.open(self._folder)
        self._store: ChipStore | None = None

    @cached_property
    def _plan(self) -> ChipPlan:
        plan = plan_chips(
            self._job,
            self.taxonomy,
            self._inventory,
            self._executor,
            exact=False if self._dry else None,
        )
        progress.warn(*plan.warnings)
        return plan

    @property
    def shape(self) -> tuple[list[str], int]:
        """The bands, and the side of a chip."""
        if store := self._store or self.existing:
            return store.manifest.inputs.bands, store.manifest.chip
        return self._plan.images.chip_bands, self._plan.chip

    @property
    def sensor(self) -> str | None:
        """The sensor that took the images, if it is known."""
        store = self._store or self.existing
        return store.manifest.inputs.sensor if store else self._plan.images.sensor

    @property
    def time_steps(self) -> TimeSteps | None:
        """How dates became channels, or None unless the images are time series."""
        store = self._store or self.existing
        return store.manifest.inputs.time if store else self._plan.images.time_steps

    def store(self, *, fresh: bool = False) -> ChipStore:
        if self._store is None:
            with nullcontext() if self.existing and not fresh else lock(self._folder):
                self.existing = None if fresh else self.existing or ChipStore.open(self._folder)
                if self.existing and "_plan" not in self.__dict__:
                    progress.warn(*self.existing.manifest.warnings)
                self._store = self.existing or self._build(fresh)
            self.__dict__.pop("_plan", None)
        return self._store

    def _build(self, fresh: bool) -> ChipStore:
        executor = self._executor.for_work(self._plan.images.read_seconds)
        return build_store(self._folder, self._plan, self._job, executor.map, fresh)


class ChipCaches:
    """One supply for all jobs with the same data."""

    def __init__(self, workspace: Workspace, executor: Executor, *, dry: bool = False) -> None:
        self._workspace, self._executor, self._dry = workspace, executor, dry
        self._known: dict[str, ChipCache] = {}

    def of(self, job: Job) -> ChipCache:
        key = digest([job.task, job.taxonomy, job.data.model_dump(mode="json")])
        if key not in self._known:
            self._known[key] = ChipCache(job, self._workspace, self._executor, dry=self._dry)
        return self._known[key]
