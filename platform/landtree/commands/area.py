"""`landtree area`."""

from pathlib import Path
from typing import Any

import numpy as np

from landtree.areas.estimator import allocate, estimate
from landtree.areas.maps import Maps
from landtree.areas.samples import Points, draw_points, read_points, write_points
from landtree.errors import UserError, format_list
from landtree.imagery.labels.readers import unique_strings
from landtree.storage.paths import Location, to_location
from landtree.taxonomy import UNLABELLED
from landtree.utils import progress

# With fewer points in a stratum, the normal intervals are too narrow.
_FEW = 20


def area(
    maps: str | Path,
    sample: str | Path | None = None,
    *,
    field: str = "reference",
    draw: int | None = None,
    output: str | Path | None = None,
    per_class: int = 50,
    seed: int = 0,
    taxonomy: str | Path | None = None,
) -> dict[str, Any]:
    """Each class's `mapped` hectares at each level and, from a labelled `sample`, its estimated `area` and `interval`.

    The sample must have been drawn at random, in all or within each mapped class. `draw` writes such a one to `output`.
    """
    if (draw is None) != (output is None) or (draw is not None and sample) or seed < 0:
        raise UserError("Either give a labelled sample, or draw one with --draw N -o FILE and a seed of 0 or more.")
    target = to_location(output) if output else None
    if target and (target.suffix.lower() not in (".gpkg", ".csv") or target.is_file()):
        raise UserError(f"{target} must be a new .gpkg or .csv file. A sample that may be labelled is never replaced.")
    with progress.collected_warnings() as warnings:
        opened, points = Maps.open(maps, taxonomy), read_points(to_location(sample), field) if sample else None
        tree = opened.taxonomy
        areas = np.zeros(len(tree.nodes))
        for _, _, nodes, sizes in opened.pixels():
            areas += np.bincount(nodes, sizes, len(areas))
        if not areas.any():
            raise UserError(f"The maps at {maps} hold no class.")
        levels: list[dict[str, Any]] = []
        for members, classes in zip(tree.levels, tree.classes_of_label[:-1].T, strict=True):
            mapped = np.bincount(classes[classes >= 0], areas[classes >= 0], len(members)).tolist()
            paths = (list(tree.nodes[node].path) for node in members)
            own = [
                {"path": path, "mapped": size, "area": None, "interval": None}
                for path, size in zip(paths, mapped, strict=True)
            ]
            levels.append({"oa": None, "classes": own})
        count = _correct(levels, opened, areas, points, str(sample)) if points else draw or 0
        if target:
            _draw(opened, areas, count, per_class, seed, target, field)
    facts = {"unit": "ha", "total": float(areas.sum()), "points": count, "output": target and str(target)}
    return facts | {"levels": levels, "warnings": warnings}


def _draw(maps: Maps, areas: np.ndarray, count: int, per_class: int, seed: int, file: Location, field: str) -> None:
    if count < 2 * (strata := int((areas > 0).sum())):
        raise UserError(f"The map has {strata} classes, and each needs two points. Draw at least {2 * strata}.")
    write_points(file, draw_points(maps, areas, allocate(areas, count, per_class), seed), field)


def _correct(levels: list[dict[str, Any]], maps: Maps, areas: np.ndarray, points: Points, file: str) -> int:
    """Adds the estimates to the levels, and returns how many points they rest on."""
    tree, (distinct, inverse) = maps.taxonomy, unique_strings(points.values)
    truth, strata = maps.meaning.nodes(distinct, file)[inverse], maps.nodes_at(points.x, points.y, points.crs)
    for lacking, cause in ((strata == UNLABELLED, "lie off the map"), (truth == UNLABELLED, "have no class")):
        if lacking.all():
            raise UserError(f"All points of {file} {cause}.")
        if lacking.any():
            names = format_list(np.array(points.names)[lacking], 4)
            progress.warn(f"{lacking.sum()} points of {file} {cause}, and are left out: {names}.")
    used = (strata != UNLABELLED) & (truth != UNLABELLED)
    for level, (described, classes) in enumerate(zip(levels, tree.classes_of_label.T, strict=True)):
        known = used & (classes[truth] >= 0)
        counts = np.bincount(strata[known], minlength=len(areas))
        short, few = ([tree.nodes[n].name for n in np.flatnonzero((areas > 0) & (counts < most))] for most in (2, _FEW))
        if short and not level:
            raise UserError(
                f"Each mapped class needs two labelled points, and {format_list(short)} have fewer in {file}."
            )
        if few and not level:
            progress.warn(
                f"The mapped classes {format_list(few)} have under {_FEW} points, so intervals may be too narrow."
            )
        if known.sum() < used.sum():
            # Points that are hard to label finely are no random part of the sample.
            progress.warn(
                f"{used.sum() - known.sum()} true classes stop above level {level + 1}, so it is not corrected."
            )
            continue
        found = estimate(areas, strata[known], classes[strata[known]], classes[truth[known]], tree.sizes[level])
        merged = [own | more for own, more in zip(described["classes"], found["classes"], strict=True)]
        described |= found | {"classes": merged}
    return int(used.sum())
