"""Fitting the images to be mapped to a model's bands, and noticing when they do not suit it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from landtree.bands import are_placeholder_names
from landtree.errors import UserError, format_list
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.raster import RasterScene
from landtree.imagery.scenes.time_series import Acquisition, build_series
from landtree.imagery.sources.base import ReadOptions, SceneRef
from landtree.imagery.sources.generic import apply_sensor_conventions
from landtree.imagery.sources.open import apply_cloud_masks, open_scenes
from landtree.models.metadata import BandInfo, ModelMetadata
from landtree.storage.paths import Location

# A scene whose median lies this many standard deviations from the training mean is on another scale.
_FAR = 6


def open_for_model(
    sources: Sequence[SceneRef],
    description: ModelMetadata,
    reading: ReadOptions,
    clouds: str | Sequence[Location] | None = None,
    skipped: list[str] | None = None,
) -> list[Scene]:
    """Scenes, or series, that have the model's bands under its names. `clouds` defaults to the training job's."""
    inputs, trained = description.inputs, description.job["data"]["clouds"]
    files = [] if clouds is None or isinstance(clouds, str) else clouds
    masking = trained is not None if clouds is None else clouds != "none"
    values = trained["values"] if trained and bool(trained["path"]) == bool(files) else None
    scenes = apply_cloud_masks(
        open_scenes(sources, reading, skipped), masking, files, values, by_date=bool(inputs.time)
    )
    if clouds is None and trained and trained["path"]:
        doubt = "The model was trained with cloud masks, and some images have none. Give them with --clouds."
        scenes = [scene if scene.clouds else replace(scene, warnings=(*scene.warnings, doubt)) for scene in scenes]
    return fitted(scenes, inputs, reading)


def fitted(scenes: list[Scene], inputs: BandInfo, reading: ReadOptions) -> list[Scene]:
    scenes = [_with_bands(scene, inputs, reading) for scene in scenes]
    if inputs.time is None or not scenes:
        return scenes
    acquisitions = [Acquisition(scene, scene.positions(inputs.time.bands)) for scene in scenes]
    return [*build_series(acquisitions, inputs.time.bands, inputs.time.mode, inputs.time.steps)]


def _with_bands(scene: Scene, inputs: BandInfo, reading: ReadOptions) -> Scene:
    needed = inputs.bands_per_date
    layouts = [layout for layout in (inputs.source_bands, needed) if len(layout) == len(scene.bands)]
    unnamed_model = are_placeholder_names(needed)
    if layouts and (unnamed_model or not scene.named):
        if list(scene.bands) == layouts[0]:
            return scene
        doubt = (
            f"Images without band names are taken to hold {format_list(layouts[0], 16)}, in that order. "
            "If they do not, give --band-names."
        )
        renamed = replace(scene, bands=tuple(layouts[0]), warnings=scene.warnings + (() if unnamed_model else (doubt,)))
        return (
            apply_sensor_conventions(renamed, reading)
            if isinstance(renamed, RasterScene) and not scene.notes
            else renamed
        )
    if unnamed_model:
        raise UserError(
            f"{scene.path} has {len(scene.bands)} bands, and the model was trained on files with "
            f"{len(inputs.source_bands)} unnamed ones. Give it images with the same bands."
        )
    try:
        scene.positions(needed)
    except UserError as error:
        raise UserError(f"The model needs the bands {format_list(needed, 16)}. {error}") from None
    return scene


def resolution_warning(scene: Scene, inputs: BandInfo) -> str | None:
    own, trained = scene.grid.resolution, inputs.resolution
    if own and trained and max(own / trained, trained / own) > 1.5:
        return f"{scene.name} has pixels of {own:.3g} m, and the model was trained on {trained:.3g} m."
    return None


def sensor_warning(scene: Scene, inputs: BandInfo) -> str | None:
    if scene.sensor and inputs.sensor and scene.sensor != inputs.sensor:
        return f"The model was trained on {inputs.sensor}, and is given {scene.sensor}."
    return None


def sample_pixels(values: np.ndarray) -> np.ndarray:
    """A few hundred pixels with data, (bands, pixels), to judge the scale by."""
    pixels = values.reshape(len(values), -1)
    pixels = pixels[:, :: max(1, pixels.shape[1] // 251) | 1]
    return pixels[:, np.isfinite(pixels).all(0)]


def scale_warning(name: str, samples: Sequence[np.ndarray], inputs: BandInfo) -> str | None:
    own = slice(-inputs.added or None)
    pixels = np.concatenate(samples, 1)[: len(inputs.image_bands) if inputs.added else None]
    if not pixels.size:
        return None
    median, mean, std = np.median(pixels, 1), np.array(inputs.mean[own]), np.array(inputs.std[own])
    far = np.median(np.abs(median - mean) / std) > _FAR
    tiny = np.abs(pixels).max() < 0.02 * np.abs(mean).max() or pixels.max() - pixels.min() < 0.002 * std.min()
    if far or tiny:
        return (
            f"The values of {name} (about {median.mean():.4g}) are far from those that the model was trained on "
            f"(about {mean.mean():.4g}). If they are on another scale, the prediction is wrong."
        )
    return None
