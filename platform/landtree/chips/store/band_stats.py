"""Each band's mean and spread, gathered in parts."""

from dataclasses import dataclass

import numpy as np

from landtree.chips.base import Chip

_ROWS = 32


@dataclass(frozen=True)
class Moments:
    count: int
    mean: np.ndarray
    squares: np.ndarray
    """Summed squared distances from the mean, which keeps its precision where the mean is large."""

    @classmethod
    def empty(cls, bands: int) -> "Moments":
        return cls(0, np.zeros(bands), np.zeros(bands))

    @classmethod
    def of(cls, chip: Chip) -> "Moments":
        """Of the physical values of the pixels that have data. Some rows of a large, full chip stand for all."""
        count, step = np.count_nonzero(chip.valid), max(1, len(chip.valid) // _ROWS)
        pixels = chip.image[:, ::step] if count == chip.valid.size else chip.image[:, chip.valid]
        if not pixels.size:
            return cls.empty(len(pixels))
        kind = np.float32 if pixels.itemsize <= 2 else np.float64
        values: np.ndarray = pixels.astype(kind, order="C").reshape(len(pixels), -1)
        mean = values.mean(1)
        values -= mean[:, None]
        scale, offset = chip.scale_offset.astype(np.float64)
        return cls(int(count), mean * scale + offset, np.vecdot(values, values) * scale**2 * count / values.shape[1])

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share, gap = other.count / max(count, 1), other.mean - self.mean
        return Moments(count, self.mean + gap * share, self.squares + other.squares + gap**2 * self.count * share)

    @property
    def std(self) -> np.ndarray:
        """1 for a constant band, so that it can be divided by."""
        std = np.sqrt(self.squares / max(self.count, 1))
        return np.where(std > 1e-7 * np.abs(self.mean), std, 1.0)
