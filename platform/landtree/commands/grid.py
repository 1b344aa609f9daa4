"""`landtree grid`."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from landtree.commands.common import JobSource, as_job
from landtree.config.job import Job
from landtree.distributed.choice import choose_executor
from landtree.errors import UserError
from landtree.experiments.context import ExperimentContext
from landtree.experiments.grids.plan import GridPlan, baseline_of, plan_grid
from landtree.experiments.grids.runner import GridRun, grid_folder, sweep_of
from landtree.experiments.run import ends_run, tracked_run
from landtree.reports.writing import report_grid
from landtree.storage.files import lock
from landtree.storage.workspace import Workspace
from landtree.utils import progress
from landtree.utils.formatting import SEEDS, format_params


def grid(
    job: JobSource,
    *,
    workspace: str | Path | None = None,
    fresh: bool = False,
    dry_run: bool = False,
    local: bool = False,
) -> dict[str, Any]:
    """Trains, tests and registers every combination of the job's `grid`, and compares them.

    Finished cells are reused, unless `fresh`. A cell that fails does not stop the others: `failed` counts them.
    """
    job, bench = as_job(job), ExperimentContext(Workspace.at(workspace), choose_executor(local or dry_run), dry=dry_run)
    if job.grid is None or not job.grid.axes:
        raise UserError("The job has no grid. Add one, such as grid: {model.method: [flat, sahc], train.seed: [0, 1]}.")
    with progress.collected_warnings() as warnings:
        plan = plan_grid(bench, job, job.grid)
        planned = _planned(bench, job, plan, fresh) if dry_run or job.grid.sweep else {}
        if dry_run:
            return planned | {"skipped": plan.skipped, "excluded": plan.excluded, "warnings": warnings}
        _list_skipped(plan)
        folder = grid_folder(bench, job, job.grid)
        with lock(folder.path):
            if fresh:
                folder.forget("tracking")
            tracked = tracked_run(bench.connection(), folder, job.name, "grid")
            with ends_run(tracked):
                tracked.reopen()
                cells = GridRun(bench, job, job.grid, plan.cells, tracked.run_id, fresh).run()
                light = [{key: value for key, value in cell.items() if key not in ("val", "test")} for cell in cells]
                facts = {"name": job.name, "monitor": job.train.monitor, "baseline": baseline_of(job.grid)}
                folder.write("grid", **facts, axes=list(job.grid.axes), cells=light, skipped=plan.skipped)
                report = report_grid(folder)
                tracked.log_files([folder.path / name for name in ("report.html", "table.csv")])
    failed = sum(cell["state"] == "failed" for cell in cells)
    counts = {"failed": failed, "skipped": plan.skipped, "excluded": plan.excluded}
    return {"cells": cells, **counts, **report, "run_id": tracked.run_id, "warnings": warnings}


def _planned(bench: ExperimentContext, job: Job, plan: GridPlan, fresh: bool) -> dict[str, Any]:
    """Making each cell's sweep also checks its space."""
    cells, sweeps, stores = [], set(), set()
    for cell in plan.cells:
        varied = job.varied(cell.changes)
        stores.add(bench.chip_caches.of(varied).fingerprint)
        if job.grid and job.grid.sweep:
            sweep = sweep_of(bench, job, cell)
            sweeps.add(sweep.folder.path)
            varied = varied.varied(sweep.changes(sweep.trial_store.best)) if sweep.trial_store.best else varied
        done = not fresh and bool(bench.folder(varied).read("outcome"))
        cells.append({"params": cell.params, "state": "complete" if done else "pending", "run_id": None, "test": None})
    return {"dry_run": True, "cells": cells, "stores": len(stores), "sweeps": len(sweeps), "failed": 0, "report": None}


def _list_skipped(plan: GridPlan) -> None:
    by_reason = defaultdict(set)
    for entry in plan.skipped:
        by_reason[entry["reason"]].add(format_params({k: v for k, v in entry["params"].items() if k not in SEEDS}))
    progress.warn(*(f"Skipped {'; '.join(sorted(cells))}. {reason}" for reason, cells in by_reason.items()))
