"""Maps of whole scenes. Workers predict blocks, and the driver writes their pieces as they arrive."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from landtree.errors import Failure, require_format
from landtree.imagery.grid import Window
from landtree.imagery.scene import Scene
from landtree.mapping.blocks import block_counts, plan_blocks, workers_worth
from landtree.mapping.cog import writing_maps
from landtree.mapping.inputs import scale_warning
from landtree.mapping.layers import Layer, layers_of
from landtree.mapping.pieces import BlockMapper, Piece
from landtree.models.saved import Model
from landtree.runtime import progress
from landtree.runtime.files import digest, read_json, write_json
from landtree.runtime.locations import Location, size_of
from landtree.runtime.parallel import Pool, stream_tasks

FORMAT = 1
_RECEIPT = ".landtree.json"


@dataclass(frozen=True)
class Order:
    scene: Scene
    folder: Location
    version: Any
    """What tells that the scene's files or the way of reading them changed."""


def map_scenes(
    model: Model,
    model_uri: str,
    orders: Sequence[Order],
    window: int,
    overlap: float,
    fresh: bool,
    new_pool: Callable[[int, int | None], Pool] = Pool.for_tasks,
) -> tuple[list[Location], list[str]]:
    """Returns the maps' files and warnings. Scenes that were mapped in the same way before are skipped."""
    layers, recipe = layers_of(model), [model.checksum(), asdict(model.asked), window, overlap]
    names = [layer.file for layer in layers]
    keys = {order.folder: digest([recipe, order.version]) for order in orders}
    warnings: dict[Location, list[str]] = {}
    for folder, key in keys.items():
        if receipt := None if fresh else read_json(folder / _RECEIPT):
            require_format(receipt.get("format"), FORMAT, str(folder / _RECEIPT))
            if receipt["key"] == key and receipt["sizes"] == _sizes(folder, names):
                warnings[folder] = receipt["warnings"]
    if pending := [order for order in orders if order.folder not in warnings]:
        pieces = _pieces(model, pending, window, overlap, new_pool)
        with closing(pieces), closing(_written(pieces, layers, model_uri)) as written:
            for order, samples in written:
                warning, folder = scale_warning(order.scene.name, samples, model.description.inputs), order.folder
                warnings[folder] = own = [warning] if warning else []
                receipt = {"format": FORMAT, "key": keys[folder], "sizes": _sizes(folder, names), "warnings": own}
                write_json(folder / _RECEIPT, receipt)
    return [folder / name for folder in keys for name in names], [own for folder in keys for own in warnings[folder]]


def _pieces(
    model: Model, orders: Sequence[Order], window: int, overlap: float, new_pool: Callable[[int, int | None], Pool]
) -> Generator[tuple[Order, Piece], None, None]:
    scenes = [order.scene for order in orders]
    pool = new_pool(most := workers_worth(scenes, model), most)
    owned = [
        (order, block)
        for order, count in zip(orders, block_counts(scenes, model, pool.size), strict=True)
        for block in plan_blocks(order.scene, model, window, overlap, count)
    ]
    done, pixels = 0, sum(scene.grid.height * scene.grid.width for scene in scenes)
    progress.show("Mapping", 0, 100)
    mapper, pool = BlockMapper(model, pool.threads, pool.gpus > 0), replace(pool, size=min(pool.size, len(owned)))
    arrived: set[tuple[int, Window]] = set()
    with closing(stream_tasks(mapper, [block for _, block in owned], pool)) as results:
        for number, piece in results:
            if (number, piece.place) in arrived:  # A block whose worker died starts again.
                continue
            arrived.add((number, piece.place))
            order, done = owned[number][0], done + piece.place.height * piece.place.width
            progress.show("Mapping", 100 * done // pixels, 100, order.scene.name)
            yield order, piece
    if done != pixels:
        raise Failure(f"The workers delivered {done:,} of {pixels:,} pixels. Run the same command again.")


@dataclass
class _Draft:
    files: ExitStack
    write: Callable[[Window, Sequence[np.ndarray]], None]
    missing: int
    samples: list[np.ndarray] = field(default_factory=list)


def _written(
    pieces: Iterable[tuple[Order, Piece]], layers: Sequence[Layer], model_uri: str
) -> Generator[tuple[Order, list[np.ndarray]], None, None]:
    """Each scene once its maps are published, with the samples of its values."""
    drafts: dict[Location, _Draft] = {}
    with ExitStack() as unfinished:
        for order, piece in pieces:
            folder, grid = order.folder, order.scene.grid
            if folder not in drafts:
                files = unfinished.enter_context(ExitStack())
                write = files.enter_context(writing_maps(folder, grid, layers, model_uri))
                drafts[folder] = _Draft(files, write, grid.height * grid.width)
            draft = drafts[folder]
            draft.write(piece.place, piece.layers)
            draft.samples.append(piece.sample)
            draft.missing -= piece.place.height * piece.place.width
            if not draft.missing:
                (folder / _RECEIPT).unlink(missing_ok=True)
                drafts.pop(folder).files.close()
                yield order, draft.samples


def _sizes(folder: Location, names: Sequence[str]) -> list[int | None]:
    return [size_of(folder / name) if (folder / name).is_file() else None for name in names]
