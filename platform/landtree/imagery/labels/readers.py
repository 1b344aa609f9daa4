"""Opening a label file of any kind. Each kind reads its labels as taxonomy nodes on an image's grid."""

from landtree.imagery.formats.arrays import find_envi_data
from landtree.imagery.formats.gdal import RASTER_SUFFIXES
from landtree.imagery.labels.polygons import LabelPolygons
from landtree.imagery.labels.raster import LabelRaster
from landtree.imagery.labels.vector import VECTOR_SUFFIXES
from landtree.storage.paths import Location

_LOSSY_SUFFIXES = (".jpg", ".jpeg", ".jp2")
LABEL_SUFFIXES = (*(suffix for suffix in RASTER_SUFFIXES if suffix not in _LOSSY_SUFFIXES), *VECTOR_SUFFIXES)

LabelFile = LabelRaster | LabelPolygons


def open_labels(
    path: Location, layer: str | None = None, field: str | None = None, crs: str | None = None
) -> LabelFile:
    """Opens a label raster or a vector file. The other arguments are for the latter."""
    if path.suffix.lower() in (*VECTOR_SUFFIXES, ".zip"):
        return LabelPolygons.open(path, layer, field, crs)
    return LabelRaster.open(find_envi_data(path))
