"""A scene as blocks that workers map on their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from landtree.evaluation.scoring import on_worker
from landtree.imagery.grid import Window
from landtree.imagery.scene import Scene
from landtree.mapping.inputs import sample_pixels
from landtree.models.deciding import Prediction
from landtree.models.saved import Model
from landtree.models.windows import starts_over, window_starts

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
    lattices = (
        (
            length,
            list(range(0, length, window)) if model.description.patches else window_starts(length, window, overlap),
        )
        for length in (scene.grid.height, scene.grid.width)
    )
    rows, columns = (_spans(length, starts, window, side) for length, starts in lattices)
    return [
        Block(scene, Window(top, left, height, width), window, tops, lefts)
        for (top, height, tops), (left, width, lefts) in product(rows, columns)
    ]


def _spans(length: int, starts: list[int], window: int, side: int) -> list[tuple[int, int, list[int]]]:
    """Along one axis: each block's start and length, and the starts of the windows that touch it."""
    step = starts[1] if len(starts) > 2 else window
    side = max(1, side // step) * step  # Borders on the lattice cut the fewest windows.
    return [
        (first, min(side, length - first), starts_over(first, side, starts, window)) for first in range(0, length, side)
    ]


@dataclass
class BlockMapper:
    model: Model
    threads: int = 1
    gpu: bool = False

    def __call__(self, block: Block) -> tuple[Prediction, np.ndarray]:
        """The block's prediction, and a sample of its values."""
        model, grid = on_worker(self.model, self.threads, self.gpu), block.scene.grid
        seen = Window.spanning(block.tops, block.lefts, block.window).clipped(grid.height, grid.width)
        values = block.scene.read(model.bands, seen)
        starts = [start - seen.top for start in block.tops], [start - seen.left for start in block.lefts]
        return model.predict_area(values, block.window, starts)[block.area.within(seen)], sample_pixels(values)
