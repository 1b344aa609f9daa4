"""Each band's mean and standard deviation, gathered chip by chip."""

from dataclasses import dataclass

import numpy as np

from landtree.chips.base import Chip

_SAMPLED_ROWS = 32
# A band whose standard deviation is below this share of its mean is constant, but for rounding.
_CONSTANT_BAND_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Moments:
    """Statistics of some pixels, for each band. Adding two gives those of all their pixels."""

    count: int
    mean: np.ndarray
    squares: np.ndarray
    """The sum of squared distances from the mean, which keeps its precision where the mean is large."""

    @classmethod
    def empty(cls, bands: int) -> "Moments":
        return cls(0, np.zeros(bands), np.zeros(bands))

    @classmethod
    def from_chip(cls, chip: Chip) -> "Moments":
        """Measures the physical values of the pixels that have data. In a large, full chip, some rows stand for all."""
        count = np.count_nonzero(chip.valid)
        if count == chip.valid.size:
            row_step = max(1, len(chip.valid) // _SAMPLED_ROWS)
            pixels = chip.image[:, ::row_step]
        else:
            pixels = chip.image[:, chip.valid]
        bands = len(pixels)
        if not pixels.size:
            return cls.empty(bands)
        dtype = np.float32 if pixels.itemsize <= 2 else np.float64
        values: np.ndarray = pixels.astype(dtype, order="C").reshape(bands, -1)
        mean = values.mean(1)
        values -= mean[:, None]
        scale, offset = chip.scale_offset.astype(np.float64)
        squares = np.vecdot(values, values) * scale**2 * count / values.shape[1]
        return cls(int(count), mean * scale + offset, squares)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        other_share = other.count / max(count, 1)
        delta = other.mean - self.mean
        mean = self.mean + delta * other_share
        squares = self.squares + other.squares + delta**2 * self.count * other_share
        return Moments(count, mean, squares)

    @property
    def std(self) -> np.ndarray:
        """The standard deviation. It is 1 for a constant band, so that it can be divided by."""
        std = np.sqrt(self.squares / max(self.count, 1))
        return np.where(std > _CONSTANT_BAND_TOLERANCE * np.abs(self.mean), std, 1.0)
