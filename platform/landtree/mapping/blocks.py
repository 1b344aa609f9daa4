"""A scene as blocks that workers map on their own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from landtree.evaluation.scoring import on_worker
from landtree.imagery.grid import Window
from landtree.imagery.scene import Scene
from landtree.mapping.inputs import sample_pixels
from landtree.models.deciding import Prediction
from landtree.models.saved import Model
from landtree.models.windows import Seam, starts_over, window_starts

_STRIP_BYTES = 256 * 2**20
# A block's answers wait in the object store until those of the blocks before it are written.
_ANSWER_BYTES = 192 * 2**20
_WIDEST_BLOCK, _TALLEST_BLOCK = 2880, 3840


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


def _strip_pixels(model: Model) -> int:
    return _STRIP_BYTES // (4 * (sum(model.taxonomy.sizes) + 3 * len(model.bands)))


def plan_blocks(scene: Scene, model: Model, window: int, overlap: float, side: int | None = None) -> list[Block]:
    """Blocks are large, since the windows on their borders are computed twice."""
    answers = len(model.taxonomy.leaves) if model.description.multilabel else model.taxonomy.depth
    pixels = _ANSWER_BYTES // (6 * answers)
    wide = side or max(1, min(_WIDEST_BLOCK, _strip_pixels(model) // window, int(pixels**0.5)))
    tall = side or min(_TALLEST_BLOCK, pixels // wide)
    lattices = (
        (
            length,
            list(range(0, length, window)) if model.description.patches else window_starts(length, window, overlap),
        )
        for length in (scene.grid.height, scene.grid.width)
    )
    rows, columns = (_spans(*lattice, window, most) for lattice, most in zip(lattices, (tall, wide), strict=True))
    return [
        Block(scene, Window(top, left, height, width), window, tops, lefts)
        for (top, height, tops), (left, width, lefts) in product(rows, columns)
    ]


def _spans(length: int, starts: list[int], window: int, side: int) -> list[tuple[int, int, list[int]]]:
    """Along one axis: each block's start and length, and the starts of the windows that touch it."""
    step = starts[1] if len(starts) > 2 else window
    steps = -(-length // step)
    blocks = -(-steps // max(1, side // step))
    side = -(-steps // blocks) * step  # Even, and with borders on the lattice, which cut the fewest windows.
    return [
        (first, min(side, length - first), starts_over(first, side, starts, window)) for first in range(0, length, side)
    ]


@dataclass
class BlockMapper:
    model: Model
    threads: int = 1
    gpu: bool = False

    def __call__(self, block: Block) -> Iterator[tuple[Window, Prediction, np.ndarray]]:
        """The block in strips of whole windows: each one's place, its prediction and a sample of its values."""
        model, grid = on_worker(self.model, self.threads, self.gpu), block.scene.grid
        seen = Window.spanning(block.tops, block.lefts, block.window).clipped(grid.height, grid.width)
        area, lefts, seam = block.area, [start - seen.left for start in block.lefts], Seam()
        step = block.tops[1] - block.tops[0] if len(block.tops) > 1 else block.window
        count = max(1, 1 + (_strip_pixels(model) // seen.width - block.window) // step)
        groups = [block.tops[first : first + count] for first in range(0, len(block.tops), count)]
        spans = [(tops[0], min(tops[-1] + block.window, grid.height)) for tops in groups]
        for number, values in enumerate(_strips(block.scene, model.bands, seen, spans)):
            top = groups[number][0]
            seam.finished = groups[number + 1][0] - top if number + 1 < len(groups) else None
            found = model.predict_area(values, block.window, ([own - top for own in groups[number]], lefts), seam)
            first, end = max(area.top, top), min(area.top + area.height, top + found.classes.shape[1])
            if first < end:
                place, sample = Window(first, area.left, end - first, area.width), sample_pixels(values)
                yield (
                    place,
                    found[first - top : end - top, area.within(seen)[1]],
                    sample[:, :: min(len(groups), 16)].copy(),
                )


def _strips(scene: Scene, bands: Sequence[str], seen: Window, spans: Sequence[tuple[int, int]]) -> Iterator[np.ndarray]:
    """The values of each span of rows. Reads end where the file's blocks do, so that few are decoded twice."""
    held, first, end = np.empty((len(bands), 0, seen.width), np.float32), seen.top, seen.top + seen.height
    ahead = scene.block[0] if 4 * scene.block[0] * seen.width * len(bands) <= _STRIP_BYTES else 1
    for top, bottom in spans:
        if bottom > (reached := first + held.shape[1]):
            window = Window(reached, seen.left, min(-(-bottom // ahead) * ahead, end) - reached, seen.width)
            held, first = np.concatenate([held[:, top - first :], scene.read(bands, window)], 1), top
        yield held[:, top - first : bottom - first]
