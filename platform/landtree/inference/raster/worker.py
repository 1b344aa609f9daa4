"""A worker's way through its block: stripe by stripe, and down each in pieces, so that it holds little."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from landtree.evaluation.evaluator import to_worker_device
from landtree.imagery.geo.grid import Window
from landtree.imagery.scenes.base import Scene
from landtree.inference.inputs import sample_pixels
from landtree.inference.raster.outputs import output_rasters
from landtree.inference.raster.partition import Block, pixel_bytes
from landtree.inference.raster.writer import Tile
from landtree.models.model import Model
from landtree.models.postprocess.sliding_window import Seams, SeamSums

_PIECE_BYTES = 96 * 2**20
_WIDEST_STRIPE = 3072


class _Run(NamedTuple):
    """Neighbouring windows along one axis."""

    first: int
    end: int
    starts: list[int]
    """Counted from `first`."""
    finished: int | None
    """How many of its pixels no later window touches. None for all."""


def _runs(starts: Sequence[int], window: int, length: int, longest: int) -> list[_Run]:
    step = starts[1] - starts[0] if len(starts) > 1 else window
    count = math.ceil(len(starts) / max(1, 1 + (longest - window) // step))
    groups = [group.tolist() for group in np.array_split(np.array(starts), count)]
    return [
        _Run(own[0], min(own[-1] + window, length), [start - own[0] for start in own], then and then[0] - own[0])
        for own, then in zip(groups, [*groups[1:], None], strict=True)
    ]


@dataclass
class BlockPredictor:
    model: Model
    threads: int = 1
    gpu: bool = False

    def __call__(self, block: Block) -> Iterator[Tile]:
        model, grid, area = to_worker_device(self.model, self.threads, self.gpu), block.scene.grid, block.area
        layers, pixels = output_rasters(model), _PIECE_BYTES // pixel_bytes(model)
        stripes = _runs(block.lefts, block.window, grid.width, min(_WIDEST_STRIPE, pixels // block.window))
        rows = _runs(block.tops, block.window, grid.height, pixels // (stripes[0].end - stripes[0].first))
        beside = defaultdict[int, SeamSums](dict)
        for stripe in stripes:
            below: SeamSums = {}
            for row, values in zip(rows, _read(block.scene, model.bands, stripe, rows), strict=True):
                seams = Seams(row.finished, stripe.finished, below, beside[row.first])
                found = model.predict_area(values, block.window, (row.starts, stripe.starts), seams)
                whole = Window(row.first, stripe.first, *found.classes.shape[1:])
                place = whole.shared_with(area)
                if place.height and place.width:
                    own, sample = found[place.within(whole)], sample_pixels(values)[:, :: min(len(rows), 16)]
                    yield Tile(place, [layer.values(own) for layer in layers], sample.copy())


def _read(scene: Scene, bands: Sequence[str], stripe: _Run, rows: Sequence[_Run]) -> Iterator[np.ndarray]:
    """The values under each run of rows. Reads end where the file's blocks do, so that few are decoded twice."""
    width = stripe.end - stripe.first
    held, first = np.empty((len(bands), 0, width), np.float32), rows[0].first
    ahead = scene.block[0] if 4 * scene.block[0] * width * len(bands) <= _PIECE_BYTES else 1
    for top, bottom, *_ in rows:
        if bottom > (reached := first + held.shape[1]):
            window = Window(reached, stripe.first, min(-(-bottom // ahead) * ahead, rows[-1].end) - reached, width)
            held, first = np.concatenate([held[:, top - first :], scene.read(bands, window)], 1), top
        yield held[:, top - first : bottom - first]
