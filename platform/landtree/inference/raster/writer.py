"""A scene's pieces gathered into its maps, and the receipt that lets a later run skip it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from landtree.errors import UserError, require_format
from landtree.imagery.geo.grid import Window
from landtree.imagery.scenes.base import Scene
from landtree.inference.inputs import scale_warning
from landtree.inference.raster.cog import MapWriter
from landtree.inference.raster.outputs import output_rasters
from landtree.inference.raster.staging import SharedFolderProbe
from landtree.storage.files import digest, read_json, write_json
from landtree.storage.paths import Location, file_size

if TYPE_CHECKING:
    from landtree.models.model import Model

FORMAT = 1
_RECEIPT = ".landtree.json"


@dataclass(frozen=True)
class MapRequest:
    scene: Scene
    folder: Location
    version: Any
    """What tells that the scene's files or the way of reading them changed."""


class Tile(NamedTuple):
    place: Window
    layers: list[np.ndarray]
    """The pixels (bands, H, W) of each of the model's maps."""
    sample: np.ndarray
    """Some of the image's values."""


class TileWritten(NamedTuple):
    place: Window
    warnings: list[str] | None
    """The scene's, once it is published."""


class OutputSpec:
    """The maps of one model under one set of options."""

    def __init__(self, model: "Model", model_uri: str, window: int, overlap: float) -> None:
        self.layers, self.model_uri, self._inputs = output_rasters(model), model_uri, model.description.inputs
        self._recipe = [model.checksum(), asdict(model.asked), window, overlap]

    def files(self, order: MapRequest) -> list[Location]:
        return [order.folder / layer.file for layer in self.layers]

    def published(self, order: MapRequest) -> list[str] | None:
        """The scene's warnings if its maps are there, and otherwise None."""
        if receipt := read_json(order.folder / _RECEIPT):
            require_format(receipt.get("format"), FORMAT, str(order.folder / _RECEIPT))
            if receipt["key"] == self._key(order) and receipt["sizes"] == self._sizes(order):
                return list(receipt["warnings"])
        return None

    def sign(self, order: MapRequest, samples: Sequence[np.ndarray]) -> list[str]:
        """Writes the receipt, and returns the scene's warnings."""
        warnings = list(filter(None, [scale_warning(order.scene.name, samples, self._inputs)]))
        receipt = {"format": FORMAT, "key": self._key(order), "sizes": self._sizes(order), "warnings": warnings}
        write_json(order.folder / _RECEIPT, receipt)
        return warnings

    def _key(self, order: MapRequest) -> str:
        return digest([self._recipe, order.version])

    def _sizes(self, order: MapRequest) -> list[int | None]:
        return [file_size(file) if file.is_file() else None for file in self.files(order)]


@dataclass
class _Draft:
    writer: MapWriter
    missing: int
    samples: dict[Window, np.ndarray] = field(default_factory=dict)


class SceneWriter:
    """Writes pieces into their scenes' maps, and publishes each scene once it is whole."""

    def __init__(self, edition: OutputSpec, witness: SharedFolderProbe | None, threads: int | None = None) -> None:
        self._edition, self._witness, self._threads = edition, witness, threads
        self._open: dict[Location, _Draft] = {}
        self._published: dict[Location, list[str]] = {}

    def __call__(self, delivery: tuple[MapRequest, Tile]) -> TileWritten:
        order, piece = delivery
        if order.folder not in self._published and (warnings := self._add(order, piece)) is not None:
            self._published[order.folder] = warnings
        return TileWritten(piece.place, self._published.get(order.folder))

    def _add(self, order: MapRequest, piece: Tile) -> list[str] | None:
        folder, grid, edition = order.folder, order.scene.grid, self._edition
        if folder not in self._open:
            if self._witness and not self._witness.is_here():
                raise UserError(
                    f"Ray's processes cannot write to {self._witness.file.parent}, or another command maps the same "
                    "images there. Choose a folder that the user who started Ray may write to, or one in S3."
                )
            writer = MapWriter(folder, grid, edition.layers, edition.model_uri)
            self._open[folder] = _Draft(writer, grid.height * grid.width)
        draft = self._open[folder]
        if piece.place not in draft.samples:  # A block whose worker died starts again.
            draft.writer.write(piece.place, piece.layers)
            # The original would hold its whole piece in Ray's object store.
            draft.samples[piece.place] = piece.sample.copy()
            draft.missing -= piece.place.height * piece.place.width
        if draft.missing:
            return None
        (folder / _RECEIPT).unlink(missing_ok=True)
        draft.writer.publish(self._threads)
        self._open.pop(folder).writer.close()
        return edition.sign(order, list(draft.samples.values()))

    def close(self) -> None:
        """Discards those that are not whole."""
        while self._open:
            self._open.popitem()[1].writer.close()
