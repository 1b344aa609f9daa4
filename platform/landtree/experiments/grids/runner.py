"""Running a grid's cells, each as the run that `train` would make of it."""

import logging
import threading
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from landtree.config.experiments import GridConfig
from landtree.config.job import Job
from landtree.errors import ExecutionError, UserError
from landtree.experiments.context import ExperimentContext
from landtree.experiments.grids.plan import Cell
from landtree.experiments.sweeps import runner
from landtree.experiments.sweeps.sweep import Sweep
from landtree.experiments.variants import split_key
from landtree.storage.files import digest
from landtree.training.launch.actor_pool import ActorPool, failure_text
from landtree.training.launch.resources import resources_for_runs
from landtree.training.run_folder import StateFolder
from landtree.training.spec import TrainSpec
from landtree.utils import progress
from landtree.utils.formatting import SEEDS, format_params

_KEPT = ("run_id", "model_uri", "val", "test", "reused")


def grid_folder(bench: ExperimentContext, job: Job, grid: GridConfig) -> StateFolder:
    """The same while values are added to the axes."""
    base = {key: value for key, value in job.record(defaults=False).items() if key not in ("tune", "grid", "plugins")}
    base["train"] = {key: value for key, value in base.get("train", {}).items() if key not in job.train.OPERATIONAL}
    return StateFolder(bench.workspace.grid(f"{job.name[:60]}-{digest([base, sorted(grid.axes), grid.sweep])}"))


def sweep_of(bench: ExperimentContext, job: Job, cell: Cell) -> Sweep:
    """The one that all seeds of this combination share. Each split has its own, as its test ground differs."""
    changes = {key: value for key, value in cell.changes.items() if key != "train.seed"}
    return Sweep(bench, job.varied(changes), fixed=cell.changes)


@dataclass
class GridRun:
    bench: ExperimentContext
    job: Job
    grid: GridConfig
    cells: list[Cell]
    parent: str
    fresh: bool
    results: dict[int, dict[str, Any]] = field(default_factory=dict)
    _tuned: dict[int, tuple[dict[str, Any], dict[str, Any]]] = field(default_factory=dict)
    """By cell: the changes that its sweep chose, and what the result says of that sweep."""
    _advised: list[str] = field(default_factory=list)

    def run(self) -> list[dict[str, Any]]:
        if self.grid.sweep:
            self._sweep()
        unfinished: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        finished: list[int] = []
        for number in range(len(self.cells)):
            if number in self.results:
                continue
            job = self._job(number)
            run = self.bench.run(job)
            if self.fresh:
                run.discard()
            needs = job.train.workers, job.train.min_workers, job.train.device, job.train.accelerator
            (finished if run.folder.read("outcome") else unfinished[needs]).append(number)
        self._complete(finished, _never_needed, threads=1)
        for numbers in unfinished.values():
            with ActorPool(resources_for_runs(self._job(numbers[0]).train, len(numbers), self.grid)) as workers:
                # A spare thread for each actor registers one cell while the actor trains the next.
                self._complete(numbers, workers.fit, threads=2 * workers.placement.at_once)
        return [self.results[number] for number in range(len(self.cells))]

    def _job(self, number: int) -> Job:
        job = self.job.varied(self.cells[number].changes)
        return job.varied(self._tuned[number][0]) if number in self._tuned else job

    def _sweep(self) -> None:
        sweeps: dict[Any, tuple[Sweep, list[int]]] = {}
        for number, cell in enumerate(self.cells):
            sweep = sweep_of(self.bench, self.job, cell)
            sweeps.setdefault(sweep.folder.path, (sweep, []))[1].append(number)
        for sweep, _ in sweeps.values() if self.fresh else ():
            runner.discard_sweep(sweep)
        for sweep, numbers in sweeps.values():
            params = {key: value for key, value in self.cells[numbers[0]].params.items() if key not in SEEDS}
            try:
                best = runner.run_sweep(sweep, f"sweep {format_params(params)}", self.parent)
                self._tuned |= dict.fromkeys(
                    numbers, (sweep.changes(best), {"tuned": best.params, "sweep": sweep.folder.path.name})
                )
            except (UserError, ExecutionError) as error:
                for number in numbers:
                    self._record(number, {"error": f"Its sweep failed. {error}"})

    def _complete(self, numbers: list[int], fit: Callable[[TrainSpec], None], threads: int) -> None:
        waiting = deque(numbers)

        def work() -> None:
            try:
                while True:
                    self._complete_one(waiting.popleft(), fit)
            except (IndexError, KeyboardInterrupt):
                return

        self._show()
        helpers = [threading.Thread(target=work, daemon=True) for _ in range(min(threads, len(numbers)))]
        for helper in helpers:
            helper.start()
        try:
            for helper in helpers:
                helper.join()
        finally:
            waiting.clear()

    def _complete_one(self, number: int, fit: Callable[[TrainSpec], None]) -> None:
        run = None
        try:
            run = self.bench.run(self._job(number), title=format_params(self.cells[number].params), parent=self.parent)
            result = run.complete(fit)
            if not self._advised:
                self._advised = run.advice()
                progress.warn(*self._advised)
            self._record(number, {key: result[key] for key in _KEPT} | {"folder": run.folder.path.name})
        except Exception as error:
            logging.getLogger("landtree").debug("A cell failed", exc_info=True)
            self._record(number, {"error": failure_text(error)})
            if run is not None:
                self.results[number]["run_id"] = run.known_run_id()

    def _record(self, number: int, result: dict[str, Any]) -> None:
        params, error = self.cells[number].params, result.get("error")
        tuned = self._tuned[number][1] if number in self._tuned else {}
        blank = dict.fromkeys((*_KEPT, "folder", "error")) | {"reused": False}
        blank["ground"] = split_key(self.job.varied(self.cells[number].changes))
        self.results[number] = {"params": params, "state": "failed" if error else "complete"} | blank | result | tuned
        if error:
            progress.warn(f"The cell {format_params(params)} failed. {error}")
        self._show()

    def _show(self) -> None:
        failed = sum(result["state"] == "failed" for result in list(self.results.values()))
        progress.show("Running the grid", len(self.results), len(self.cells), f"{failed} failed" if failed else "")


def _never_needed(assignment: TrainSpec) -> None:
    raise ExecutionError(f"{assignment.run.path} was removed while the grid ran. Run the grid again.")
