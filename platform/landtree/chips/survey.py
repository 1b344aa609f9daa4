"""From a job's data to a checked plan of its chips."""

from dataclasses import replace

import numpy as np

from landtree.chips.inventory import Inventory
from landtree.chips.plan import Plan, open_images
from landtree.chips.scenes import folder_labels, plan_scenes
from landtree.chips.segmentation import plan_segmentation
from landtree.chips.splits import SPLITS, TRAIN
from landtree.config.job import Job
from landtree.errors import UserError, listing
from landtree.runtime.parallel import map_tasks
from landtree.taxonomy import Taxonomy

# Up to this many values are read before Ray starts, which takes about as long as starting it.
_SMALL = 200_000_000


def survey(job: Job, taxonomy: Taxonomy, inventory: Inventory, *, without_ray: bool = False) -> Plan:
    """Reads the labels and draws the splits. Small data, and any `without_ray`, is read whole in this process."""
    labels = folder_labels(job.data, taxonomy, inventory) if job.task == "scene" else {}
    images = open_images(list(labels) or inventory.images, job.data)
    here = without_ray or images.values <= _SMALL
    if job.task == "scene":
        plan = plan_scenes(job.data, taxonomy, inventory, images, labels, thorough=here)
    else:
        plan = plan_segmentation(job.data, taxonomy, inventory, images, map if here else map_tasks, thorough=here)
    for split in inventory.required:
        if not plan.counts[split].any():
            smaller = f"set data.split.block below {plan.block}, " if plan.block else ""
            without = f", or set data.split.{SPLITS[split]} to 0" if split != TRAIN else ""
            raise UserError(
                f"The {SPLITS[split]} split has no labels. Add labelled data, {smaller}check data.split{without}."
            )
    warnings = [*images.warnings, *plan.warnings, *_class_warnings(plan.counts, taxonomy, inventory, job)]
    if unused := len(inventory.given) - len(inventory.images):
        warnings.append(f"{unused} images are in none of the given splits and are not used.")
    return replace(plan, warnings=warnings)


def _class_warnings(counts: np.ndarray, taxonomy: Taxonomy, inventory: Inventory, job: Job) -> list[str]:
    warnings = []
    present = [leaf for leaf in taxonomy.leaves if counts[:, leaf].any()]
    for split in inventory.required:
        if missing := [taxonomy.nodes[leaf].name for leaf in present if not counts[split, leaf]]:
            warnings.append(
                f"The {SPLITS[split]} split lacks {len(missing)} of the {len(present)} classes: {listing(missing, 5)}."
            )
    if not present:
        grid_codes = " CORINE grid codes (1 to 44) are not this legend's codes." if job.taxonomy == "corine" else ""
        warnings.append(f"Every label stops at a coarse class, so nothing supervises the finest level.{grid_codes}")
    return warnings
