"""A scene as blocks that workers map on their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from landtree.evaluation.scoring import on_worker
from landtree.imagery.grid import Window
from landtree.imagery.scene import Scene
from landtree.mapping.inputs import sample_pixels
from landtree.models.saved import Model, Prediction
from landtree.models.windows import window_starts

_BLOCK_BYTES = 256 * 2**20
_LARGEST_BLOCK = 2048


@dataclass(frozen=True)
class Block:
    """Windows lie on one lattice over the whole scene, and a block takes every one that touches it.

    So the map does not depend on where the blocks' borders fall.
    """

    scene: Scene
    area: Window
    window: int
    tops: Sequence[int]
    lefts: Sequence[int]


def plan_blocks(scene: Scene, model: Model, window: int, overlap: float, side: int | None = None) -> list[Block]:
    per_pixel = 4 * (sum(model.taxonomy.sizes) + 3 * len(model.bands))
    side = side or min(_LARGEST_BLOCK, int((_BLOCK_BYTES / per_pixel) ** 0.5))
    rows, columns = (_spans(length, window, overlap, side) for length in (scene.grid.height, scene.grid.width))
    return [
        Block(scene, Window(top, left, height, width), window, tops, lefts)
        for (top, height, tops), (left, width, lefts) in product(rows, columns)
    ]


def _spans(length: int, window: int, overlap: float, side: int) -> list[tuple[int, int, list[int]]]:
    """Along one axis: each block's start and length, and the starts of the windows that touch it."""
    starts = window_starts(length, window, overlap)
    step = starts[1] if len(starts) > 2 else window
    side = max(1, side // step) * step  # Borders on the lattice cut the fewest windows.
    return [
        (first, min(side, length - first), [start for start in starts if first - window < start < first + side])
        for first in range(0, length, side)
    ]


@dataclass
class BlockMapper:
    model: Model
    threads: int = 1
    gpu: bool = False

    def __call__(self, block: Block) -> tuple[Prediction, np.ndarray]:
        """The block's prediction, and a sample of its values."""
        model, grid = on_worker(self.model, self.threads, self.gpu), block.scene.grid
        top, left = block.tops[0], block.lefts[0]
        seen = Window(top, left, block.tops[-1] + block.window - top, block.lefts[-1] + block.window - left)
        seen = seen.clipped(grid.height, grid.width)
        values = block.scene.read(model.bands, seen)
        starts = [start - top for start in block.tops], [start - left for start in block.lefts]
        prediction = model.predict_area(values, block.window, starts)
        own = (slice(None), *block.area.within(seen))
        return Prediction(prediction.classes[own], prediction.confidence[own]), sample_pixels(values)
