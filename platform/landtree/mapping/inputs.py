"""Fitting the images to be mapped to a model's bands, and noticing when they do not suit it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from landtree.bands import are_placeholders, find_bands
from landtree.errors import UserError, listing
from landtree.imagery.scene import Scene
from landtree.imagery.sources import open_scene
from landtree.models.description import Inputs

# A scene whose median lies this many standard deviations from the training mean is on another scale.
_FAR = 6


def open_for_model(path: Path, inputs: Inputs, band_names: Sequence[str] | None) -> tuple[Scene, str | None]:
    """The scene, in which the model's bands can be found by name, and a warning if that took an assumption."""
    scene = open_scene(path, band_names)
    layouts = [layout for layout in (inputs.source_bands, inputs.bands) if len(layout) == len(scene.bands)]
    found = None not in find_bands(inputs.bands, scene.bands)
    unnamed_model = are_placeholders(inputs.bands)
    if layouts and (unnamed_model or not scene.named):
        warning = None
        if not unnamed_model and list(scene.bands) != layouts[0]:
            warning = (
                f"Images without band names are taken to hold {listing(layouts[0], 16)}, in that order. "
                "If they do not, give --band-names."
            )
        return replace(scene, bands=tuple(layouts[0])), warning
    if unnamed_model:
        raise UserError(
            f"{path} has {len(scene.bands)} bands, and the model was trained on files with "
            f"{len(inputs.source_bands)} unnamed ones. Give it images with the same bands."
        )
    if not found:
        try:
            scene.positions(inputs.bands)
        except UserError as error:
            raise UserError(f"The model needs the bands {listing(inputs.bands, 16)}. {error}") from None
    return scene, None


def resolution_warning(scene: Scene, inputs: Inputs) -> str | None:
    own, trained = scene.grid.resolution, inputs.resolution
    if own and trained and max(own / trained, trained / own) > 1.5:
        return f"{scene.path.name} has pixels of {own:.3g} m, and the model was trained on {trained:.3g} m."
    return None


def sample_pixels(values: np.ndarray) -> np.ndarray:
    """A few hundred pixels with data, (bands, pixels), to judge the scale by."""
    pixels = values.reshape(len(values), -1)
    pixels = pixels[:, :: max(1, pixels.shape[1] // 251) | 1]
    return pixels[:, np.isfinite(pixels).all(0)]


def scale_warning(name: str, samples: Sequence[np.ndarray], inputs: Inputs) -> str | None:
    pixels = np.concatenate(samples, 1)
    if not pixels.size:
        return None
    median, mean, std = np.median(pixels, 1), np.array(inputs.mean), np.array(inputs.std)
    far = np.median(np.abs(median - mean) / std) > _FAR
    tiny = np.abs(pixels).max() < 0.02 * np.abs(mean).max() or pixels.max() - pixels.min() < 0.002 * std.min()
    if far or tiny:
        return (
            f"The values of {name} (about {median.mean():.4g}) are far from those that the model was trained on "
            f"(about {mean.mean():.4g}). If they are on another scale, the prediction is wrong."
        )
    return None
