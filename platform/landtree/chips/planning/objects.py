"""Planning and cutting chips with a label per polygon."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely
from scipy.sparse import coo_array

from landtree.chips.base import Chip, Images, Mapper, Plan, must_read
from landtree.chips.object_crops import Additions, Cutout, plan_cutouts
from landtree.chips.planning.inventory import Inventory
from landtree.chips.splits.assign import NO_SPLIT, SPLITS, TEST, TRAIN, VAL, assign_blocks, stratify
from landtree.chips.tiling import REGION_BYTES, grouped
from landtree.config.data import Data
from landtree.errors import UserError, listing
from landtree.imagery.geo.grid import reprojected, transformed
from landtree.imagery.labels.object_geometry import NO_DATA, Placed, place
from landtree.imagery.labels.readers import LabelPolygons, LabelValues, distinct_texts, open_labels
from landtree.imagery.labels.vector import PolygonLayer
from landtree.imagery.scenes.base import Scene
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.utils import progress

_USUAL_CHIPS = (32, 64, 128, 256)


@dataclass(frozen=True)
class Context:
    additions: Additions
    nodes: np.ndarray
    splits: np.ndarray


@dataclass(frozen=True)
class ObjectCutter:
    cutout: Cutout
    added: int

    @property
    def nbytes(self) -> int:
        return self.cutout.nbytes * (len(self.cutout.positions) + self.added) // (len(self.cutout.positions) + 1)

    def chips(self, context: Context) -> Iterator[Chip]:
        for tile, values, valid in self.cutout.read(context.additions):
            split, label = int(context.splits[tile.object]), context.nodes[tile.object]
            origin, units = (self.cutout.number, tile.window.top, tile.window.left), self.cutout.units(len(values))
            if split != NO_SPLIT:
                yield Chip(split, values, valid, label, units, origin, tile.object, tile.compound)


def _with_data(additions: Additions, pixels: str, group: Sequence[Cutout]) -> list[int]:
    found = []
    for cutout in group:
        reads = must_read(cutout.scene, pixels) or (additions.layers and pixels != "none")
        tiles = (tile for tile, _, _ in cutout.read(additions, scored=False)) if reads else cutout.tiles
        found += [tile.object for tile in tiles]
    return found


def plan_objects(
    data: Data, taxonomy: Taxonomy, inventory: Inventory, images: Images, mapper: Mapper, pixels: str
) -> Plan:
    scenes, additions = images.scenes, Additions.open(inventory.layers, inventory.scores, images.scenes)
    if twice := [name for name, count in Counter([*images.bands, *additions.bands]).items() if count > 1]:
        raise UserError(f"An object's chips would have two bands named '{twice[0]}'. Rename the band or the layer.")
    features, nodes, placed = _read(taxonomy, inventory, scenes)
    notes = placed.notes
    notes[nodes == UNLABELLED], placed.scenes[nodes == UNLABELLED] = "it has no label", -1
    if (placed.scenes < 0).all():
        raise UserError(f"No polygon of {features[0][0]} can be used: {listing(dict.fromkeys(notes))}.")
    chip, settings = data.chip or _usual_chip(placed), data.objects
    cutouts = plan_cutouts(placed, scenes, images.positions, chip, settings.min_overlap, settings.most_tiles)
    groups, seen = grouped(cutouts, lambda own: own.nbytes, REGION_BYTES), np.zeros(len(nodes), dtype=bool)
    for done, found in enumerate(mapper(partial(_with_data, additions, pixels), groups), 1):
        progress.show("Reading objects", done, len(groups))
        seen[found] = True
    notes[(placed.scenes >= 0) & ~seen] = NO_DATA
    splits = np.full(len(nodes), NO_SPLIT, dtype=np.int8)
    if seen.any():
        splits[seen] = _split(data, inventory, scenes, placed.scenes[seen], placed.shapes[seen], nodes[seen])
    notes[seen & (splits == NO_SPLIT)] = "it lies in no split's area"
    counts, used = np.zeros((len(SPLITS), len(taxonomy.nodes)), dtype=np.int64), splits != NO_SPLIT
    np.add.at(counts, (splits[used], nodes[used]), 1)
    return Plan(
        replace(images, added=additions.bands),
        chip,
        counts,
        [ObjectCutter(own, len(additions.bands)) for own in cutouts if any(used[tile.object] for tile in own.tiles)],
        Context(additions, nodes, splits),
        data.split.block,
        _warnings(features, notes, used),
        left_out=[
            {"file": features[own][0], "feature": features[own][1], "reason": notes[own]}
            for own in np.flatnonzero(~used)
        ],
        scores=(inventory.scores.uri, inventory.scores.checksum) if inventory.scores else None,
    )


def _read(taxonomy: Taxonomy, inventory: Inventory, scenes: Sequence[Scene]) -> tuple[list[Any], np.ndarray, Placed]:
    """Each feature's file and id, node and place."""
    features, nodes, parts = [], [], []
    for source, paths in inventory.labels:
        for path in paths:
            file = open_labels(path, source.layer, source.field, source.crs)
            if not isinstance(file, LabelPolygons):
                raise UserError(f"The task 'object' needs polygons, and {path} is a raster.")
            ids, geometry, values = file.layer.features(file.field)
            distinct, inverse = distinct_texts(values)
            nodes.append(LabelValues(taxonomy, source.ignore, classes=source.classes).nodes(distinct, path)[inverse])
            features += [(str(path), number) for number in ids.tolist()]
            parts.append(place(file.layer, geometry, scenes))
    joined = (np.concatenate([getattr(own, name) for own in parts]) for name in ("scenes", "shapes", "notes"))
    return features, np.concatenate(nodes), Placed(*joined)


