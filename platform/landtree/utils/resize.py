"""Scene images to chip size, the same way in training and in prediction."""

import numpy as np
from PIL import Image


def resize(values: np.ndarray, valid: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Values (bands, H, W) and their mask (H, W) at `side` × `side`. Pixels without data add nothing."""
    if valid.shape == (side, side):
        return values, valid

    def plane(array: np.ndarray) -> np.ndarray:
        return np.asarray(Image.fromarray(array.astype(np.float32)).resize((side, side), Image.Resampling.BILINEAR))

    coverage = plane(valid)
    resized = np.stack([plane(np.where(valid, band, 0)) for band in values]) / np.maximum(coverage, 1e-6)
    return (resized if values.dtype.kind == "f" else resized.round()).astype(values.dtype), coverage >= 0.5
