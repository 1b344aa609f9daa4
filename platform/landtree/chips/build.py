"""Cutting a plan's chips into a store, in parallel."""

import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from landtree.chips.inventory import Inventory
from landtree.chips.moments import Moments
from landtree.chips.plan import Cutter, Mapper, Plan
from landtree.chips.splits import SPLITS, TRAIN
from landtree.chips.store import FORMAT, MANIFEST, Manifest, Shard, Store, write_shard
from landtree.chips.windows import REGION_BYTES, grouped
from landtree.config.job import Job
from landtree.models.description import Inputs
from landtree.runtime import progress
from landtree.runtime.files import digest, stamp
from landtree.taxonomy import Taxonomy


def fingerprint(job: Job, taxonomy: Taxonomy, inventory: Inventory) -> str:
    """Changes whenever the chips would."""
    return digest(
        {
            "format": FORMAT,
            "task": job.task,
            # Without defaults, so that a setting added in a later release leaves the key alone.
            "data": job.data.model_dump(mode="json", exclude_defaults=True),
            "classes": [[node.path, node.codes] for node in taxonomy.nodes],
            "files": [stamp(file) for file in inventory.files],
            "splits": list(inventory.given.values()),
        }
    )


@dataclass(frozen=True)
class _Written:
    shards: dict[str, Shard]
    moments: Moments


def build_store(folder: Path, plan: Plan, task: str, mapper: Mapper) -> Store:
    (folder / MANIFEST).unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)
    images = plan.images
    groups = list(enumerate(grouped(plan.cutters, lambda cutter: cutter.nbytes, REGION_BYTES)))
    shards: dict[str, list[Shard]] = {split: [] for split in SPLITS}
    moments = Moments.empty(len(images.bands))
    cut = partial(_cut, folder, plan.context, images.dtype, len(images.bands))
    for done, written in enumerate(mapper(cut, groups), 1):
        progress.show("Cutting chips", done, len(groups))
        moments += written.moments
        for split, shard in written.shards.items():
            shards[split].append(shard)
    first = images.scenes[0]
    inputs = Inputs(
        bands=images.bands,
        source_bands=list(first.bands),
        scale=[first.scale[position] for position in images.positions[0]],
        offset=[first.offset[position] for position in images.positions[0]],
        nodata=first.nodata if first.nodata is not None and math.isfinite(first.nodata) else None,
        mean=moments.mean.tolist(),
        std=moments.std.tolist(),
        resolution=first.grid.resolution,
    )
    manifest = Manifest(
        fingerprint=folder.name,
        task=task,
        chip=plan.chip,
        block=plan.block,
        dtype=images.dtype,
        inputs=inputs,
        images=[str(scene.path) for scene in images.scenes],
        shards=shards,
        counts=dict(zip(SPLITS, plan.counts.tolist(), strict=True)),
        warnings=plan.warnings,
    )
    store = Store(folder, manifest)
    store.finish()
    return store


def _cut(folder: Path, context: Any, dtype: str, bands: int, task: tuple[int, Sequence[Cutter]]) -> _Written:
    number, cutters = task
    chips = [chip for cutter in cutters for chip in cutter.chips(context)]
    shards = {
        name: write_shard(folder, f"{name}/{number:06d}.arrow", own, dtype)
        for split, name in enumerate(SPLITS)
        if (own := [chip for chip in chips if chip.split == split])
    }
    counted = (Moments.of(chip) for chip in chips if chip.split == TRAIN and chip.counted)
    return _Written(shards, sum(counted, Moments.empty(bands)))
