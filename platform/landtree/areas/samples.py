"""Reference samples: drawing one, and reading it back with its true classes."""

import csv
from dataclasses import dataclass
from warnings import catch_warnings

import numpy as np
import pyogrio
import shapely

from landtree.areas.maps import Maps
from landtree.errors import UserError, did_you_mean
from landtree.imagery.geo.grid import apply_transform, transformer
from landtree.imagery.labels.vector import PolygonLayer
from landtree.storage.files import atomic_write
from landtree.storage.paths import Location
from landtree.storage.tables import SHEET_SUFFIXES, normalise_heading, read_sheet

DEGREES = "EPSG:4326"
_LONGITUDES, _LATITUDES = ("longitude", "lon", "long", "x"), ("latitude", "lat", "y")


@dataclass(frozen=True)
class Points:
    x: np.ndarray
    y: np.ndarray
    crs: str
    values: np.ndarray
    names: list[str]
    """How the user finds each in the file."""


def draw_points(maps: Maps, areas: np.ndarray, counts: np.ndarray, seed: int) -> np.ndarray:
    """(points, 2) in degrees, in random order. Every hectare of a stratum is as likely as any other."""
    generator, passed, found = np.random.default_rng(seed), np.zeros(len(areas)), []
    marks = {node: generator.random(counts[node]) * areas[node] for node in np.flatnonzero(counts)}
    for grid, places, nodes, sizes in maps.pixels():
        held = np.bincount(nodes, sizes, len(areas))
        for node, along in marks.items():
            if len(here := along[(along >= passed[node]) & (along < passed[node] + held[node])] - passed[node]):
                ends = sizes[nodes == node].cumsum()
                rows, columns = np.divmod(places[nodes == node][ends[:-1].searchsorted(here, "right")], grid.width)
                centres = apply_transform(grid.transform, columns + 0.5, rows + 0.5)
                found.append(np.column_stack(transformer(grid.crs, DEGREES).transform(*centres)))
        passed += held
    return generator.permutation(np.concatenate(found))


def write_points(file: Location, points: np.ndarray, field: str) -> None:
    """Without the mapped class, so that it does not sway whoever labels them."""
    numbers = np.arange(1, len(points) + 1)
    with atomic_write(file) as partial:
        if file.suffix.lower() == ".csv":
            with partial.open("w", newline="", encoding="utf-8") as text:
                rows = ([number, f"{x:.9f}", f"{y:.9f}", ""] for number, (x, y) in zip(numbers, points, strict=True))
                csv.writer(text).writerows([["point", "longitude", "latitude", field], *rows])
            return
        with catch_warnings(action="ignore"):
            columns, geometry = [numbers, np.full(len(points), None)], shapely.to_wkb(shapely.points(points))
            options = {"layer": "sample", "driver": "GPKG", "geometry_type": "Point", "crs": DEGREES}
            pyogrio.raw.write(partial, geometry, columns, ["point", field], **options)


def read_points(file: Location, field: str) -> Points:
    if file.suffix.lower() in SHEET_SUFFIXES:
        return _from_table(file, field)
    layer = PolygonLayer.open(file)
    if field not in layer.fields:
        raise UserError(f"{file} has no field '{field}'. {did_you_mean(field, layer.fields)} Name it with --field.")
    ids, shapes, values = layer.features(field)
    if layer.crs is None or (shapely.get_num_coordinates(shapes) != 1).any():
        raise UserError(f"{file} must hold one point a feature, and state their CRS.")
    x, y = shapely.get_coordinates(shapes).T
    return Points(x, y, layer.crs, values, [f"feature {number}" for number in ids])


def _from_table(file: Location, field: str) -> Points:
    def column(row: list[str], names: tuple[str, ...]) -> int | None:
        headings = list(map(normalise_heading, row))
        return next((headings.index(name) for name in names if name in headings), None)

    sheet = read_sheet(file, "sample", lambda row: None not in (column(row, _LONGITUDES), column(row, _LATITUDES)))
    if sheet is None:
        raise UserError(f"{file} has no header row such as: longitude,latitude,{field}")
    header, rows = sheet
    across, up, true = (column(header, names) for names in (_LONGITUDES, _LATITUDES, (normalise_heading(field),)))
    if across is None or up is None or true is None:
        raise UserError(f"{file} has no column '{field}'. {did_you_mean(field, header)} Name it with --field.")
    found = []
    for line, row in ((line, row) for line, row in rows if any(row) and row != header):
        if any(row[len(header) :]):
            raise UserError(f"{file}, line {line} has more cells than the header. Quote names that hold a comma.")
        try:
            x, y = (float(row[place].replace(",", ".")) for place in (across, up))
        except (ValueError, IndexError):
            x = y = np.nan
        if not (abs(x) <= 360 and abs(y) <= 90):
            raise UserError(f"{file}, line {line} has no longitude and latitude in degrees.")
        found.append((x, y, row[true] if true < len(row) else "", f"line {line}"))
    if not found:
        raise UserError(f"{file} has no points.")
    xs, ys, values, names = zip(*found, strict=True)
    return Points(np.array(xs), np.array(ys), DEGREES, np.array(values, dtype=object), list(names))
