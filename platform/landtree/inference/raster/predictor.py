"""Maps of whole scenes. A worker writes the scenes that are its alone, and one scribe those that several share."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import NamedTuple

from landtree.distributed.executor import Executor, ServerHandle, WorkerPool
from landtree.errors import ExecutionError, format_list
from landtree.inference.raster.partition import Block, block_counts, plan_blocks, workers_worth
from landtree.inference.raster.staging import SharedFolderProbe, clear_scratch, probe_folder
from landtree.inference.raster.worker import BlockPredictor
from landtree.inference.raster.writer import MapRequest, OutputSpec, SceneWriter, Tile, TileWritten
from landtree.models.model import Model
from landtree.storage.paths import Location
from landtree.utils import progress


def map_scenes(
    model: Model,
    model_uri: str,
    orders: Sequence[MapRequest],
    window: int,
    overlap: float,
    fresh: bool,
    executor: Executor,
) -> tuple[list[Location], list[str]]:
    """Returns the maps' files and warnings. Scenes that were mapped in the same way before are skipped."""
    edition = OutputSpec(model, model_uri, window, overlap)
    warnings = {order.folder: None if fresh else edition.published(order) for order in orders}
    if pending := [order for order in orders if warnings[order.folder] is None]:
        scenes = [order.scene for order in pending]
        pool = executor.pool(most := workers_worth(scenes, model), most)
        shares: list[_Share] = []
        for order, count in zip(pending, block_counts(scenes, model, pool.size), strict=True):
            clear_scratch(order.folder)  # A killed run's drafts may fill the disk.
            blocks = plan_blocks(order.scene, model, window, overlap, count)
            shares += [_Share(order, blocks, True)] if count == 1 else [_Share(order, [own], False) for own in blocks]
        with probe_folder(list(warnings)) as witness:
            warnings |= _map(model, edition, shares, replace(pool, size=min(pool.size, len(shares))), witness, executor)
    files = [file for order in orders for file in edition.files(order)]
    return files, [warning for own in warnings.values() for warning in own or ()]


class _Share(NamedTuple):
    order: MapRequest
    blocks: Sequence[Block]
    whole: bool


@dataclass
class _ShareMapper:
    mapper: BlockPredictor
    edition: OutputSpec
    witness: SharedFolderProbe | None
    common: ServerHandle[tuple[MapRequest, Tile], TileWritten] | None
    """The scribe on the driver's node."""

    def __call__(self, share: _Share) -> Iterator[TileWritten]:
        pieces = ((share.order, piece) for block in share.blocks for piece in self.mapper(block))
        if self.common and (not share.whole or (self.witness and not self.witness.is_here())):
            yield from self.common.map(pieces)
            return
        with closing(SceneWriter(self.edition, self.witness, self.mapper.threads)) as own:
            yield from map(own, pieces)


def _map(
    model: Model,
    edition: OutputSpec,
    shares: Sequence[_Share],
    pool: WorkerPool,
    witness: SharedFolderProbe | None,
    executor: Executor,
) -> dict[Location, list[str]]:
    """Each scene's warnings, by its folder."""
    scenes = {share.order.folder: share.order.scene for share in shares}
    done, pixels = 0, sum(scene.grid.height * scene.grid.width for scene in scenes.values())
    published: dict[Location, list[str]] = {}
    progress.show("Mapping", 0, 100)
    try:
        with ExitStack() as stack:
            common = None
            if not all(share.whole for share in shares) or (witness and not executor.is_one_machine):
                common = stack.enter_context(closing(executor.serve(SceneWriter(edition, witness))))
            mapper = _ShareMapper(BlockPredictor(model, pool.threads, pool.gpus > 0), edition, witness, common)
            for number, (place, warnings) in stack.enter_context(closing(executor.stream(mapper, shares, pool))):
                order, done = shares[number].order, min(pixels, done + place.height * place.width)
                progress.show("Mapping", 100 * done // pixels, 100, order.scene.name)
                if warnings is not None:
                    published[order.folder] = warnings
    finally:
        for folder in scenes.keys() - published.keys():
            clear_scratch(folder)
    if unfinished := [scene.name for folder, scene in scenes.items() if folder not in published]:
        raise ExecutionError(
            f"The workers did not deliver all of {format_list(unfinished)}. Run the same command again."
        )
    return published
