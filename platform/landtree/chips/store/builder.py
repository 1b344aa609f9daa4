"""Cutting a plan's chips into a store, in parallel."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pydantic import BaseModel

from landtree.chips.base import ChipPlan, ChipReader, Mapper
from landtree.chips.planning.inventory import Inventory
from landtree.chips.splits.assign import SPLITS, TRAIN
from landtree.chips.store.band_stats import Moments
from landtree.chips.store.shards import Shard, are_complete, list_file_sizes, write_shard
from landtree.chips.store.store import FORMAT, MANIFEST, ChipStore, Manifest
from landtree.chips.tiling import REGION_BYTES, group_by_size
from landtree.config.job import Job
from landtree.errors import UserError
from landtree.imagery.labels.run_length import run_length_encode
from landtree.imagery.scenes.time_series import TimeSeries
from landtree.models.metadata import BandInfo, TimeSteps
from landtree.storage.files import digest, read_json, remove_folder, write_json
from landtree.storage.listing import file_stamp
from landtree.storage.paths import Location, to_location
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.utils import progress


def store_key(job: Job, taxonomy: Taxonomy, inventory: Inventory) -> str:
    """Changes whenever the chips would."""
    files = [*inventory.other_files, *([to_location(job.data.dem)] if job.data.dem else [])]
    return digest(
        {
            "format": FORMAT,
            "task": job.task,
            # Without defaults, so that a setting added in a later release leaves the key alone.
            "data": job.record(defaults=False)["data"],
            "classes": taxonomy.to_json(),
            "images": [source.stamp() for source in inventory.images],
            "files": list(map(file_stamp, files)),
            "splits": list(inventory.given.values()),
        }
        | ({"scores": inventory.scores.checksum} if inventory.scores else {})
    )


class _Part(BaseModel):
    """One task's receipt, written after its shards. An interrupted build goes on from these."""

    plan: str
    shards: dict[str, Shard]
    count: int
    mean: list[float]
    squares: list[float]
    pixels: list[list[int]]
    """By split and node, the labelled ones. Empty where the plan has counted them already."""


def build_store(folder: Location, plan: ChipPlan, job: Job, mapper: Mapper, fresh: bool = False) -> ChipStore:
    (folder / MANIFEST).unlink(missing_ok=True)
    if fresh:
        remove_folder(folder)
    images = plan.images
    groups = group_by_size(plan.readers, lambda cutter: cutter.nbytes, REGION_BYTES)
    key = digest([list(map(len, groups)), plan.counts.tolist(), [str(scene.path) for scene in images.scenes]])
    parts = _finished_parts(folder, key, len(groups))
    pending = [(number, group) for number, group in enumerate(groups) if number not in parts]
    cut = partial(
        _cut, folder, key, plan.context, images.dtype, len(images.chip_bands), 0 if plan.exact else plan.counts.shape[1]
    )
    for (number, _), part in zip(pending, mapper(cut, pending), strict=True):
        parts[number] = part
        progress.show("Cutting chips", len(parts), len(groups))
    ordered = [parts[number] for number in range(len(groups))]
    of_parts = (Moments(part.count, np.array(part.mean), np.array(part.squares)) for part in ordered)
    counts = plan.counts if plan.exact else np.sum([part.pixels for part in ordered], 0)
    for name, planned, found in zip(SPLITS, plan.counts, counts, strict=True):
        if planned.any() and not found.any():
            raise UserError(f"The images have no data under the {name} split's labels. Change data.split.seed.")
    lost = int(((plan.counts > 0) & (counts == 0)).any(0).sum())
    late = [f"{lost} classes lie under cloud or no data in a whole split. `check --exact` lists them."] * bool(lost)
    progress.warn(*late)
    manifest = Manifest(
        fingerprint=folder.name,
        task=job.task,
        chip=plan.chip,
        block=plan.block,
        dtype=images.dtype,
        inputs=_inputs(plan, sum(of_parts, Moments.empty(len(images.chip_bands))), job),
        images=[str(scene.path) for scene in images.scenes],
        shards={split: [part.shards[split] for part in ordered if split in part.shards] for split in SPLITS},
        counts=dict(zip(SPLITS, counts.tolist(), strict=True)),
        decisions={scene.name: list(scene.notes) for scene, _ in images.acquisitions if scene.notes},
        skipped=images.skipped,
        warnings=plan.warnings + late,
        patches=job.chips == "patches",
        conflicts=plan.conflicts,
        left_out=plan.left_out,
    )
    store = ChipStore(folder, manifest)
    store.finish()
    return store


def _receipt(number: int) -> str:
    return f"parts/{number:06d}.json"


def _finished_parts(folder: Location, key: str, count: int) -> dict[int, _Part]:
    sizes = list_file_sizes(folder)
    receipts = {number: read_json(folder / _receipt(number)) for number in range(count) if _receipt(number) in sizes}
    parts = {number: _Part.model_validate(receipt) for number, receipt in receipts.items() if receipt["plan"] == key}
    return {number: part for number, part in parts.items() if are_complete(list(part.shards.values()), sizes)}


def _inputs(plan: ChipPlan, moments: Moments, job: Job) -> BandInfo:
    images, mean, std = plan.images, moments.mean.tolist(), moments.std.tolist()
    if images.added:  # The mask stays 0 and 1, so that a backbone can find the object.
        mean[-1], std[-1] = 0, 1
    first, (acquired, positions), time = images.scenes[0], images.acquisitions[0], None
    if isinstance(first, TimeSeries) and job.data.time:
        time = TimeSteps(mode=job.data.time, steps=list(first.labels), bands=[acquired.bands[own] for own in positions])
    return BandInfo(
        bands=images.chip_bands,
        source_bands=list(acquired.bands),
        scale=[first.scale[position] for position in images.positions[0]] + [1] * len(images.added),
        offset=[first.offset[position] for position in images.positions[0]] + [0] * len(images.added),
        nodata=first.nodata if first.nodata is not None and math.isfinite(first.nodata) else None,
        mean=mean,
        std=std,
        resolution=first.grid.resolution,
        time=time,
        sensor=acquired.sensor,
        added=len(images.added),
        scores=plan.scores,
    )


def _cut(
    folder: Location, key: str, context: Any, dtype: str, bands: int, nodes: int, task: tuple[int, Sequence[ChipReader]]
) -> _Part:
    number, cutters = task
    chips = [chip for cutter in cutters for chip in cutter.chips(context)]
    shards = {
        name: write_shard(folder, f"{name}/{number:06d}.arrow", own, dtype)
        for split, name in enumerate(SPLITS)
        if (own := [chip for chip in chips if chip.split == split])
    }
    moments = sum((Moments.of(chip) for chip in chips if chip.split == TRAIN and chip.counted), Moments.empty(bands))
    pixels = np.zeros((len(SPLITS), nodes + 1), dtype=np.int64)
    for chip in (chip for chip in chips if nodes and chip.counted):
        (labels,), lengths = run_length_encode(chip.label)
        np.add.at(pixels[chip.split], labels - UNLABELLED, lengths)
    sums = {"count": moments.count, "mean": moments.mean.tolist(), "squares": moments.squares.tolist()}
    part = _Part.model_validate({"plan": key, "shards": shards, "pixels": pixels[:, 1:].tolist(), **sums})
    write_json(folder / _receipt(number), part.model_dump(mode="json"))
    return part
