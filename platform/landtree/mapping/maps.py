"""Maps of whole scenes. Workers predict blocks, and the driver writes them as they arrive."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any

from landtree.errors import require_format
from landtree.imagery.scene import Scene
from landtree.mapping.blocks import BlockMapper, plan_blocks
from landtree.mapping.cog import writing_maps
from landtree.mapping.inputs import scale_warning
from landtree.mapping.layers import layers_of
from landtree.models.saved import Model
from landtree.runtime import progress
from landtree.runtime.files import digest, read_json, write_json
from landtree.runtime.locations import Location, size_of
from landtree.runtime.parallel import Pool, stream_tasks

FORMAT = 1
_RECEIPT = ".landtree.json"
_PIXELS_WORTH_A_WORKER = 2**21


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
    warnings, pending = [], []
    for order in orders:
        scene, folder, key = order.scene, order.folder, digest([recipe, order.version])
        receipt = None if fresh else read_json(folder / _RECEIPT)
        if receipt:
            require_format(receipt.get("format"), FORMAT, str(folder / _RECEIPT))
        if receipt and receipt["key"] == key and receipt["sizes"] == _sizes(folder, names):
            warnings += receipt["warnings"]
        else:
            pending.append((scene, folder, key, plan_blocks(scene, model, window, overlap)))
    blocks = [block for *_, of_scene in pending for block in of_scene]
    if blocks:
        large = max(block.area.height * block.area.width for block in blocks) >= _PIXELS_WORTH_A_WORKER
        pool = new_pool(len(blocks), len(blocks) if large else None)
        done, rows = 0, sum(block.area.height for block in blocks)
        progress.show("Mapping", 0, rows)
        with closing(stream_tasks(BlockMapper(model, pool.threads, pool.gpus > 0), blocks, pool)) as results:
            for scene, folder, key, of_scene in pending:
                samples, end = [], done + sum(block.area.height for block in of_scene)
                with writing_maps(folder, scene.grid, layers, model_uri) as write:
                    while done < end:
                        place, prediction, sample = next(results)
                        write(place, prediction)
                        samples.append(sample)
                        done += place.height
                        progress.show("Mapping", done, rows, scene.name)
                    (folder / _RECEIPT).unlink(missing_ok=True)
                warning = scale_warning(scene.name, samples, model.description.inputs)
                own = [warning] if warning else []
                receipt = {"format": FORMAT, "key": key, "sizes": _sizes(folder, names), "warnings": own}
                write_json(folder / _RECEIPT, receipt)
                warnings += own
    return [order.folder / name for order in orders for name in names], warnings


def _sizes(folder: Location, names: Sequence[str]) -> list[int | None]:
    return [size_of(folder / name) if (folder / name).is_file() else None for name in names]
