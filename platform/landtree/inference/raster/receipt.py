"""The receipt beside a scene's maps. It says what they were made from, so that a later run can skip the scene."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from landtree.errors import require_format
from landtree.imagery.scenes.base import Scene
from landtree.inference.raster.outputs import output_rasters
from landtree.storage.files import digest, read_json, write_json
from landtree.storage.paths import Location, file_size

if TYPE_CHECKING:
    from landtree.models.model import Model

FORMAT = 1
_RECEIPT_FILE = ".landtree.json"


@dataclass(frozen=True)
class MapRequest:
    """One scene to map, and the folder for its maps."""

    scene: Scene
    folder: Location
    version: Any
    """Changes when the scene's files, or the way of reading them, do."""


class OutputSpec:
    """The maps that one model writes under one set of options. It holds no network, so it loads without torch."""

    def __init__(self, model: "Model", model_uri: str, window: int, overlap: float) -> None:
        self.rasters = output_rasters(model)
        self.model_uri = model_uri
        self.band_info = model.metadata.inputs
        self._recipe = [model.checksum(), asdict(model.options), window, overlap]

    def files(self, request: MapRequest) -> list[Location]:
        return [request.folder / raster.file for raster in self.rasters]

    def read_receipt(self, request: MapRequest) -> list[str] | None:
        """The scene's warnings if these very maps are there, and otherwise None."""
        file = request.folder / _RECEIPT_FILE
        receipt = read_json(file)
        if not receipt:
            return None
        require_format(receipt.get("format"), FORMAT, str(file))
        if receipt["key"] != self._key(request) or receipt["sizes"] != self._file_sizes(request):
            return None
        return list(receipt["warnings"])

    def write_receipt(self, request: MapRequest, warnings: list[str]) -> None:
        receipt = {
            "format": FORMAT,
            "key": self._key(request),
            "sizes": self._file_sizes(request),
            "warnings": warnings,
        }
        write_json(request.folder / _RECEIPT_FILE, receipt)

    def remove_receipt(self, request: MapRequest) -> None:
        (request.folder / _RECEIPT_FILE).unlink(missing_ok=True)

    def _key(self, request: MapRequest) -> str:
        return digest([self._recipe, request.version])

    def _file_sizes(self, request: MapRequest) -> list[int | None]:
        return [file_size(file) if file.is_file() else None for file in self.files(request)]
