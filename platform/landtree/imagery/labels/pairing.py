"""Which label files belong to which image."""

import re
from collections import defaultdict
from collections.abc import Sequence

from landtree.errors import UserError, format_list
from landtree.imagery.geo.footprints import grid_extent, intersecting_extents, overlap_fraction
from landtree.imagery.labels.readers import LabelFile, LabelPolygons, LabelRaster
from landtree.imagery.scenes.base import Scene
from landtree.storage.paths import Location

_ROLE = r"(\d*labels?|masks?|gt|ann|annotations?|lulc|images?|img|sat)"
_ROLE_IN_NAME = re.compile(rf"[_.-]{_ROLE}$|^{_ROLE}[_.-]")


def pair_labels(scenes: Sequence[Scene], files: Sequence[LabelFile], how: str) -> list[list[LabelFile]]:
    """Each scene's label files. `auto` takes the file of the same name if that fits, and else goes by place."""
    by_name = defaultdict(list)
    for file in files:
        by_name[_key(file.path.stem)].append(file)
    nearby = intersecting_extents([grid_extent(scene.grid) for scene in scenes], [file.extent for file in files])
    paired = []
    for scene, near in zip(scenes, nearby, strict=True):
        namesake = None if how == "place" else _namesake(scene.path, by_name[_key(scene.name)])
        if namesake and (how == "name" or _fits(scene, namesake)):
            chosen = [namesake]
        elif (
            how != "place" and len(files) == len(scenes) == 1 and not (scene.grid.is_georeferenced and files[0].extent)
        ):
            chosen = list(files)
        else:
            chosen = [] if how == "name" else [files[position] for position in near]
        for file in chosen:
            _require_alignable(scene, file)
        paired.append(chosen)
    if not any(paired):
        for file in files:
            _require_alignable(scenes[0], file, by_size=False)
    return paired


def _key(name: str) -> str:
    return _ROLE_IN_NAME.sub("", name.casefold())


def _namesake(image: Location, files: Sequence[LabelFile]) -> LabelFile | None:
    """Of several files with the image's name, the one whose folders are named most like the image's."""

    def likeness(file: LabelFile) -> tuple[int, bool, bool]:
        shared_folders = len(set(file.path.parent.parts) & set(image.parent.parts))
        # GID and Five-Billion-Pixels ship each mask twice under one name, by index and by colour.
        twice = any(other.path.stem == file.path.stem for other in files if other is not file)
        by_colour = isinstance(file, LabelRaster) and file.coloured
        return shared_folders, file.path.stem == image.stem, not (twice and by_colour)

    best = max(map(likeness, files), default=None)
    closest = [file for file in files if likeness(file) == best]
    if len(closest) > 1:
        raise UserError(
            f"{image} could pair with any of {format_list(file.path for file in closest)}. "
            "Narrow data.labels.path, or set data.labels.pair to `place`."
        )
    return closest[0] if closest else None


def _fits(scene: Scene, file: LabelFile) -> bool:
    """False for a name that is shared by chance, as when images and labels are tiled differently."""
    if not (scene.grid.is_georeferenced and file.extent):
        return True
    if isinstance(file, LabelRaster):
        return overlap_fraction(scene.grid, file.grid) > 0.9
    return bool(intersecting_extents([grid_extent(scene.grid)], [file.extent])[0])


def _require_alignable(scene: Scene, file: LabelFile, by_size: bool = True) -> None:
    if isinstance(file, LabelPolygons):
        if scene.grid.is_georeferenced and file.extent is None:
            raise UserError(f"{file.path} states no CRS. Give it in data.labels.crs.")
        if file.extent and not scene.grid.is_georeferenced:
            raise UserError(f"{scene.path} is not georeferenced, so the polygons of {file.path} cannot be placed.")
    elif by_size and not (scene.grid.is_georeferenced and file.grid.is_georeferenced):
        if file.grid.source_shape != scene.grid.source_shape:
            raise UserError(
                f"{file.path} has {file.grid.height}×{file.grid.width} pixels and {scene.path} has "
                f"{'×'.join(map(str, scene.grid.source_shape))}. Without georeferencing on both, they must be equal."
            )
        own, other = scene.grid.transform, file.grid.transform
        both = not (own.is_identity or other.is_identity or scene.grid.sensor)
        if both and not own.almost_equals(other, scene.grid.pixel_size / 100):
            raise UserError(f"{file.path} and {scene.path} lie on different grids, and one has no CRS. Give it one.")
