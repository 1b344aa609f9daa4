"""Planning and cutting chips with a label per polygon."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely
from scipy.sparse import coo_array

from landtree.chips.base import Chip, ChipPlan, Mapper, OpenedImages, must_read
from landtree.chips.object_crops import CropGroup, ExtraBands, plan_crops
from landtree.chips.planning.inventory import Inventory
from landtree.chips.splits.assign import NO_SPLIT, SPLITS, TEST, TRAIN, VAL, assign_blocks, stratify
from landtree.chips.tiling import REGION_BYTES, group_by_size
from landtree.config.data import DataConfig
from landtree.errors import UserError, format_list
from landtree.imagery.geo.grid import apply_transform, reproject_geometry
from landtree.imagery.labels.object_geometry import NO_DATA, ObjectLocations, locate_objects
from landtree.imagery.labels.readers import LabelMapping, LabelPolygons, open_labels, unique_strings
from landtree.imagery.labels.vector import PolygonLayer
from landtree.imagery.scenes.base import Scene
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.utils import progress

_USUAL_CHIPS = (32, 64, 128, 256)


@dataclass(frozen=True)
class Context:
    additions: ExtraBands
    nodes: np.ndarray
    splits: np.ndarray


@dataclass(frozen=True)
class ObjectCutter:
    cutout: CropGroup
    added: int

    @property
    def nbytes(self) -> int:
        return self.cutout.nbytes * (len(self.cutout.positions) + self.added) // (len(self.cutout.positions) + 1)

    def chips(self, context: Context) -> Iterator[Chip]:
        for tile, values, valid in self.cutout.read(context.additions):
            split, label = int(context.splits[tile.object]), context.nodes[tile.object]
            origin, units = (
                (self.cutout.number, tile.window.top, tile.window.left),
                self.cutout.scale_offset(len(values)),
            )
            if split != NO_SPLIT:
                yield Chip(split, values, valid, label, units, origin, tile.object, tile.compound)


def _with_data(additions: ExtraBands, pixels: str, group: Sequence[CropGroup]) -> list[int]:
    found = []
    for cutout in group:
        reads = must_read(cutout.scene, pixels) or (additions.layers and pixels != "none")
        tiles = (tile for tile, _, _ in cutout.read(additions, scored=False)) if reads else cutout.tiles
        found += [tile.object for tile in tiles]
    return found


def plan_objects(
    data: DataConfig, taxonomy: Taxonomy, inventory: Inventory, images: OpenedImages, mapper: Mapper, pixels: str
) -> ChipPlan:
    scenes, additions = images.scenes, ExtraBands.open(inventory.layers, inventory.scores, images.scenes)
    if twice := [name for name, count in Counter([*images.bands, *additions.bands]).items() if count > 1]:
        raise UserError(f"An object's chips would have two bands named '{twice[0]}'. Rename the band or the layer.")
    features, nodes, placed = _read(taxonomy, inventory, scenes)
    notes = placed.notes
    notes[nodes == UNLABELLED], placed.scenes[nodes == UNLABELLED] = "it has no label", -1
    if (placed.scenes < 0).all():
        raise UserError(f"No polygon of {features[0][0]} can be used: {format_list(dict.fromkeys(notes))}.")
    chip, settings = data.chip or _usual_chip(placed), data.objects
    cutouts = plan_crops(placed, scenes, images.positions, chip, settings.min_overlap, settings.most_tiles)
    groups, seen = group_by_size(cutouts, lambda own: own.nbytes, REGION_BYTES), np.zeros(len(nodes), dtype=bool)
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
    return ChipPlan(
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


def _read(
    taxonomy: Taxonomy, inventory: Inventory, scenes: Sequence[Scene]
) -> tuple[list[Any], np.ndarray, ObjectLocations]:
    """Each feature's file and id, node and place."""
    features, nodes, parts = [], [], []
    for source, paths in inventory.labels:
        for path in paths:
            file = open_labels(path, source.layer, source.field, source.crs)
            if not isinstance(file, LabelPolygons):
                raise UserError(f"The task 'object' needs polygons, and {path} is a raster.")
            ids, geometry, values = file.layer.features(file.field)
            distinct, inverse = unique_strings(values)
            nodes.append(LabelMapping(taxonomy, source.ignore, classes=source.classes).nodes(distinct, path)[inverse])
            features += [(str(path), number) for number in ids.tolist()]
            parts.append(locate_objects(file.layer, geometry, scenes))
    joined = (np.concatenate([getattr(own, name) for own in parts]) for name in ("scenes", "shapes", "notes"))
    return features, np.concatenate(nodes), ObjectLocations(*joined)


def _usual_chip(placed: ObjectLocations) -> int:
    """The smallest that holds half of the objects whole."""
    bounds = shapely.bounds(placed.shapes[placed.scenes >= 0])
    extent = np.nanmedian((bounds[:, 2:] - bounds[:, :2]).max(1))
    return next((chip for chip in _USUAL_CHIPS if chip >= extent), _USUAL_CHIPS[-1])


def _split(
    data: DataConfig,
    inventory: Inventory,
    scenes: Sequence[Scene],
    owners: np.ndarray,
    shapes: np.ndarray,
    nodes: np.ndarray,
) -> np.ndarray:
    """An object lies where a point inside it does. A polygon that is there twice is in one split."""
    grid, points = scenes[owners[0]].grid, shapely.point_on_surface(shapes)
    for number in np.unique(owners):
        own = scenes[number].grid
        in_crs = shapely.transform(points[owners == number], partial(apply_transform, own.transform), interleaved=False)
        points[owners == number] = reproject_geometry(in_crs, own.crs, grid.crs)
    splits = np.array([inventory.given[scene.path] for scene in scenes], dtype=np.int8)[owners]
    free = splits == TRAIN
    splits[free & (TRAIN in inventory.areas)] = NO_SPLIT
    for split, path in ((own, file) for own in sorted(inventory.areas) for file in inventory.areas[own]):
        layer = PolygonLayer.open(path, crs=data.labels.crs if data.labels else None)
        inside = shapely.STRtree(layer.features()[1]).query(
            reproject_geometry(points, grid.crs, layer.crs), "intersects"
        )[0]
        splits[inside[free[inside]]] = split
    pixels, shares = (
        np.column_stack(apply_transform(~grid.transform, *shapely.get_coordinates(points).T)),
        inventory.shares,
    )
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
        f"features {format_list(ids)}."
        for (file, kept, note), ids in groups.items()
    ]
