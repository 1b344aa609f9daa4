"""Maps of whole scenes. A worker writes the scenes that are its alone, and the driver those that several share."""

import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from landtree.errors import Failure, listing
from landtree.imagery.grid import Window
from landtree.mapping.blocks import Block, block_counts, plan_blocks, workers_worth
from landtree.mapping.pieces import BlockMapper, Piece
from landtree.mapping.publishing import Drafts, Edition, Order
from landtree.mapping.scratch import clear_scratch
from landtree.models.saved import Model
from landtree.runtime import progress
from landtree.runtime.files import write_bytes
from landtree.runtime.locations import Location
from landtree.runtime.parallel import Pool, stream_tasks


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
    edition = Edition(model, model_uri, window, overlap)
    warnings = {order.folder: None if fresh else edition.published(order) for order in orders}
    if pending := [order for order in orders if warnings[order.folder] is None]:
        scenes = [order.scene for order in pending]
        pool = new_pool(most := workers_worth(scenes, model), most)
        shares: list[_Share] = []
        for order, count in zip(pending, block_counts(scenes, model, pool.size), strict=True):
            blocks = plan_blocks(order.scene, model, window, overlap, count)
            shares += [_Share(order, blocks, True)] if count == 1 else [_Share(order, [own], False) for own in blocks]
        warnings |= _map(model, edition, shares, replace(pool, size=min(pool.size, len(shares))))
    files = [file for order in orders for file in edition.files(order)]
    return files, [warning for own in warnings.values() for warning in own or ()]


class _Share(NamedTuple):
    order: Order
    blocks: Sequence[Block]
    whole: bool


class _Written(NamedTuple):
    """A piece that its worker wrote. The scene's last one has its warnings."""

    place: Window
    warnings: list[str] | None


@dataclass(frozen=True)
class _Witness:
    """A file that tells a worker whether the output folder on its node is the driver's."""

    file: Path
    token: bytes

    def is_here(self) -> bool:
        try:
            return self.file.read_bytes() == self.token and os.access(self.file.parent, os.W_OK)
        except OSError:
            return False


@contextmanager
def _witness_in(folder: Location) -> Iterator[_Witness | None]:
    if not isinstance(folder, Path):
        yield None
        return
    witness = _Witness(folder / ".landtree-predicting", uuid.uuid4().hex.encode())
    write_bytes(witness.file, witness.token, durable=False)
    try:
        yield witness
    finally:
        witness.file.unlink(missing_ok=True)


@dataclass
class _ShareMapper:
    mapper: BlockMapper
    edition: Edition
    witness: _Witness | None

    def __call__(self, share: _Share) -> Iterator[Piece | _Written]:
        pieces = (piece for block in share.blocks for piece in self.mapper(block))
        if not share.whole or (self.witness and not self.witness.is_here()):
            yield from pieces
            return
        with closing(Drafts(self.edition, self.mapper.threads)) as drafts:
            for piece in pieces:
                yield _Written(piece.place, drafts.add(share.order, piece))


def _map(model: Model, edition: Edition, shares: Sequence[_Share], pool: Pool) -> dict[Location, list[str]]:
    """Each scene's warnings, by its folder."""
    scenes = {share.order.folder: share.order.scene for share in shares}
    done, pixels = 0, sum(scene.grid.height * scene.grid.width for scene in scenes.values())
    published: dict[Location, list[str]] = {}
    progress.show("Mapping", 0, 100)
    try:
        with _witness_in(shares[0].order.folder.parent) as witness, closing(Drafts(edition)) as drafts:
            mapper = _ShareMapper(BlockMapper(model, pool.threads, pool.gpus > 0), edition, witness)
            with closing(stream_tasks(mapper, shares, pool)) as results:
                for number, piece in results:
                    order = shares[number].order
                    done = min(pixels, done + piece.place.height * piece.place.width)
                    progress.show("Mapping", 100 * done // pixels, 100, order.scene.name)
                    if order.folder not in published:
                        warnings = piece.warnings if isinstance(piece, _Written) else drafts.add(order, piece)
                        if warnings is not None:
                            published[order.folder] = warnings
    finally:
        for folder in scenes.keys() - published.keys():
            clear_scratch(folder)
    if unfinished := [scene.name for folder, scene in scenes.items() if folder not in published]:
        raise Failure(f"The workers did not deliver all of {listing(unfinished)}. Run the same command again.")
    return published
