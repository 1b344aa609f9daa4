"""Label rasters and polygons, as taxonomy nodes on an image's own grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.enums import MaskFlags, Resampling
from rasterio.vrt import WarpedVRT

from landtree.errors import UserError, listing, suggestion
from landtree.imagery.footprints import Extent, extent_of
from landtree.imagery.gdal import RASTER_SUFFIXES, open_raster, require_whole
from landtree.imagery.grid import Grid, Window
from landtree.imagery.polygons import VECTOR_SUFFIXES, PolygonLayer, burn
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.entries import parse_code

LABEL_SUFFIXES = (*(suffix for suffix in RASTER_SUFFIXES if not suffix.startswith(".jp")), *VECTOR_SUFFIXES)


class LabelValues:
    """Decides what each value in a label file means."""

    def __init__(self, taxonomy: Taxonomy, ignore: Iterable[object] = ()) -> None:
        self.taxonomy = taxonomy
        self.ignored = {parse_code(value) for value in ignore}

    def nodes(self, values: Iterable[object], source: Path) -> np.ndarray:
        nodes, unknown = [], []
        for value in values:
            code = None if value != value else parse_code(value)  # NaN is a numeric field's null.
            node = UNLABELLED if code is None or code in self.ignored else self.taxonomy.find(value)
            if node is None and code not in (0, 255):
                unknown.append(code)
            nodes.append(UNLABELLED if node is None else node)
        if unknown:
            raise UserError(
                f"{source} has the label value {listing(unknown)}, which the taxonomy lacks. "
                "Add it to the taxonomy, or list it in data.labels.ignore."
            )
        return np.array(nodes, dtype=np.int16)

    def depths(self, nodes: np.ndarray) -> np.ndarray:
        return (self.taxonomy.classes_of_label >= 0).sum(1, dtype=np.int8)[nodes]


@dataclass(frozen=True)
class LabelRaster:
    path: Path
    grid: Grid
    nodata: float | None

    @classmethod
    def open(cls, path: Path) -> "LabelRaster":
        with open_raster(path) as dataset:
            require_whole(dataset, path)
            if dataset.count != 1:
                raise UserError(f"The label raster {path} has {dataset.count} bands. It must have one, of codes.")
            return cls(path, Grid.of(dataset), dataset.nodata)

    @property
    def extent(self) -> Extent | None:
        return extent_of(self.grid)

    def read(self, image: Grid, window: Window, meaning: LabelValues) -> np.ndarray:
        target = image.part(window)
        by_place = image.placed and self.grid.placed
        shift = target.shift_in(self.grid) if by_place else (window.top, window.left)
        nodes = np.full(window.shape, UNLABELLED, dtype=np.int16)
        with open_raster(self.path) as dataset:
            if shift is None:
                # With NaN as the fill, ground outside the raster is never mistaken for a class 0.
                warped = {"crs": target.crs, "transform": target.transform, "dtype": "float64", "nodata": np.nan}
                size = {"width": window.width, "height": window.height}
                with WarpedVRT(dataset, resampling=Resampling.nearest, tolerance=1e-4, **warped, **size) as view:
                    values, covered = view.read(1), nodes
                known = ~np.isnan(values)
            else:
                wanted = Window(*shift, *window.shape)
                inside = wanted.clipped(self.grid.height, self.grid.width)
                if not inside.height or not inside.width:
                    return nodes
                values, covered = dataset.read(1, window=inside.ranges), nodes[inside.within(wanted)]
                known = np.ones(values.shape, dtype=bool)
                if MaskFlags.per_dataset in dataset.mask_flag_enums[0]:
                    known = dataset.read_masks(1, window=inside.ranges) > 0
        if self.nodata is not None:
            known &= values != self.nodata
        covered[known] = self._translate(values[known], meaning)
        return nodes

    def _translate(self, values: np.ndarray, meaning: LabelValues) -> np.ndarray:
        if values.dtype in (np.uint8, np.uint16):  # A table is many times faster than sorting.
            counts = np.bincount(values)
            table = np.zeros(len(counts), dtype=np.int16)
            table[counts > 0] = meaning.nodes(np.flatnonzero(counts).tolist(), self.path)
            return table[values]
        distinct = np.unique(values)
        return meaning.nodes(distinct.tolist(), self.path)[np.searchsorted(distinct, values)]


@dataclass(frozen=True)
class LabelPolygons:
    layer: PolygonLayer
    field: str

    @classmethod
    def open(cls, path: Path, layer: str | None, field: str | None, crs: str | None) -> "LabelPolygons":
        opened = PolygonLayer.open(path, layer, crs)
        if field is None and len(opened.fields) != 1:
            raise UserError(
                f"{path} has the fields {listing(opened.fields, 20) or '(none)'}. "
                "Name the one that holds the class in data.labels.field."
            )
        if field is not None and field not in opened.fields:
            raise UserError(f"{path} has no field '{field}'. {suggestion(field, opened.fields)}")
        return cls(opened, field or opened.fields[0])

    @property
    def path(self) -> Path:
        return self.layer.path

    @property
    def extent(self) -> Extent | None:
        return self.layer.extent

    def read(self, image: Grid, window: Window, meaning: LabelValues) -> np.ndarray:
        target = image.part(window)
        shapes, values = self.layer.read(target, self.field)
        texts = [str(value) if value is not None and value == value else "" for value in values.tolist()]
        distinct, inverse = np.unique(np.array(texts, dtype=str), return_inverse=True)
        nodes = meaning.nodes(distinct.tolist(), self.path)[inverse]
        order = np.argsort(meaning.depths(nodes), kind="stable")  # Finer labels are burnt last.
        return burn(shapes[order], nodes[order], target, UNLABELLED)


LabelFile = LabelRaster | LabelPolygons


def open_labels(path: Path, layer: str | None = None, field: str | None = None, crs: str | None = None) -> LabelFile:
    if path.suffix.lower() not in (*VECTOR_SUFFIXES, ".zip"):
        return LabelRaster.open(path)
    return LabelPolygons.open(path, layer, field, crs)


def read_labels(files: Sequence[LabelFile], image: Grid, window: Window, meaning: LabelValues) -> np.ndarray:
    """int16 (H, W). Where files overlap the finer label wins, and between equals the earlier file."""
    nodes = files[0].read(image, window, meaning)
    for file in files[1:]:
        more = file.read(image, window, meaning)
        nodes = np.where(meaning.depths(more) > meaning.depths(nodes), more, nodes)
    return nodes
