"""From a job's data to a checked plan of its chips."""

from dataclasses import replace

import numpy as np

from landtree.chips.base import ChipPlan, Mapper
from landtree.chips.planning import open_images as opening
from landtree.chips.planning.checks import image_doubts, scale_doubts, split_doubts
from landtree.chips.planning.inventory import Inventory
from landtree.chips.planning.label_table import Stated, table_labels
from landtree.chips.planning.objects import plan_objects
from landtree.chips.planning.patches import PATCH, plan_patches
from landtree.chips.planning.segmentation import plan_segmentation
from landtree.chips.planning.whole_images import folder_labels, plan_scenes
from landtree.chips.splits.assign import SPLITS, TRAIN
from landtree.config.job import Job
from landtree.distributed.executor import Executor
from landtree.errors import UserError
from landtree.taxonomy import Taxonomy

MOST_CHIP_BYTES = 2**30


def plan_chips(
    job: Job, taxonomy: Taxonomy, inventory: Inventory, executor: Executor, *, exact: bool | None = None
) -> ChipPlan:
    """Reads the labels and draws the splits. Small data is read whole in this process, which finds damage early.

    Of large data, the counts include pixels without data unless `exact`. By default it is where that costs little.
    """
    parallel: Mapper = executor.map
    labels: Stated = {}
    if job.chips == "pictures":
        labels = table_labels(taxonomy, inventory) if inventory.labels else folder_labels(job.data, taxonomy, inventory)
    sources = [inventory.sources[path] for path in labels] or inventory.images
    images = opening.open_images(sources, job.data, inventory, parallel)
    images = replace(images, time_mode=job.data.time)
    chip = job.data.chip or (PATCH if job.chips == "patches" else 256)
    if chip**2 * len(images.bands) * np.dtype(images.dtype).itemsize > MOST_CHIP_BYTES:
        raise UserError(f"A chip of {chip} pixels and {len(images.bands)} channels is over 1 GiB. Lower data.chip.")
    small = images.values <= opening.SMALL
    usual = "few" if exact is None and job.chips == "dense" else "gaps"
    pixels = "all" if small else "none" if exact is False else usual
    mapper = map if small else parallel
    if job.chips == "pictures":
        plan = plan_scenes(job, taxonomy, inventory, images, labels, mapper, pixels)
    elif job.chips == "patches":
        plan = plan_patches(job, taxonomy, inventory, images, mapper, pixels)
    else:
        planner = plan_objects if job.chips == "objects" else plan_segmentation
        plan = planner(job.data, taxonomy, inventory, images, mapper, pixels)
    for split in inventory.required:
        if not plan.counts[split].any():
            smaller = f"set data.split.block below {plan.block}, " if plan.block else ""
            without = f", or set data.split.{SPLITS[split]} to 0" if split != TRAIN else ""
            raise UserError(
                f"The {SPLITS[split]} split has no labels. Add labelled data, {smaller}check data.split{without}."
            )
    acquisitions = images.acquisitions
    warnings = [
        *(f"Skipped: {cause}" for cause in images.skipped),
        *images.warnings,
        *image_doubts([own.scene for own in acquisitions], job),
        *scale_doubts(acquisitions, scenes_are_small=job.chips == "pictures"),
        *plan.warnings,
        *split_doubts(plan, taxonomy, inventory, job),
    ]
    read = pixels != "none" or not any(scene.may_have_gaps for scene in images.scenes)
    return replace(plan, warnings=warnings, exact=plan.exact if job.chips == "dense" else read)
