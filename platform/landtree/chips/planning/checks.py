"""Warnings of what would spoil a model without any error."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from landtree.bands import SENTINEL2_USUAL
from landtree.chips.base import ChipPlan
from landtree.chips.planning.inventory import Inventory
from landtree.chips.splits.assign import SPLITS, TEST, TRAIN, VAL
from landtree.chips.splits.spatial_blocks import overlapping
from landtree.config.job import Job
from landtree.errors import format_list
from landtree.imagery.geo.grid import sample_windows
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.time_series import Acquisition
from landtree.taxonomy import Taxonomy

_MOST_SAMPLED = 200
# Nearly every scene has a dark pixel in some band, unless 1000 was added to them all.
_RAISED_FLOOR, _USUAL_FLOOR = 900, 500
_OTHER_SCALE = 20


@dataclass(frozen=True)
class Glance:
    """What a sample of a scene's clear pixels shows."""

    floor: float | None
    """The lowest value in DN, after any offset, if the scene is stored as 16-bit counts."""
    level: float
    """The 99th percentile of the absolute physical values."""


def glance(acquisition: Acquisition) -> Glance | None:
    scene, positions = acquisition
    read = [scene.read_physical(positions, window) for window in sample_windows(scene.grid, 4)]
    values = np.concatenate([part[:, np.isfinite(part).all(0) & part.any(0)] for part in read], 1)
    if values.shape[1] < 100:
        return None
    counts = scene.dtype in ("uint16", "int16") and len(positions) >= 4
    floor = float((values / scene.scale_offset(positions)[0][:, None]).min()) if counts else None
    return Glance(floor, float(np.percentile(np.abs(values[:, :: 1 + values.shape[1] // 10_000]), 99)))


def scale_doubts(acquisitions: Sequence[Acquisition], scenes_are_small: bool) -> list[str]:
    if len(acquisitions) < 2:
        return []
    sampled = acquisitions[:: 1 + len(acquisitions) // _MOST_SAMPLED]
    seen = [(own.scene.name, found) for own in sampled if (found := glance(own))]
    if len(seen) < 2:
        return []
    doubts, usual = [], float(np.median([found.level for _, found in seen]))
    # A small scene may show nothing but water, or nothing dark at all.
    factor = _OTHER_SCALE**2 if scenes_are_small else _OTHER_SCALE
    if far := [name for name, found in seen if not usual / factor <= found.level <= usual * factor]:
        doubts.append(
            f"The values of {format_list(far)} sit on another scale than the others', which reach {usual:.4g}."
        )
    floors = {name: found.floor for name, found in seen if found.floor is not None}
    raised = [name for name, floor in floors.items() if floor >= _RAISED_FLOOR]
    if raised and not scenes_are_small and 2 * sum(floor < _USUAL_FLOOR for floor in floors.values()) >= len(floors):
        doubts.append(
            f"The values of {format_list(raised)} sit on another scale: none is below {_RAISED_FLOOR}, "
            "unlike the others'. That is cloud, or Sentinel-2's +1000 offset, which data.offset removes."
        )
    return doubts


def image_doubts(scenes: Sequence[Scene], job: Job) -> list[str]:
    doubts, names = [], job.data.band_names
    dtypes = Counter(scene.dtype for scene in scenes)
    if len(dtypes) > 1:
        mixture = format_list(f"{count} {dtype}" for dtype, count in dtypes.items())
        doubts.append(f"The images differ in type ({mixture}). Check that their values share one scale.")
    sizes = [size for scene in scenes if (size := scene.grid.resolution)]
    if sizes and max(sizes) > 1.5 * min(sizes):
        doubts.append(
            f"The images' pixels range from {min(sizes):.3g} to {max(sizes):.3g} m, and are used as they are."
        )
    if renamed := next((scene for scene in scenes if names and list(scene.bands) != names), None):
        doubts.append(f"data.band_names does not apply to {renamed.path}, which names its bands itself.")
    usual = scenes[0].default_bands
    if job.data.bands is None and usual and len(usual) < len(SENTINEL2_USUAL):
        doubts.append(f"Of Sentinel-2's usual ten bands, the images have only {format_list(usual, 10)}.")
    if job.data.time and job.data.clouds and (bare := [scene.name for scene in scenes if scene.clouds is None]):
        doubts.append(f"No cloud mask is known for {format_list(dict.fromkeys(bare), 3)}. Give masks in data.clouds.")
    return doubts


def split_doubts(plan: ChipPlan, taxonomy: Taxonomy, inventory: Inventory, job: Job) -> list[str]:
    doubts, scenes = [], plan.images.scenes
    present = [leaf for leaf in taxonomy.leaves if plan.counts[:, leaf].any()]
    for split in inventory.required:
        if missing := [taxonomy.nodes[leaf].name for leaf in present if not plan.counts[split, leaf]]:
            share = f"{len(missing)} of the {len(present)} classes"
            doubts.append(f"The {SPLITS[split]} split lacks {share}: {format_list(missing, 5)}.")
    if not present:
        hint = " These look like CORINE grid codes, which need the taxonomy corine-grid." if taxonomy.find(523) else ""
        doubts.append(f"Every label stops at a coarse class, so nothing supervises the finest level.{hint}")
    training = [scene.grid for scene in scenes if inventory.given[scene.path] == TRAIN]
    held_out = [scene for scene in scenes if inventory.given[scene.path] != TRAIN]
    overlaps = overlapping([scene.grid for scene in held_out], training) if held_out else []
    if shared := [scene.name for scene, others in zip(held_out, overlaps, strict=True) if others]:
        doubts.append(
            f"The given splits overlap: training images cover ground of {format_list(shared)}. "
            "The scores do not tell how the model does on new ground."
        )
    for split in (VAL, TEST):
        if isinstance(job.data.split.settings[split], float) and split in inventory.given.values():
            doubts.append(f"The images' own {SPLITS[split]} folder is used, and not the fraction in data.split.")
    if plan.conflicts:
        doubts.append(
            f"The label sources conflict on {plan.conflicts:,} {'images' if job.chips == 'pictures' else 'pixels'}. "
            "Those keep the finest class that all allow, or no label."
        )
    if unused := len(inventory.given) - len(inventory.images):
        doubts.append(f"{unused} images are in none of the given splits and are not used.")
    return doubts
