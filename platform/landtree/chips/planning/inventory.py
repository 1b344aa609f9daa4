"""The files that a job's `data` section stands for, and the splits that the user gave them. No image is opened."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from landtree.chips.planning.given_splits import find_given_splits
from landtree.chips.splits.assign import NO_SPLIT
from landtree.config.data import DataConfig, LabelConfig
from landtree.errors import ConfigError, DataError
from landtree.imagery.formats.gdal import RASTER_SUFFIXES
from landtree.imagery.labels.readers import LABEL_SUFFIXES
from landtree.imagery.sources.base import SceneRef
from landtree.imagery.sources.discovery import find_scenes
from landtree.imagery.sources.open import find_cloud_files
from landtree.models.transfer_learning import PinnedModel
from landtree.registry.files import load_pinned
from landtree.storage.listing import find_files
from landtree.storage.paths import Location, to_location


class LabelSource(NamedTuple):
    config: LabelConfig
    files: list[Location]


@dataclass(frozen=True)
class Inventory:
    """Everything that a job's chips are made from."""

    scene_refs: dict[Location, SceneRef]
    """All images that were found, used or not."""
    given_splits: dict[Location, int]
    """For each image: VAL or TEST if the user says so, NO_SPLIT if unused, and TRAIN if splits are drawn from it."""
    shares: tuple[float, float, float]
    """How the TRAIN images are divided among the three splits."""
    areas: dict[int, list[Location]]
    """By split, the polygon files that outline it."""
    labels: list[LabelSource]
    cloud_files: list[Location]
    required_splits: tuple[int, ...]
    """The splits that must not be empty."""
    skipped: list[str]
    """Why each missing image was left out, with `data.skip_unreadable`."""
    layers: dict[str, list[Location]]
    """For objects, the files of each further raster."""
    scores: PinnedModel | None
    """For objects, the model whose class scores are bands."""

    @property
    def images(self) -> list[SceneRef]:
        """The images that are in a split."""
        return [self.scene_refs[path] for path, split in self.given_splits.items() if split != NO_SPLIT]

    @property
    def other_files(self) -> list[Location]:
        """The labels, cloud masks, areas and layers."""
        label_files = [source.files for source in self.labels]
        file_lists = [*label_files, self.cloud_files, *self.areas.values(), *self.layers.values()]
        return [file for files in file_lists for file in files]


def find_inputs(data: DataConfig, workspace: str | Path | None = None) -> Inventory:
    """Lists the files behind the job's folders, globs and searches. `workspace` holds the registry of models."""
    label_sources, label_roots = _find_labels(data.labels)
    layers = find_layers(data.objects.layers)
    cloud_files = find_cloud_files(data.clouds.path) if data.clouds and data.clouds.path else []
    # These may lie among the images, and must not be taken for some.
    not_images = {*label_roots, *cloud_files, *(file for files in layers.values() for file in files)}
    if data.dem:
        not_images.add(to_location(data.dem))

    skipped: list[str] = []
    find_images = partial(
        find_scenes, sensor=data.sensor, leave_out=not_images, skipped=skipped if data.skip_unreadable else None
    )
    image_specs = [spec if isinstance(spec, str) else spec.model_dump(exclude_none=True) for spec in data.images]
    given = find_given_splits(data.split, find_images(image_specs), label_roots, find_images)
    if not given.scene_refs:
        if skipped:
            raise DataError(skipped[0])
        raise ConfigError("data.labels.path takes in every image too. Narrow it.")

    return Inventory(
        scene_refs=given.scene_refs,
        given_splits=given.split_by_image(),
        shares=given.drawn_shares(data.split),
        areas=given.areas,
        labels=label_sources,
        cloud_files=cloud_files,
        required_splits=tuple(split for split, setting in enumerate(data.split.settings) if setting != 0),
        skipped=skipped,
        layers=layers,
        scores=load_pinned(data.objects.scores, workspace) if data.objects.scores else None,
    )


def find_layers(layers: Mapping[str, Iterable[str]]) -> dict[str, list[Location]]:
    """Lists the raster files of each of an object task's layers."""
    return {name: list(find_files(paths, RASTER_SUFFIXES, f"layer '{name}'")) for name, paths in layers.items()}


def _find_labels(labels: LabelConfig | None) -> tuple[list[LabelSource], dict[Location, Location]]:
    """Returns the sources of labels, and for each of their files the folder under which it was found."""
    if labels is None:
        return [], {}
    sources = []
    roots: dict[Location, Location] = {}
    for config in labels.sources:
        if config.path:
            source_roots = find_files(config.path, LABEL_SUFFIXES, "labels")
            sources.append(LabelSource(config, list(source_roots)))
            roots |= source_roots
    return sources, roots
