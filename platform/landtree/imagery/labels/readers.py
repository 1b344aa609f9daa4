"""Label rasters and polygons, as taxonomy nodes on an image's own grid."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp

from landtree.errors import UserError, did_you_mean, format_list
from landtree.imagery.formats.arrays import envi_data
from landtree.imagery.formats.gdal import RASTER_SUFFIXES, require_whole, with_raster
from landtree.imagery.geo.footprints import Extent, grid_extent
from landtree.imagery.geo.grid import PixelGrid, Window
from landtree.imagery.geo.warp import read_aligned
from landtree.imagery.labels.run_length import run_length_encode
from landtree.imagery.labels.vector import VECTOR_SUFFIXES, PolygonLayer, rasterize_shapes
from landtree.imagery.scenes.raster import differs
from landtree.storage.paths import Location
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.entries import Colour, colour_text, parse_code
from landtree.taxonomy.legend import Legend

LABEL_SUFFIXES = (*(suffix for suffix in RASTER_SUFFIXES if not suffix.startswith(".jp")), *VECTOR_SUFFIXES)
_BLACK = (0, 0, 0)


class LabelMapping:
    """Decides what each value in a label file means. `palettes` is `auto`, `codes` or `colours`."""

    def __init__(
        self,
        taxonomy: Taxonomy,
        ignore: Iterable[object] = (),
        palettes: str = "auto",
        classes: Mapping[str, str] | None = None,
    ) -> None:
        self.taxonomy, self.palettes = taxonomy, "codes" if classes else palettes
        self._classes = {parse_code(value): taxonomy.find(name) for value, name in (classes or {}).items()}
        if unknown := [name for name in (classes or {}).values() if taxonomy.find(name) is None]:
            hint = did_you_mean(unknown[0], (node.name for node in taxonomy.nodes))
            raise UserError(f"data.labels.classes: the taxonomy has no class '{unknown[0]}'. {hint}")
        self.ignored = {parse_code(value) for value in ignore} | {*(() if classes else taxonomy.unlabelled.codes)}
        self._ignored_colours = {str(value).lower() for value in self.ignored}
        self._ignored_colours |= set(map(colour_text, taxonomy.unlabelled.colours))

    def nodes(self, values: Iterable[object], source: Location | str) -> np.ndarray:
        nodes, unknown = [], []
        for value in values:
            code = None if value != value else parse_code(value)  # NaN is a numeric field's null.
            if code is None or code in self.ignored:
                node: int | None = UNLABELLED
            else:
                node = self._classes.get(code) if self._classes else self.taxonomy.find(value)
            if node is None and code not in (0, 255):
                unknown.append(code)
            nodes.append(UNLABELLED if node is None else node)
        grid_codes = self.taxonomy.find(523) and all(isinstance(code, int) and 0 < code <= 50 for code in unknown)
        hint = " If these are CORINE grid codes, use the taxonomy corine-grid." if grid_codes else ""
        hint = " This source's values are those of its `classes`, so add it there." if self._classes else hint
        return self._checked(nodes, unknown, f"{source} has the label value", hint)

    def nodes_of_colours(self, colours: Iterable[Colour], source: Location) -> np.ndarray:
        nodes, unknown = [], []
        for colour in colours:
            node = UNLABELLED if colour_text(colour) in self._ignored_colours else self.taxonomy.find_coloured(colour)
            if node is None and colour != _BLACK:
                unknown.append(colour_text(colour))
            nodes.append(UNLABELLED if node is None else node)
        grey = all(colour[1:3] == colour[3:5] == colour[5:] for colour in unknown)
        hint = " If these greys are codes, set data.labels.values to `codes`." if grey else ""
        return self._checked(nodes, unknown, f"{source} has the colour", hint)

    @staticmethod
    def _checked(nodes: list[int], unknown: list[Any], start: str, hint: str) -> np.ndarray:
        if unknown:
            raise UserError(
                f"{start} {format_list(unknown)}, which the taxonomy lacks. "
                f"Add it to the taxonomy, or list it in data.labels.ignore.{hint}"
            )
        return np.array(nodes, dtype=np.int16)

    def goes_by_colour(self, palette: dict[int, Colour]) -> bool:
        """True if the palette has the taxonomy's colours under other numbers than its codes."""
        if self.palettes != "auto":
            return self.palettes == "colours"
        taxonomy, shown = self.taxonomy, set(palette.values()) - {_BLACK}
        known = shown & {colour for node in taxonomy.nodes for colour in node.colours}
        if 2 * len(known) < max(1, min(len(shown), len(taxonomy.leaves))):
            return False
        own = Legend(taxonomy).colours
        coded = {index: taxonomy.find(index) for index, colour in palette.items() if colour in known}
        return any(
            node is None or palette[index] not in (own[node], *taxonomy.nodes[node].colours)
            for index, node in coded.items()
        )

    def depths(self, nodes: np.ndarray) -> np.ndarray:
        return (self.taxonomy.classes_of_label >= 0).sum(1, dtype=np.int8)[nodes]


