"""Pairing scenes with the cloud masks that the user supplies as files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from landtree.errors import DataError, format_list
from landtree.imagery.formats.gdal import with_raster
from landtree.imagery.geo.footprints import overlap_fraction
from landtree.imagery.geo.grid import PixelGrid
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.cloud_mask import SCL_HIDDEN, CloudMask
from landtree.imagery.scenes.dates import find_date
from landtree.storage.paths import Location

_MIN_OVERLAP = 0.9


@dataclass(frozen=True)
class _Candidate:
    """One band of a mask file, with what a scene can be matched by."""

    mask: CloudMask
    name: str
    day: date | None
    grid: PixelGrid

    def covers(self, scene: Scene) -> bool:
        if not (scene.grid.is_georeferenced and self.grid.is_georeferenced):
            return True  # Their sizes are compared when the mask is read.
        return overlap_fraction(scene.grid, self.grid) > _MIN_OVERLAP


def attach_cloud_files(scenes: Sequence[Scene], files: Sequence[Location], values: Sequence[int] | None) -> list[Scene]:
    """Gives each scene the mask that covers it and has its name or its date. A file may hold a band per date."""
    candidates = [candidate for file in files for candidate in _open_candidates(file, values)]
    only_pair = len(scenes) == len(candidates) == 1
    return [replace(scene, clouds=_choose_mask(scene, candidates, only_pair)) for scene in scenes]


def _open_candidates(file: Location, values: Sequence[int] | None) -> list[_Candidate]:
    hidden_values: tuple[int, ...] | None = None
    if values:
        hidden_values = tuple(values)
    elif "SCL" in file.stem.upper():
        hidden_values = SCL_HIDDEN

    def describe(dataset: Any) -> list[_Candidate]:
        days = [find_date(description) for description in dataset.descriptions]
        if dataset.count == 1:
            days = [find_date(file.stem) or days[0] or find_date(file.parent.name)]
        elif not all(days):
            raise DataError(f"The cloud mask {file} has {dataset.count} bands, so each must be named by its date.")
        grid = PixelGrid.of(dataset)
        return [
            _Candidate(CloudMask(file, hidden_values, index), file.stem, day, grid) for index, day in enumerate(days, 1)
        ]

    return with_raster(file, describe)


def _choose_mask(scene: Scene, candidates: Sequence[_Candidate], only_pair: bool) -> CloudMask:
    """With `only_pair`, there is one scene and one mask, so neither names nor dates need to match."""
    same_day = [candidate for candidate in candidates if candidate.day and candidate.day == scene.day]
    same_name = [candidate for candidate in same_day or candidates if f"_{scene.name}_" in f"_{candidate.name}_"]
    matching = candidates if only_pair else same_name or same_day
    masks = [candidate.mask for candidate in matching if candidate.covers(scene)]
    if not masks:
        raise DataError(f"No file of data.clouds covers {scene.path} and has its name or its date.")
    files = [mask.file for mask in masks]
    if len(set(files)) > 1:
        raise DataError(f"{scene.path} could take any of the cloud masks {format_list(files)}.")
    # Two acquisitions of one day share a date, and come in the same order in both stacks.
    return masks[scene.pass_of_day] if scene.pass_of_day < len(masks) else masks[0]
