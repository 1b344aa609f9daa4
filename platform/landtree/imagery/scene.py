"""An image of any source, as the rest of landtree sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from landtree.bands import are_placeholders, find_bands
from landtree.errors import UserError, listing
from landtree.imagery.grid import Grid, Window


@dataclass(frozen=True)
class Scene:
    """Metadata alone, so it is cheap to send to a worker. Each read opens the files anew."""

    path: Path
    grid: Grid
    bands: tuple[str, ...]
    named: bool
    """Whether the source states the band names. If not, they are placeholders or a guess."""
    dtype: str
    scale: tuple[float, ...]
    offset: tuple[float, ...]
    nodata: float | None
    may_have_gaps: bool
    block: tuple[int, int]
    """The rows and columns that the source decodes at once."""

    def read_stored(self, positions: Sequence[int], window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The stored values (bands, rows, columns), and whether each holds data."""
        raise NotImplementedError

    def read(self, bands: Sequence[str | int] | None = None, window: Sequence[int] | None = None) -> np.ndarray:
        """float32 (bands, rows, columns) in physical units, with NaN for no data.

        `bands` are names, or numbers from 1. `window` is (top, left, height, width).
        """
        area = self.grid.whole if window is None else Window(*window)
        if area.clipped(self.grid.height, self.grid.width) != area:
            raise UserError(f"The window {tuple(area)} reaches outside {self.path}.")
        positions = self.positions([bands] if isinstance(bands, str) else bands)
        stored, valid = self.read_stored(positions, area)
        scale, offset = self.units(positions)[..., None, None]
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(np.float32) * scale + offset
        values[~valid] = np.nan
        return values

    def units(self, positions: Sequence[int]) -> np.ndarray:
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
            has = f"Its bands are {listing(self.bands, 16)}."
            if are_placeholders(self.bands):
                has = f"It has {len(self.bands)} bands without names."
            cure = "" if self.named else " Name them with data.band_names, or with --band-names in predict."
            raise UserError(f"{self.path} has no band {listing(missing)}. {has}{cure}")
        return [position for position in found if position is not None]
