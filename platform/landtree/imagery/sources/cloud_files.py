"""Giving each scene the user's own cloud mask."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from landtree.errors import UserError, format_list
from landtree.imagery.formats.gdal import with_raster
from landtree.imagery.geo.footprints import overlap_fraction
from landtree.imagery.geo.grid import PixelGrid
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.cloud_mask import SCL_HIDDEN, CloudMask
from landtree.imagery.scenes.dates import day_in
from landtree.storage.paths import Location


@dataclass(frozen=True)
class _Candidate:
    mask: CloudMask
    name: str
    day: date | None
    grid: PixelGrid


def with_cloud_files(scenes: Sequence[Scene], files: Sequence[Location], values: Sequence[int] | None) -> list[Scene]:
    """A mask belongs to the scene that it covers and whose name or day it has. A band per day serves too."""
    masks = [candidate for file in files for candidate in _candidates(file, values)]
    return [replace(scene, clouds=_mask_of(scene, masks, len(scenes))) for scene in scenes]


def _candidates(file: Location, values: Sequence[int] | None) -> list[_Candidate]:
    hidden = tuple(values) if values else SCL_HIDDEN if "SCL" in file.stem.upper() else None

    def describe(dataset: Any) -> list[_Candidate]:
        days = [day_in(description) for description in dataset.descriptions]
        if dataset.count == 1:
            days = [day_in(file.stem) or days[0] or day_in(file.parent.name)]
        elif not all(days):
            raise UserError(f"The cloud mask {file} has {dataset.count} bands, so each must be named by its date.")
        return [
            _Candidate(CloudMask(file, hidden, index), file.stem, day, PixelGrid.of(dataset))
            for index, day in enumerate(days, 1)
        ]

    return with_raster(file, describe)


def _mask_of(scene: Scene, masks: Sequence[_Candidate], scenes: int) -> CloudMask:
    same_day = [mask for mask in masks if mask.day and mask.day == scene.day]
    named = [mask for mask in same_day or masks if f"_{scene.name}_" in f"_{mask.name}_"]
    found = [
        mask
        for mask in named or same_day or (masks if scenes == len(masks) == 1 else [])
        if not (scene.grid.is_georeferenced and mask.grid.is_georeferenced)
        or overlap_fraction(scene.grid, mask.grid) > 0.9
    ]
    if not found:
        raise UserError(f"No file of data.clouds covers {scene.path} and has its name or its date.")
    if len({mask.mask.file for mask in found}) > 1:
        raise UserError(f"{scene.path} could take any of the cloud masks {format_list(m.mask.file for m in found)}.")
    # Two acquisitions of one day share a date, and come in the same order in both stacks.
    order = scene.pass_of_day if scene.pass_of_day < len(found) else 0
    return found[order].mask
