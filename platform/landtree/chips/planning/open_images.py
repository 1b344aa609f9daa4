"""Opening a job's images and bringing them to the same bands."""

from collections.abc import Sequence

from landtree.bands import are_placeholder_names
from landtree.chips.base import Mapper, OpenedImages
from landtree.chips.planning.inventory import Inventory
from landtree.chips.tiling import region_pixels, regions
from landtree.config.data import DataConfig
from landtree.errors import UnreadableFileError, UserError, format_list
from landtree.imagery.scenes.band_files import BandScene
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.time_series import Acquisition, TimeSeries, build_series
from landtree.imagery.sources.base import ReadOptions, SceneRef
from landtree.imagery.sources.open import apply_cloud_masks, open_scenes
from landtree.storage.paths import to_location
from landtree.utils import progress

# Up to this many values are read before Ray starts, which takes about as long as starting it.
SMALL = 200_000_000


def open_images(sources: Sequence[SceneRef], data: DataConfig, inventory: Inventory, parallel: Mapper) -> OpenedImages:
    skipped = list(inventory.skipped)
    reading = ReadOptions(data.sensor, data.band_names, data.offset, to_location(data.dem) if data.dem else None)
    scenes = open_scenes(sources, reading, skipped if data.skip_unreadable else None)
    _require_some(scenes, skipped)
    values = data.clouds.values if data.clouds else None
    scenes = apply_cloud_masks(scenes, data.clouds is not None, inventory.cloud_files, values, by_date=bool(data.time))
    scenes = _with_all_band_files(scenes, data, skipped)
    bands, positions = _common_bands(scenes, data)
    acquisitions = list(map(Acquisition, scenes, positions))
    if data.skip_unreadable:
        small = OpenedImages(scenes, bands, positions, [], []).values <= SMALL
        acquisitions = _readable(acquisitions, skipped, map if small else parallel)
        _require_some(acquisitions, skipped)
    if data.time:
        series: list[TimeSeries] = []
        # Images that the user put into different splits never share a series.
        for split in sorted({inventory.given[own.scene.path] for own in acquisitions}):
            of_split = [own for own in acquisitions if inventory.given[own.scene.path] == split]
            series += build_series(of_split, bands, data.time, series[0].labels if series else None)
        bands = list(series[0].bands)
        acquisitions = [Acquisition(own, list(range(len(bands)))) for own in series]
    scenes, positions = [own.scene for own in acquisitions], [list(own.positions) for own in acquisitions]
    warnings = list(dict.fromkeys(doubt for scene in scenes for doubt in scene.warnings))
    if isinstance(data.offset, dict):
        names = [source.name for source in sources]
        for pattern, offset in data.offset.items():
            if all(ReadOptions(offset={pattern: offset}).offset_of(name) is None for name in names):
                raise UserError(f"data.offset: '{pattern}' matches no scene. They are named {format_list(names, 3)}.")
    return OpenedImages(scenes, bands, positions, warnings, skipped)


def _require_some(readable: Sequence[object], skipped: Sequence[str]) -> None:
    if not readable:
        raise UserError(f"No image can be read. {skipped[0]}")


def _with_all_band_files(scenes: Sequence[Scene], data: DataConfig, skipped: list[str]) -> list[Scene]:
    """A product that lacks band files which are wanted, or which the others have, is an incomplete download."""
    products = [scene for scene in scenes if isinstance(scene, BandScene)]
    wanted = data.bands or max((scene.default_bands or () for scene in products), key=len, default=())
    causes = {}
    for scene in products:
        try:
            scene.positions(wanted)
        except UserError as error:
            if not data.skip_unreadable:
                raise
            causes[scene.path] = str(error)
    skipped += causes.values()
    whole = [scene for scene in scenes if scene.path not in causes]
    _require_some(whole, skipped)
    return whole


def _common_bands(scenes: Sequence[Scene], data: DataConfig) -> tuple[list[str], list[list[int]]]:
    first = scenes[0]
    chosen = data.bands or first.default_bands
    bands = [first.bands[position] for position in first.positions(chosen)]
    if len(set(bands)) < len(bands):
        raise UserError(f"data.bands names one band twice: {format_list(bands)}.")
    layouts = {scene.bands: scene for scene in reversed(scenes)}
    for scene in layouts.values():
        own, usual = len(scene.default_bands or scene.bands), len(first.default_bands or first.bands)
        unnamed = are_placeholder_names(bands) and len(scene.bands) != len(first.bands)
        if unnamed or (data.bands is None and own != usual):
            raise UserError(
                f"{scene.path} has {own} bands and {first.path} has {usual}. "
                "Leave one out, or choose bands that both have by name in data.bands."
            )
    by_number = data.bands is not None and all(isinstance(band, int) for band in data.bands)
    positions = {
        layout: scene.positions(data.bands if by_number and not (scene.named and first.named) else bands)
        for layout, scene in layouts.items()
    }
    return bands, [positions[scene.bands] for scene in scenes]


def _readable(acquisitions: Sequence[Acquisition], skipped: list[str], mapper: Mapper) -> list[Acquisition]:
    """Reads every pixel once, so that an image is left out whole and before the splits are drawn."""
    readable = []
    for done, (own, damage) in enumerate(zip(acquisitions, mapper(_damage_in, acquisitions), strict=True), 1):
        progress.show("Looking for damage", done, len(acquisitions))
        if damage is None:
            readable.append(own)
        elif damage not in skipped:
            skipped.append(damage)
    return readable


def _damage_in(acquisition: Acquisition) -> str | None:
    scene, positions = acquisition
    try:
        for window in regions(scene.grid, 256, region_pixels(4 * len(positions)), scene.block):
            scene.read_stored(positions, window)
    except UnreadableFileError as error:
        return str(error)
    return None