@dataclass(frozen=True)
class LabelRaster:
    """One band of codes, with or without a palette, or three of colours."""

    path: Location
    grid: PixelGrid
    nodata: float | None
    coloured: bool
    palette: dict[int, Colour] | None

    @classmethod
    def open(cls, path: Location) -> "LabelRaster":
        def describe(dataset: Any) -> "LabelRaster":
            require_whole(dataset, path)
            coloured = dataset.count in (3, 4) and dataset.dtypes[0] == "uint8"
            if dataset.count != 1 and not coloured:
                raise UserError(
                    f"The label raster {path} has {dataset.count} bands of {dataset.dtypes[0]}. "
                    "It must have one of codes, or three of 8-bit colour."
                )
            has_palette = dataset.colorinterp[0] == ColorInterp.palette
            palette = {index: colour[:3] for index, colour in dataset.colormap(1).items()} if has_palette else None
            return cls(path, PixelGrid.of(dataset), dataset.nodata, coloured, palette)

        return with_raster(path, describe)

    @property
    def extent(self) -> Extent | None:
        return grid_extent(self.grid)

    def read_values(self, image: PixelGrid, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """(H, W) codes, or colours as 0xRRGGBB, and where there is one."""

        def read(dataset: Any) -> tuple[np.ndarray, np.ndarray]:
            return read_aligned(dataset, dataset.indexes, image, window)

        values, known = with_raster(self.path, read)
        if self.nodata is not None:
            known &= np.logical_or.reduce([differs(band, self.nodata) for band in values[:3]])
        if not self.coloured:
            return values[0], known
        red, green, blue = values[:3].astype(np.int32)
        return red << 16 | green << 8 | blue, known & (values[3] > 0) if len(values) == 4 else known

    def read(self, image: PixelGrid, window: Window, meaning: LabelMapping) -> np.ndarray:
        (values, known), lengths = run_length_encode(*self.read_values(image, window))
        nodes = np.full(len(values), UNLABELLED, dtype=np.int16)
        nodes[known] = _translated(values[known], lambda distinct: self._nodes(distinct, meaning))
        return nodes.repeat(lengths).reshape(window.shape)

    def _nodes(self, values: list[Any], meaning: LabelMapping) -> np.ndarray:
        if self.coloured:
            colours = [unpacked_colour(value) for value in values]
            if meaning.palettes == "codes" and all(len(set(colour)) == 1 for colour in colours):
                return meaning.nodes([colour[0] for colour in colours], self.path)
            return meaning.nodes_of_colours(colours, self.path)
        if self.palette and meaning.goes_by_colour(self.palette):
            colours = [_BLACK if value in meaning.ignored else self.palette.get(value, _BLACK) for value in values]
            return meaning.nodes_of_colours(colours, self.path)
        return meaning.nodes(values, self.path)


def unpacked_colour(value: int) -> Colour:
    return value >> 16, value >> 8 & 255, value & 255


def _translated(values: np.ndarray, meanings: Callable[[list[Any]], np.ndarray]) -> np.ndarray:
    if values.dtype in (np.uint8, np.uint16):  # A table is many times faster than sorting.
        counts = np.bincount(values)
        table = np.zeros(len(counts), dtype=np.int16)
        table[counts > 0] = meanings(np.flatnonzero(counts).tolist())
        return table[values]
    distinct = np.unique(values)
    return meanings(distinct.tolist())[np.searchsorted(distinct, values)]


def unique_strings(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """A field's values, with "" for null, and which of them each feature has."""
    texts = [str(value) if value is not None and value == value else "" for value in values.tolist()]
    distinct, inverse = np.unique(np.array(texts, dtype=str), return_inverse=True)
    return distinct.tolist(), inverse


@dataclass(frozen=True)
class LabelPolygons:
    layer: PolygonLayer
    field: str

    @classmethod
    def open(cls, path: Location, layer: str | None, field: str | None, crs: str | None) -> "LabelPolygons":
        opened = PolygonLayer.open(path, layer, crs)
        if field is None and len(opened.fields) != 1:
            raise UserError(
                f"{path} has the fields {format_list(opened.fields, 20) or '(none)'}. "
                "Name the one that holds the class in data.labels.field."
            )
        if field is not None and field not in opened.fields:
            raise UserError(f"{path} has no field '{field}'. {did_you_mean(field, opened.fields)}")
        return cls(opened, field or opened.fields[0])

    @property
    def path(self) -> Location:
        return self.layer.path

    @property
    def extent(self) -> Extent | None:
        return self.layer.extent

    def read(self, image: PixelGrid, window: Window, meaning: LabelMapping) -> np.ndarray:
        target = image.part(window)
        shapes, values = self.layer.read(target, self.field)
        distinct, inverse = unique_strings(values)
        nodes = meaning.nodes(distinct, self.path)[inverse]
        order = np.argsort(meaning.depths(nodes), kind="stable")  # Finer labels are burnt last.
        return rasterize_shapes(shapes[order], nodes[order], target, UNLABELLED)


LabelFile = LabelRaster | LabelPolygons


def open_labels(
    path: Location, layer: str | None = None, field: str | None = None, crs: str | None = None
) -> LabelFile:
    if path.suffix.lower() not in (*VECTOR_SUFFIXES, ".zip"):
        return LabelRaster.open(envi_data(path))
    return LabelPolygons.open(path, layer, field, crs)


def merge_labels(taxonomy: Taxonomy, labels: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The finest label that all sources allow, and where they conflict. There it is their common ancestor, if any."""
    conflict = np.zeros(labels[0].shape, dtype=bool)
    if len(labels) == 1:
        return labels[0], conflict
    nodes, stacked = np.full(labels[0].shape, UNLABELLED, dtype=np.int16), np.stack(labels)
    for members, of_label in zip(taxonomy.levels, taxonomy.classes_of_label.T.astype(np.int16), strict=True):
        classes = of_label[stacked]
        stated = classes.max(0)
        conflict |= ((classes >= 0) & (classes != stated)).any(0)
        np.copyto(nodes, np.array(members, dtype=np.int16)[stated], where=(stated >= 0) & ~conflict)
    return nodes, conflict
