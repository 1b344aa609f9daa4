"""What is known of a data set before its chips are cut, for any task."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.time_series import Acquisition, TimeSeries
from landtree.models.metadata import TimeSteps

_VALUES_READ_PER_SECOND = 20_000_000
_FILES_OPENED_PER_SECOND = 500

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""`map`, or its parallel equivalent."""


@dataclass(frozen=True)
class Chip:
    split: int
    image: np.ndarray
    """Stored values (bands, side, side)."""
    valid: np.ndarray
    label: np.ndarray
    """Nodes, (side, side) or (). With several labels, 1, 0 or UNLABELLED for each node."""
    scale_offset: np.ndarray
    origin: tuple[int, int, int]
    """The scene's number, and the chip's top and left in it."""
    group: int
    """Its spatial block, image or object. Chips of different units count as independent."""
    compound: bool = False
    """A patch of several classes, or a tile of an object that has several."""
    counted: bool = True
    """False for a chip that only overlaps others, so that statistics count each pixel once."""


class ChipReader(Protocol):
    """One worker's read. It yields the chips of a region or an image."""

    @property
    def nbytes(self) -> int: ...

    def chips(self, context: Any) -> Iterator[Chip]: ...


@dataclass(frozen=True)
class OpenedImages:
    scenes: list[Scene]
    bands: list[str]
    positions: list[list[int]]
    """For each scene, where it has those bands."""
    warnings: list[str]
    skipped: list[str]
    """Why each image that was left out could not be read."""
    added: tuple[str, ...] = ()
    """The bands that an object's chips have after the image's."""
    time_mode: str | None = None
    """The job's `data.time`, if the scenes are time series."""

    @property
    def acquisitions(self) -> list[Acquisition]:
        """The scenes as they were opened, before any became a series, and where they have the bands."""
        return [
            pair
            for scene, positions in zip(self.scenes, self.positions, strict=True)
            for pair in (scene.acquisitions if isinstance(scene, TimeSeries) else [Acquisition(scene, positions)])
        ]

    @property
    def sensor(self) -> str | None:
        """The sensor that took the first image, if it is known."""
        return self.acquisitions[0].scene.sensor

    @property
    def time_steps(self) -> TimeSteps | None:
        """How dates became channels, or None unless the scenes are time series."""
        series = self.scenes[0]
        if not self.time_mode or not isinstance(series, TimeSeries):
            return None
        scene, positions = series.acquisitions[0]
        bands = [scene.bands[position] for position in positions]
        return TimeSteps(mode=self.time_mode, steps=list(series.labels), bands=bands)

    @property
    def dtype(self) -> str:
        return "float32" if len(self.added) > 1 else np.result_type(*{scene.dtype for scene in self.scenes}).name

    @property
    def chip_bands(self) -> list[str]:
        return [*self.bands, *self.added]

    @property
    def values(self) -> int:
        return sum(scene.grid.height * scene.grid.width * len(positions) for scene, positions in self.acquisitions)

    @property
    def read_seconds(self) -> float:
        """Roughly how long one process takes to read all pixels and cut them into chips."""
        return self.values / _VALUES_READ_PER_SECOND + len(self.acquisitions) / _FILES_OPENED_PER_SECOND


@dataclass(frozen=True)
class ChipPlan:
    images: OpenedImages
    chip: int
    counts: np.ndarray
    """Labelled pixels or images (splits, nodes)."""
    readers: Sequence[ChipReader]
    context: Any = None
    """What all cutters share."""
    block: int | None = None
    warnings: list[str] = field(default_factory=list)
    exact: bool = True
    """False if the counts are of labels alone, whether or not the images have data there."""
    conflicts: int = 0
    """The pixels or images on which the label sources contradict each other."""
    left_out: list[dict[str, Any]] = field(default_factory=list)
    """The polygons that are not used: `file`, `feature` and `reason`."""
    scores: tuple[str, str] | None = None
    """The URI and checksum of the model whose scores are bands."""


def must_read(scene: Scene, pixels: str) -> bool:
    """Whether a survey reads this scene's pixels: `all`, only where there may be `gaps`, or `none`."""
    return pixels == "all" or (pixels == "gaps" and scene.may_have_gaps)
