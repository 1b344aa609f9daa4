"""Resizing whole images to the chip size, the same way in training and in prediction."""

import numpy as np
from PIL import Image


def resize(values: np.ndarray, valid: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Resizes values (bands, H, W) and their mask (H, W) to `side` × `side`. Pixels without data add nothing."""
    if valid.shape == (side, side):
        return values, valid
    coverage = _resize_band(valid, side)
    sums = np.stack([_resize_band(np.where(valid, band, 0), side) for band in values])
    resized = sums / np.maximum(coverage, 1e-6)
    if values.dtype.kind != "f":
        resized = resized.round()
    return resized.astype(values.dtype), coverage >= 0.5


def _resize_band(band: np.ndarray, side: int) -> np.ndarray:
    image = Image.fromarray(band.astype(np.float32))
    return np.asarray(image.resize((side, side), Image.Resampling.BILINEAR))
