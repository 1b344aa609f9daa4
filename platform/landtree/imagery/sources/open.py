"""Opening the scenes that were found."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from landtree.errors import UnreadableFileError, UserError, format_list
from landtree.imagery.formats.gdal import RASTER_SUFFIXES
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.time_series import split_by_date
from landtree.imagery.sources.base import ReadOptions, SceneRef
from landtree.imagery.sources.cloud_files import with_cloud_files
from landtree.imagery.sources.discovery import find_scenes
from landtree.storage.listing import find_files
from landtree.storage.paths import Location, Url, to_location
from landtree.utils import progress

_REMOTE_THREADS = 16


def open_scene(
    path: str | Path,
    band_names: Sequence[str] | None = None,
    *,
    sensor: str = "auto",
    offset: float | None = None,
    clouds: str | Path = "auto",
    dem: str | Path | None = None,
) -> Scene:
    """Opens one image or product, local or remote. The options are those of a job's `data` section."""
    sources = list(find_scenes([path], plain=sensor == "plain").values())
    if len(sources) > 1:
        raise UserError(f"{path} holds {len(sources)} scenes ({format_list((s.name for s in sources), 3)}). Name one.")
    scenes = [sources[0].open(ReadOptions(sensor, band_names, offset, to_location(dem) if dem else None))]
    masks = [] if clouds in ("auto", "none") else find_cloud_files([clouds])
    return apply_cloud_masks(scenes, clouds != "none", masks, None, by_date=False)[0]


def find_cloud_files(places: Iterable[str | Path]) -> list[Location]:
    return list(find_files(places, RASTER_SUFFIXES, "cloud masks"))


def open_scenes(sources: Sequence[SceneRef], reading: ReadOptions, skipped: list[str] | None = None) -> list[Scene]:
    """With `skipped`, the scenes that cannot be read are listed there and left out."""

    def attempt(source: SceneRef) -> Scene | UnreadableFileError:
        try:
            return source.open(reading)
        except UnreadableFileError as error:
            return error

    pool = ThreadPoolExecutor(_REMOTE_THREADS)
    scenes = []
    try:
        remote = any(isinstance(file, Url) for source in sources for file in source.files or [source.path])
        for done, opened in enumerate((pool.map if remote else map)(attempt, sources)):
            progress.show("Opening images", done, len(sources))
            if isinstance(opened, Scene):
                scenes.append(opened)
            elif skipped is None:
                raise opened
            else:
                skipped.append(str(opened))
    finally:
        pool.shutdown(cancel_futures=True)
    return scenes


def apply_cloud_masks(
    scenes: Sequence[Scene], masking: bool, files: Sequence[Location], values: Sequence[int] | None, by_date: bool
) -> list[Scene]:
    """The scenes with the user's masks, their own, or none. `by_date` first splits stacks of dates."""
    if by_date:
        scenes = [part for scene in scenes for part in split_by_date(scene)]
    if files:
        return with_cloud_files(scenes, files, values)
    if not masking:
        return [replace(scene, clouds=None) for scene in scenes]
    return [
        replace(scene, clouds=replace(scene.clouds, values=tuple(values))) if scene.clouds and values else scene
        for scene in scenes
    ]
