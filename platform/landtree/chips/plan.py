"""What is known of a data set before its chips are cut, for any task."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from landtree.bands import are_placeholders
from landtree.config.data import Data
from landtree.errors import UserError, listing
from landtree.imagery.scene import Scene
from landtree.imagery.sources import open_scene
from landtree.runtime import progress

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""`map`, or its parallel equivalent."""


@dataclass(frozen=True)
class Chip:
    split: int
    image: np.ndarray
    """Stored values (bands, side, side)."""
    valid: np.ndarray
    label: np.ndarray
    """Nodes, (side, side) or ()."""
    units: np.ndarray
    origin: tuple[int, int, int]
    """The scene's number, and the chip's top and left in it."""
    counted: bool = True
    """False for a chip that only overlaps others, so that statistics count each pixel once."""


class Cutter(Protocol):
    """One worker's read. It yields the chips of a region or an image."""

    @property
    def nbytes(self) -> int: ...

    def chips(self, context: Any) -> Iterator[Chip]: ...


@dataclass(frozen=True)
class Images:
    scenes: list[Scene]
    bands: list[str]
    positions: list[list[int]]
    """For each scene, where it has those bands."""
    warnings: list[str]

    @property
    def dtype(self) -> str:
        return np.result_type(*{scene.dtype for scene in self.scenes}).name

    @property
    def values(self) -> int:
        return sum(scene.grid.height * scene.grid.width for scene in self.scenes) * len(self.bands)


@dataclass(frozen=True)
class Plan:
    images: Images
    chip: int
    counts: np.ndarray
    """Labelled pixels or images (splits, nodes)."""
    cutters: Sequence[Cutter]
    context: Any = None
    """What all cutters share."""
    block: int | None = None
    warnings: list[str] = field(default_factory=list)


def open_images(paths: Sequence[Path], data: Data) -> Images:
    scenes: list[Scene] = []
    for path in paths:
        progress.show("Opening images", len(scenes), len(paths))
        scenes.append(open_scene(path, data.band_names))
    first = scenes[0]
    bands = [first.bands[position] for position in first.positions(data.bands)]
    if len(set(bands)) < len(bands):
        raise UserError(f"data.bands names one band twice: {listing(bands)}.")
    layouts = {scene.bands: scene for scene in reversed(scenes)}
    for scene in layouts.values():
        if len(scene.bands) != len(first.bands) and (data.bands is None or are_placeholders(bands)):
            raise UserError(
                f"{scene.path} has {len(scene.bands)} bands and {first.path} has {len(first.bands)}. "
                "Leave one out, or choose bands that both have by name in data.bands."
            )
    by_number = data.bands is not None and all(isinstance(band, int) for band in data.bands)
    positions = {
        layout: scene.positions(data.bands if by_number and not (scene.named and first.named) else bands)
        for layout, scene in layouts.items()
    }
    return Images(scenes, bands, [positions[scene.bands] for scene in scenes], _mixture_warnings(scenes, data))


def _mixture_warnings(scenes: Sequence[Scene], data: Data) -> list[str]:
    warnings = []
    dtypes = Counter(scene.dtype for scene in scenes)
    if len(dtypes) > 1:
        mixture = listing(f"{count} {dtype}" for dtype, count in dtypes.items())
        warnings.append(f"The images differ in type ({mixture}). Check that their values share one scale.")
    sizes = [size for scene in scenes if (size := scene.grid.resolution)]
    if sizes and max(sizes) > 1.5 * min(sizes):
        warnings.append(
            f"The images' pixels range from {min(sizes):.3g} to {max(sizes):.3g} m, and are used as they are."
        )
    renamed = next((scene for scene in scenes if data.band_names and list(scene.bands) != data.band_names), None)
    if renamed:
        warnings.append(f"data.band_names does not apply to {renamed.path}, which names its bands itself.")
    return warnings
