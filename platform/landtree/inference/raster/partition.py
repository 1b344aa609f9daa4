"""Scenes as blocks that workers map on their own."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

from landtree.imagery.geo.grid import Window
from landtree.imagery.scenes.base import Scene
from landtree.models.model import Model
from landtree.models.postprocess.sliding_window import overlapping_starts, window_starts

# Work is counted in the bytes that it goes through. With 10 bands and 31 classes, these are 2 and 280 million pixels.
_WORTH_A_WORKER, _MOST_OF_A_BLOCK = 2**29, 2**36
_UNEVEN = 1.1
_SEAM_BYTES = 2**27


@dataclass(frozen=True)
class Block:
    """Windows lie on one lattice over the whole scene, and a block takes every one that touches it.

    So the map does not depend on where the blocks' borders fall, beyond the rounding of its sums.
    """

    scene: Scene
    area: Window
    window: int
    tops: Sequence[int]
    lefts: Sequence[int]


def pixel_bytes(model: Model) -> int:
    """Of a pixel's scores, and of its values as they are read and normalised."""
    return 4 * (sum(model.taxonomy.sizes) + 3 * len(model.bands))


def _work(scene: Scene, model: Model) -> int:
    return scene.grid.height * scene.grid.width * pixel_bytes(model)


def workers_worth(scenes: Sequence[Scene], model: Model) -> int:
    """A worker takes seconds to start, which too small a share would not repay."""
    return max(1, sum(_work(scene, model) for scene in scenes) // _WORTH_A_WORKER, len(scenes) // 4)


def block_counts(scenes: Sequence[Scene], model: Model, workers: int) -> list[int]:
    """As few for each scene as give the workers even shares, since the windows on borders are computed twice.

    Scenes stay whole while they fit in a worker's share, so that only the last few are divided.
    """
    works, loads = [_work(scene, model) for scene in scenes], [0.0] * workers
    each, whole = sum(works) / workers, 0
    while whole < len(works) and works[whole] <= min(_MOST_OF_A_BLOCK, _UNEVEN * each - loads[0]):
        heapq.heapreplace(loads, loads[0] + works[whole])
        whole += 1
    rest, counts, left = works[whole:], list[int](), sum(works[whole:]) / workers
    fewest = math.ceil(left / _MOST_OF_A_BLOCK)
    for turns in range(fewest, fewest + 4):
        counts, later = [max(1, round(work * turns / left)) for work in rest], loads.copy()
        for work, count in zip(rest, counts, strict=True):
            for _ in range(count):
                heapq.heapreplace(later, later[0] + work / count)
        if max(later) <= _UNEVEN * each:
            break
    return [1] * whole + counts


def plan_blocks(scene: Scene, model: Model, window: int, overlap: float, count: int = 1) -> list[Block]:
    """About `count` blocks. They are wide rather than tall, so that a swath's empty side falls evenly on them."""
    height, width = scene.grid.height, scene.grid.width
    tops, lefts = (
        list(range(0, length, window)) if model.description.patches else window_starts(length, window, overlap)
        for length in (height, width)
    )

    def windows_of_a_block(across: int) -> float:
        return (max(1, len(tops) / (count // across)) + 1) * (max(1, len(lefts) / across) + 1)

    across = min(range(1, count + 1), key=windows_of_a_block)
    # A worker keeps the scores of a seam as tall as its block.
    tallest = max(4 * window, _SEAM_BYTES // max(1, round(4 * sum(model.taxonomy.sizes) * window * overlap)))
    rows = _spans(height, tops, window, max(count // across, math.ceil(height / tallest)))
    return [
        Block(scene, Window(top, left, tall, wide), window, own_tops, own_lefts)
        for (top, tall, own_tops), (left, wide, own_lefts) in product(rows, _spans(width, lefts, window, across))
    ]


def _spans(length: int, starts: list[int], window: int, parts: int) -> list[tuple[int, int, list[int]]]:
    """Along one axis: each block's start and length, and the starts of the windows that touch it.

    The blocks get equally many windows. Their borders lie on the lattice, where they cut the fewest.
    """
    shared = sum(start < window for start in starts) - 1
    firsts = {shared + round(part * (len(starts) - shared) / parts) for part in range(1, parts)}
    borders = sorted({0, length, *(starts[first] for first in firsts if first < len(starts))})
    return [
        (first, end - first, overlapping_starts(first, end - first, starts, window)) for first, end in pairwise(borders)
    ]
