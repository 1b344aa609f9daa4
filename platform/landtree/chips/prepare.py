"""A job's chip store: found in the workspace, or surveyed and built."""

from contextlib import nullcontext
from functools import cached_property

from landtree.chips.base import ChipPlan
from landtree.chips.planning.inventory import find_inputs
from landtree.chips.planning.planner import plan_chips
from landtree.chips.store.builder import build_store, store_key
from landtree.chips.store.store import ChipStore
from landtree.config.job import Job
from landtree.distributed.ray_data import map_tasks
from landtree.storage.files import digest, lock
from landtree.storage.workspace import Workspace
from landtree.utils import progress


class ChipCache:
    """Tells the bands and the chip size before any chip is cut, so that a job can be refused early."""

    def __init__(self, job: Job, workspace: Workspace, *, without_ray: bool = False) -> None:
        self.taxonomy = job.tree()
        progress.show("Finding the data")
        self._job, self._without_ray, self._inventory = job, without_ray, find_inputs(job.data, str(workspace.root))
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
            without_ray=self._without_ray,
            exact=False if self._without_ray else None,
        )
        progress.warn(*plan.warnings)
        return plan

    @property
    def shape(self) -> tuple[list[str], int]:
        """The bands, and the side of a chip."""
        if store := self._store or self.existing:
            return store.manifest.inputs.bands, store.manifest.chip
        return self._plan.images.chip_bands, self._plan.chip

    def store(self, *, fresh: bool = False) -> ChipStore:
        if self._store is None:
            with nullcontext() if self.existing and not fresh else lock(self._folder):
                self.existing = None if fresh else self.existing or ChipStore.open(self._folder)
                if self.existing and "_plan" not in self.__dict__:
                    progress.warn(*self.existing.manifest.warnings)
                self._store = self.existing or build_store(self._folder, self._plan, self._job, map_tasks, fresh)
            self.__dict__.pop("_plan", None)
        return self._store


class ChipCaches:
    """One supply for all jobs with the same data."""

    def __init__(self, workspace: Workspace, *, without_ray: bool = False) -> None:
        self._workspace, self._without_ray = workspace, without_ray
        self._known: dict[str, ChipCache] = {}

    def of(self, job: Job) -> ChipCache:
        key = digest([job.task, job.taxonomy, job.data.model_dump(mode="json")])
        if key not in self._known:
            self._known[key] = ChipCache(job, self._workspace, without_ray=self._without_ray)
        return self._known[key]