def _usual_chip(placed: Placed) -> int:
    """The smallest that holds half of the objects whole."""
    bounds = shapely.bounds(placed.shapes[placed.scenes >= 0])
    extent = np.nanmedian((bounds[:, 2:] - bounds[:, :2]).max(1))
    return next((chip for chip in _USUAL_CHIPS if chip >= extent), _USUAL_CHIPS[-1])


def _split(
    data: Data, inventory: Inventory, scenes: Sequence[Scene], owners: np.ndarray, shapes: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """An object lies where a point inside it does. A polygon that is there twice is in one split."""
    grid, points = scenes[owners[0]].grid, shapely.point_on_surface(shapes)
    for number in np.unique(owners):
        own = scenes[number].grid
        in_crs = shapely.transform(points[owners == number], partial(transformed, own.transform), interleaved=False)
        points[owners == number] = reprojected(in_crs, own.crs, grid.crs)
    splits = np.array([inventory.given[scene.path] for scene in scenes], dtype=np.int8)[owners]
    free = splits == TRAIN
    splits[free & (TRAIN in inventory.areas)] = NO_SPLIT
    for split, path in ((own, file) for own in sorted(inventory.areas) for file in inventory.areas[own]):
        layer = PolygonLayer.open(path, crs=data.labels.crs if data.labels else None)
        inside = shapely.STRtree(layer.features()[1]).query(reprojected(points, grid.crs, layer.crs), "intersects")[0]
        splits[inside[free[inside]]] = split
    pixels, shares = np.column_stack(transformed(~grid.transform, *shapely.get_coordinates(points).T)), inventory.shares
    if data.split.by == "two-blocks":
        along, shares = pixels[:, np.ptp(pixels, axis=0).argmax()], (1 - shares[VAL], shares[VAL], 0.0)
        splits[(splits == TRAIN) & ((along > np.median(along)) == data.split.fold)] = TEST
    if (drawn := splits == TRAIN).any():
        places = pixels[drawn] // data.split.block if data.split.block else pixels[drawn].round(3)
        _, firsts, groups = np.unique(places, return_index=True, return_inverse=True, axis=0)
        if data.split.block:
            table = coo_array((np.ones(len(groups), dtype=int), (groups, nodes[drawn]))).tocsr()
            splits[drawn] = assign_blocks(table, shares, data.split.seed)[groups]
        else:
            splits[drawn] = stratify(nodes[drawn][firsts], shares, data.split.seed)[groups]
    return splits


def _warnings(features: Sequence[tuple[str, int]], notes: np.ndarray, used: np.ndarray) -> list[str]:
    groups = defaultdict(list)
    for index in np.flatnonzero(notes != "").tolist():
        groups[features[index][0], used[index], notes[index]].append(features[index][1])
    return [
        f"{len(ids)} polygons of {file} are {'used, though' if kept else 'left out, since'} for each {note}: "
        f"features {listing(ids)}."
        for (file, kept, note), ids in groups.items()
    ]
