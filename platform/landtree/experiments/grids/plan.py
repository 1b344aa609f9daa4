"""A grid's cells: the product of its axes, less what is excluded or impossible."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from landtree.config.experiments import GridConfig, matches
from landtree.config.job import Job, without_secrets
from landtree.errors import UserError
from landtree.experiments.context import ExperimentContext
from landtree.experiments.variants import applicable
from landtree.utils import progress
from landtree.utils.formatting import format_params, format_value

MOST_CELLS = 100_000


@dataclass(frozen=True)
class Cell:
    params: dict[str, Any]
    """Its value on each axis, as it may be shown."""
    changes: dict[str, Any]


@dataclass
class GridPlan:
    cells: list[Cell] = field(default_factory=list)
    skipped: list[dict[str, Any]] = field(default_factory=list)
    excluded: int = 0


def plan_grid(bench: ExperimentContext, job: Job, grid: GridConfig) -> GridPlan:
    """A value that makes no valid job with any others is a mistake. A combination that cannot run is skipped."""
    total = math.prod(map(len, grid.axes.values()))
    if total > MOST_CELLS:
        raise UserError(f"The grid has {total:,} cells, and the limit is {MOST_CELLS:,}. Split it, or use `tune`.")
    plan, valid, seen = GridPlan(), [], set()
    for number, (params, changes) in enumerate(_combinations(grid)):
        progress.show("Planning the grid", number, total)
        if any(is_match(params, entry) for entry in grid.exclude):
            plan.excluded += 1
            continue
        try:
            kept = applicable(job, changes)
            job.varied(kept)
        except UserError as error:
            plan.skipped.append({"params": params, "reason": str(error).removeprefix("The job: ")})
            continue
        params = {key: value for key, value in params.items() if key in kept or key in grid.variants}
        if (text := json.dumps([params, kept], sort_keys=True)) not in seen:
            seen.add(text)
            valid.append(Cell(params, kept))
    _refuse_useless_values(job, grid, valid, plan.skipped)
    for cell in valid:
        varied = job.varied(cell.changes)
        _ = bench.chip_caches.of(varied).shape  # A mistake in the data is no impossible pair, and ends the command.
        try:
            bench.dry_run(varied)
            plan.cells.append(cell)
        except UserError as error:
            plan.skipped.append({"params": cell.params, "reason": str(error)})
    if not plan.cells:
        cause = plan.skipped[0]["reason"] if plan.skipped else "grid.exclude leaves out all of them."
        raise UserError(f"No cell of the grid can run: {cause}")
    return plan


def _combinations(grid: GridConfig) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    axes = grid.axes
    for values in product(*axes.values()):
        params, changes = dict(zip(axes, values, strict=True)), dict[str, Any]()
        for axis, value in params.items():
            own = (grid.variants[axis][value] or {}) if axis in grid.variants else {axis: value}
            if twice := own.keys() & changes.keys():
                raise UserError(f"Two axes of the grid set {min(twice)}. Leave it to one of them.")
            changes |= own
        yield without_secrets(params), changes


def is_match(params: dict[str, Any], entry: dict[str, Any]) -> bool:
    return all(key in params and matches(params[key], without_secrets(wanted)) for key, wanted in entry.items())


def _refuse_useless_values(job: Job, grid: GridConfig, valid: list[Cell], invalid: list[dict[str, Any]]) -> None:
    """Blames the axis with most values that work, since a misspelt value on one axis spoils no other."""
    useless = [
        (len(values), key, value, reasons[0])
        for key, values in without_secrets(grid.axes).items()
        for value in values
        if not any(key in cell.params and cell.params[key] == value for cell in valid)
        and (reasons := [entry["reason"] for entry in invalid if entry["params"][key] == value])
    ]
    if useless:
        _, key, value, reason = max(useless, key=lambda found: found[3].startswith(found[1].rpartition(".")[0]))
        raise UserError(
            f"grid: {format_params({key: value})} makes no valid job. {reason}" if valid else f"grid: {reason}"
        )
    used = {key for cell in valid for key in cell.changes}
    for params, changes in _combinations(grid) if valid else ():
        if changes.keys() - used and not any(is_match(params, entry) for entry in grid.exclude):
            job.varied(changes)  # No method or backbone has this option, which this names.


def baseline_of(grid: GridConfig) -> dict[str, Any]:
    """By default `flat`: a value of `model.method`, or the first variant that sets it."""
    if grid.baseline:
        return without_secrets(grid.baseline)
    for axis, variants in grid.variants.items():
        for name, changes in variants.items():
            if format_value((changes or {}).get("model.method")) == "flat":
                return {axis: name}
    return {"model.method.name" if "model.method.name" in grid.axes else "model.method": "flat"}
