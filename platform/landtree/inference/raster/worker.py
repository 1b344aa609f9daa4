"""Predicting one block: stripe by stripe, and down each stripe in tiles, so that the worker holds little."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from landtree.evaluation.worker import to_worker_device
from landtree.imagery.geo.grid import Window
from landtree.imagery.scenes.base import Scene
from landtree.inference.inputs import sample_pixels
from landtree.inference.raster.outputs import output_rasters
from landtree.inference.raster.partition import Block, bytes_per_pixel
from landtree.inference.raster.writer import Tile
from landtree.models.model import Model
from landtree.models.postprocess.sliding_window import Seams, SeamSums

_TILE_BYTES = 96 * 2**20
_MAX_STRIPE_WIDTH = 3072


class _WindowGroup(NamedTuple):
    """Neighbouring windows along one axis, which cover the pixels from `start` to `end`."""

    start: int
    end: int
    offsets: list[int]
    """Where each window begins, counted from `start`."""
    finished_pixels: int | None
    """How many of its pixels no later window touches. None for all."""


@dataclass
class BlockPredictor:
    model: Model
    threads: int = 1
    gpu: bool = False

    def __call__(self, block: Block) -> Iterator[Tile]:
        model = to_worker_device(self.model, self.threads, self.gpu)
        rasters = output_rasters(model)
        stripes, rows = _plan_tiles(block, model)
        sample_step = min(len(rows), 16)
        margin = model.network.margin
        read_rows = [_with_margin(row, margin, block.scene.grid.height) for row in rows]

        right_seams = defaultdict[int, SeamSums](dict)
        for stripe in stripes:
            lower_seam: SeamSums = {}
            read_stripe = _with_margin(stripe, margin, block.scene.grid.width)
            all_values = _read_stripe(block.scene, model.bands, read_stripe, read_rows)
            for row, read_row, values in zip(rows, read_rows, all_values, strict=True):
                seams = Seams(row.finished_pixels, stripe.finished_pixels, lower_seam, right_seams[row.start])
                inner = (_within(row, read_row), _within(stripe, read_stripe))
                prediction = model.predict_area(values, block.window, (row.offsets, stripe.offsets), seams, inner)
                predicted_area = Window(row.start, stripe.start, *prediction.classes.shape[1:])
                area = predicted_area.shared_with(block.area)
                if area.height and area.width:
                    cropped = prediction[area.within(predicted_area)]
                    sample = sample_pixels(values)[:, ::sample_step].copy()
                    yield Tile(area, [raster.encode(cropped) for raster in rasters], sample)


def _with_margin(group: _WindowGroup, margin: int, axis_length: int) -> _WindowGroup:
    return group._replace(start=max(0, group.start - margin), end=min(axis_length, group.end + margin))


def _within(group: _WindowGroup, outer: _WindowGroup) -> slice:
    return slice(group.start - outer.start, group.end - outer.start)


def _plan_tiles(block: Block, model: Model) -> tuple[list[_WindowGroup], list[_WindowGroup]]:
    """The block's stripes from left to right, and the rows of tiles that each is cut into."""
    grid = block.scene.grid
    tile_pixels = _TILE_BYTES // bytes_per_pixel(model)
    max_width = min(_MAX_STRIPE_WIDTH, tile_pixels // block.window)
    stripes = _group_windows(block.lefts, block.window, grid.width, max_width)
    max_height = tile_pixels // (stripes[0].end - stripes[0].start)
    return stripes, _group_windows(block.tops, block.window, grid.height, max_height)


def _group_windows(starts: Sequence[int], window: int, axis_length: int, max_length: int) -> list[_WindowGroup]:
    stride = starts[1] - starts[0] if len(starts) > 1 else window
    windows_per_group = max(1, 1 + (max_length - window) // stride)
    parts = np.array_split(np.array(starts), math.ceil(len(starts) / windows_per_group))

    groups = []
    for number, part in enumerate(parts):
        start = int(part[0])
        end = min(int(part[-1]) + window, axis_length)
        is_last = number == len(parts) - 1
        finished_pixels = None if is_last else int(parts[number + 1][0]) - start
        groups.append(_WindowGroup(start, end, (part - start).tolist(), finished_pixels))
    return groups


def _read_stripe(
    scene: Scene, bands: Sequence[str], stripe: _WindowGroup, rows: Sequence[_WindowGroup]
) -> Iterator[np.ndarray]:
    """The values under each row of tiles. Reads end where the file's blocks do, so that few are decoded twice."""
    width = stripe.end - stripe.start
    file_block_fits = 4 * scene.block[0] * width * len(bands) <= _TILE_BYTES
    alignment = scene.block[0] if file_block_fits else 1

    buffer = np.empty((len(bands), 0, width), np.float32)
    buffer_top = rows[0].start
    for row in rows:
        buffer_end = buffer_top + buffer.shape[1]
        if row.end > buffer_end:
            read_end = min(math.ceil(row.end / alignment) * alignment, rows[-1].end)
            window = Window(buffer_end, stripe.start, read_end - buffer_end, width)
            buffer = np.concatenate([buffer[:, row.start - buffer_top :], scene.read(bands, window)], axis=1)
            buffer_top = row.start
        yield buffer[:, row.start - buffer_top : row.end - buffer_top]
