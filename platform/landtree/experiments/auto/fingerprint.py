"""The few facts about a job's data and hardware from which `auto` plans. None comes from the test split."""

from typing import TypedDict

import numpy as np

from landtree.bands import RGB, are_placeholder_names, band_of_channel, find_bands
from landtree.chips.base import OpenedImages
from landtree.chips.planning.inventory import Inventory
from landtree.chips.splits.assign import TRAIN, VAL


class Fingerprint(TypedDict):
    """Labels are pixels in segmentation, and otherwise images, patches or objects."""

    labels: int
    """Those of the training and validation splits."""
    validation_labels: int
    is_validation_given: bool
    """Whether the job says which ground is for validation, rather than leaving that to chance."""
    classes: int
    """How many classes have such labels."""
    labels_per_pixel: float
    """`labels` over all pixels of the images."""
    chip: int
    image_side: int
    """The longest side of any image, in pixels."""
    bands: int
    """Those of one date."""
    dates: int
    has_colours: bool
    """Whether red, green and blue are among the bands, as pretrained weights need."""
    pixel_metres: float | None
    gpus: int


def take_fingerprint(
    inventory: Inventory, images: OpenedImages, chip: int, counts: np.ndarray, gpus: int
) -> Fingerprint:
    """`counts` has the labels by split and node."""
    class_labels = counts[TRAIN] + counts[VAL]
    class_labels = class_labels[class_labels > 0]
    time_steps = images.time_steps
    bands = time_steps.bands if time_steps else images.bands
    is_unnamed_picture = len(bands) == len(RGB) and are_placeholder_names(bands)
    pixels = sum(scene.grid.height * scene.grid.width for scene in images.scenes)
    return {
        "labels": int(class_labels.sum()),
        "validation_labels": int(counts[VAL].sum()),
        "is_validation_given": VAL in inventory.given_splits.values() or bool(inventory.areas.get(VAL)),
        "classes": len(class_labels),
        "labels_per_pixel": float(class_labels.sum() / pixels),
        "chip": chip,
        "image_side": max(max(scene.grid.whole.shape) for scene in images.scenes),
        "bands": len(bands),
        "dates": len(time_steps.steps) if time_steps else 1,
        "has_colours": is_unnamed_picture or None not in find_bands(RGB, [band_of_channel(band) for band in bands]),
        "pixel_metres": images.scenes[0].grid.resolution,
        "gpus": gpus,
    }
