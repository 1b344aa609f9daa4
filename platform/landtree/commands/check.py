"""`landtree check`."""

from functools import cache
from pathlib import Path
from typing import Any

import pyproj

from landtree.chips.planning.inventory import find_inputs
from landtree.chips.planning.planner import plan_chips
from landtree.chips.splits.assign import SPLITS
from landtree.commands.common import JobSource, as_job
from landtree.distributed.local import LocalExecutor
from landtree.imagery.geo.grid import sample_windows
from landtree.imagery.scenes.base import Scene
from landtree.registry.files import load_pinned
from landtree.storage.paths import to_location
from landtree.training.build_model import dry_run_model
from landtree.utils import progress

_MOST_SCENES_LISTED = 1000


def check(
    job: JobSource, *, exact: bool = False, picture: str | Path | None = None, workspace: str | Path | None = None
) -> dict[str, Any]:
    """Validates a job, its data and its network without Ray, and counts the labels of each class.

    Of large images only the labels are read, unless `exact`. `picture` is a PNG to draw sample chips in.
    """
    with progress.collected_warnings() as warnings:
        job = as_job(job)
        taxonomy = job.tree()
        plan = plan_chips(job, taxonomy, find_inputs(job.data, workspace), LocalExecutor(), exact=exact)
        progress.warn(*plan.warnings)
        source = load_pinned(job.model.source, workspace) if job.model.source else None
        dry_run_model(job, taxonomy, plan.images.chip_bands, plan.chip, source)
    if picture is not None:
        from landtree.reports.figures import draw_chips

        draw_chips(to_location(picture), plan, taxonomy)

    def counted(node: int) -> dict[str, Any]:
        counts = plan.counts[:, node].tolist()
        splits = dict(zip(SPLITS, counts, strict=True))
        return {"path": list(taxonomy.nodes[node].path), "count": sum(counts), "splits": splits}

    acquisitions = plan.images.acquisitions
    coarse = [node for node in plan.counts.sum(0).nonzero()[0].tolist() if node not in taxonomy.leaves]
    return {
        "images": len(acquisitions),
        "scenes": [_described(scene) for scene, _ in acquisitions[:_MOST_SCENES_LISTED]],
        "bands": plan.images.chip_bands,
        "chip": plan.chip,
        "block": plan.block,
        "classes": [counted(leaf) for leaf in taxonomy.leaves],
        "coarse_classes": [counted(node) for node in coarse],
        "exact": plan.exact,
        "picture": picture and str(to_location(picture)),
        "skipped": plan.images.skipped,
        "conflicts": plan.conflicts,
        "left_out": plan.left_out,
        "warnings": warnings,
    }


def _described(scene: Scene) -> dict[str, Any]:
    grid = scene.grid
    return {
        "name": scene.name,
        "path": str(scene.path),
        "date": scene.day and str(scene.day),
        "bands": list(scene.bands),
        "dtype": scene.dtype,
        "shape": [grid.height, grid.width],
        "crs": _crs_name(grid.crs) if grid.crs else None,
        "resolution": grid.resolution,
        "cloud_cover": _cloud_cover(scene),
        "notes": list(scene.notes),
    }


@cache
def _crs_name(wkt: str) -> str:
    crs = pyproj.CRS(wkt)
    return ":".join(crs.to_authority() or [crs.name])


def _cloud_cover(scene: Scene) -> float | None:
    """The share of the imaged ground that the mask hides. Of a large scene, from a sample."""
    if scene.clouds is None:
        return None
    return scene.clouds.cover(scene.grid, sample_windows(scene.grid, 25))
