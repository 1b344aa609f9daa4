"""Fitting the images to be mapped to a model's bands, and noticing when they do not suit it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from landtree.bands import are_placeholder_names
from landtree.errors import DataError, UserError, format_list
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.raster import RasterScene
from landtree.imagery.scenes.time_series import Acquisition, TimeSeries, build_series
from landtree.imagery.sources.base import ReadOptions, SceneRef
from landtree.imagery.sources.discovery import ImageSpec, find_scenes
from landtree.imagery.sources.generic import apply_sensor_conventions
from landtree.imagery.sources.open import apply_cloud_masks, find_cloud_files, open_scenes
from landtree.models.metadata import BandInfo, ModelMetadata
from landtree.storage.listing import file_stamp
from landtree.storage.paths import Location, relative_parts, to_location

# A scene whose median lies this many standard deviations from the training mean is on another scale.
_FAR = 6


@dataclass(frozen=True)
class PredictionInputs:
    """The images to predict, opened as the model's training images were."""

    scenes: list[Scene]
    """Scenes or time series that have the model's bands. There is at least one."""
    versions: list[list[Any]]
    """For each scene, JSON that changes whenever its pixels may have. It is hashed into the receipts of outputs."""
    skipped: list[str]
    """Why each image that was left out could not be read."""
    warnings: list[str]
    """Reasons to distrust the prediction, each given once. They do not repeat `skipped`."""


def open_inputs(
    metadata: ModelMetadata,
    images: Sequence[ImageSpec],
    *,
    band_names: Sequence[str] | None = None,
    offset: float | None = None,
    clouds: str | Path | None = None,
    dem: str | Path | None = None,
    skip_unreadable: bool = False,
    output_folder: Location | None = None,
) -> PredictionInputs:
    """Finds and opens the images to predict. The options are those of `landtree.predict`."""
    preprocessing = metadata.preprocessing
    masks = [] if clouds in (None, "auto", "none") else find_cloud_files([clouds or ""])
    dem_file = to_location(dem) if dem else None
    other_files = [*masks, dem_file] if dem_file else masks
    skipped: list[str] = []
    tolerated = skipped if skip_unreadable else None
    refs = find_scenes(images, sensor=preprocessing.sensor, leave_out=set(other_files), skipped=tolerated)
    wanted = [ref for ref in refs.values() if not _is_earlier_output(ref, output_folder)]
    named_offsets, general_offset = _split_offsets(preprocessing.offset)
    options = ReadOptions(preprocessing.sensor, band_names, named_offsets if offset is None else offset, dem_file)
    scenes = open_for_model(wanted, metadata, options, masks or (str(clouds) if clouds else None), tolerated)
    if not scenes:
        raise DataError(f"There is no image to predict. {' '.join(skipped[:1])}")

    warnings = [text for scene in scenes for text in (*scene.warnings, resolution_warning(scene, metadata.inputs))]
    warnings += [sensor_warning(scene, metadata.inputs) for scene in scenes]
    if offset is None and general_offset:
        warnings.append(
            f"The model was trained with data.offset {general_offset:g}. If these images need it, give --offset."
        )
    settings = [band_names, offset, None if masks else str(clouds), list(map(file_stamp, other_files))]
    versions = [[settings, [refs[path].stamp() for path in _paths_of(scene)]] for scene in scenes]
    return PredictionInputs(scenes, versions, skipped, list(dict.fromkeys(filter(None, warnings))))


def _is_earlier_output(ref: SceneRef, output_folder: Location | None) -> bool:
    """An output folder inside the input folder holds earlier maps, which are not images."""
    if output_folder is None:
        return False
    return bool(relative_parts(output_folder, ref.root) and relative_parts(ref.path, output_folder))


def _split_offsets(given: float | dict[str, float] | None) -> tuple[dict[str, float] | None, float]:
    """What the job said of named scenes holds for them again. What it said of all need not hold for new ones."""
    if not isinstance(given, dict):
        return None if given is None else {}, given or 0
    named = {pattern: offset for pattern, offset in given.items() if pattern.strip("*")}
    return named, next((offset for pattern, offset in given.items() if pattern not in named), 0)


def _paths_of(scene: Scene) -> list[Location]:
    if isinstance(scene, TimeSeries):
        return [acquisition.scene.path for acquisition in scene.acquisitions]
    return [scene.path]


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
