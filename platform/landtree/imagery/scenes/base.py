"""An image of any source, as the rest of landtree sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from landtree.bands import are_placeholder_names, find_bands
from landtree.errors import UserError, format_list
from landtree.imagery.geo.grid import PixelGrid, Window
from landtree.imagery.scenes.cloud_mask import CloudMask
from landtree.storage.paths import Location


@dataclass(frozen=True, kw_only=True)
class Scene:
    """Metadata alone, so it is cheap to send to a worker. Each read opens the files anew."""

    path: Location
    name: str
    grid: PixelGrid
    bands: tuple[str, ...]
    named: bool
    """Whether the source states the band names. If not, they are placeholders or a guess."""
    default_bands: tuple[str, ...] | None = None
    """The bands that a job takes unless it lists its own; None for all."""
    sensor: str | None = None
    dtype: str
    scale: tuple[float, ...]
    offset: tuple[float, ...]
    nodata: float | None
    block: tuple[int, int]
    """The rows and columns that the source decodes at once."""
    gaps: bool
    """Whether the source itself can lack data."""
    clouds: CloudMask | None = None
    day: date | None = None
    pass_of_day: int = 0
    """In a file with a band per acquisition, how many earlier ones have the same day."""
    notes: tuple[str, ...] = ()
    """Decisions that were taken in reading it."""
    warnings: tuple[str, ...] = ()
    """Decisions that may be wrong."""

    @property
    def may_have_gaps(self) -> bool:
        return self.gaps or self.clouds is not None

    def read_source(self, positions: Sequence[int], window: Window) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def read_stored(self, positions: Sequence[int], window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The stored values (bands, rows, columns), and whether each holds data and is free of cloud."""
        values, valid = self.read_source(positions, window)
        if self.clouds is not None:
            valid &= ~self.clouds.hidden(self.grid, window)
        return values, valid

    def read(self, bands: Sequence[str | int] | None = None, window: Sequence[int] | None = None) -> np.ndarray:
        """float32 (bands, rows, columns) in physical units, with NaN for no data and for cloud.

        `bands` are names, or numbers from 1. `window` is (top, left, height, width).
        """
        area = self.grid.whole if window is None else Window(*window)
        if area.clipped(self.grid.height, self.grid.width) != area:
            raise UserError(f"The window {tuple(area)} reaches outside {self.path}.")
        return self.read_physical(self.positions([bands] if isinstance(bands, str) else bands), area)

    def read_physical(self, positions: Sequence[int], window: Window) -> np.ndarray:
        stored, valid = self.read_stored(positions, window)
        scale, offset = self.scale_offset(positions)[..., None, None]
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(np.float32)
            values *= scale
            values += offset
        if not valid.all():
            values[~valid] = np.nan
        return values

    def scale_offset(self, positions: Sequence[int]) -> np.ndarray:
        """(2, bands): the scales and offsets that make stored values physical."""
        return np.array([self.scale, self.offset], dtype=np.float32)[:, list(positions)]

    def positions(self, bands: Sequence[str | int] | None) -> list[int]:
        """Where these bands are in the scene, from 0."""
        if bands is None:
            return list(range(len(self.bands)))
        found = [
            position if isinstance(band, str) else band - 1 if 1 <= band <= len(self.bands) else None
            for band, position in zip(bands, find_bands(list(map(str, bands)), self.bands), strict=True)
        ]
        missing = [band for band, position in zip(bands, found, strict=True) if position is None]
        if missing:
            has = f"Its bands are {format_list(self.bands, 16)}."
            if are_placeholder_names(self.bands):
                has = f"It has {len(self.bands)} bands without names."
            cure = "" if self.named else " Name them with data.band_names, or with --band-names in predict."
            raise UserError(f"{self.path} has no band {format_list(missing)}. {has}{cure}")
        return [position for position in found if position is not None]
