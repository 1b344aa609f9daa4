"""What label files hold, for writing a first taxonomy from them."""

import re
from collections.abc import Sequence

import numpy as np

from landtree.errors import UserError, format_list
from landtree.imagery.geo.grid import Window
from landtree.imagery.labels.readers import LabelRaster, unpacked_colour
from landtree.imagery.labels.vector import PolygonLayer
from landtree.taxonomy.entries import Code, Entry, colour_text, parse_code

_MOST_CLASSES = 1000
_STRIP_PIXELS = 2**24
_CLASS_WORDS = r"class|code|label|lulc|lc|cover|type|categ"


def classes_in_rasters(rasters: Sequence[LabelRaster]) -> list[Entry]:
    """0, 255 and black are left out, so they mean unlabelled."""
    entries: dict[int, Entry] = {}
    for raster in rasters:
        grid = raster.grid
        rows = max(1, _STRIP_PIXELS // grid.width)
        for top in range(0, grid.height, rows):
            values, known = raster.read_values(grid, Window(top, 0, min(rows, grid.height - top), grid.width))
            distinct = np.unique(values[known & (values == values)])
            if len(distinct) > _MOST_CLASSES or (distinct != distinct.astype(np.int64)).any():
                raise UserError(f"{raster.path} does not look like labels: it has fractions or too many values.")
            for value in distinct.astype(np.int64).tolist():
                if raster.coloured and value:
                    colour = unpacked_colour(value)
                    entries[value] = Entry((f"class {colour_text(colour)[1:]}",), None, colour)
                elif value not in (0, 255):
                    entries[value] = Entry((f"class {value}",), value, (raster.palette or {}).get(value))
    return [entries[value] for value in sorted(entries)]


def classes_in_polygons(layers: Sequence[PolygonLayer], field: str | None) -> tuple[str, list[Entry]]:
    """The field that holds the classes, and those, named by a text field that goes with it if there is one."""
    shared = [name for name in layers[0].fields if all(name in layer.fields for layer in layers)]
    columns = {name: [code for layer in layers for code in map(_code, layer.values(name))] for name in shared}
    if field is not None and field not in columns:
        raise UserError(f"{layers[0].path} has no field '{field}'. It has {format_list(columns, 20)}.")
    field = field or _class_field(columns, layers[0])
    codes = sorted(
        {code for code in columns[field] if code not in (None, 0, 255)}, key=lambda code: (isinstance(code, str), code)
    )
    if all(isinstance(code, str) for code in codes):
        return field, [Entry((str(code),)) for code in codes]
    names: dict[Code | None, Code | None] = {}
    for column in columns.values():
        pairs = {pair for pair in zip(columns[field], column, strict=True) if pair[0] in codes}
        if len(pairs) == len(codes) == len({name for _, name in pairs if isinstance(name, str)}):
            names = dict(pairs)
    return field, [Entry((str(names.get(code, f"class {code}")),), code) for code in codes]


def _code(value: object) -> Code | None:
    return None if value != value else parse_code(value)


def _class_field(columns: dict[str, list[Code | None]], layer: PolygonLayer) -> str:
    def rank(name: str) -> tuple[bool, bool, bool]:
        values = [value for value in columns[name] if value is not None]
        repeats = 1 < len(set(values)) < len(values)
        return bool(re.search(_CLASS_WORDS, name, re.IGNORECASE)), repeats, all(isinstance(v, int) for v in values)

    fractional = {name for name, column in columns.items() if any(re.fullmatch(r"-?\d+\.\d+", str(v)) for v in column)}
    usable = [name for name in columns if name not in fractional and len(set(columns[name])) <= _MOST_CLASSES]
    best = [name for name in usable if rank(name) == max(map(rank, usable))]
    if len(best) != 1:
        raise UserError(
            f"Which field of {layer.path} holds the class? Give --field, one of: {format_list(columns, 20)}."
        )
    return best[0]
