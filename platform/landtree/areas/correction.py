"""Checking a labelled sample against the maps, and estimating each level from it."""

from typing import NamedTuple

import numpy as np

from landtree.areas.estimator import MIN_POINTS_PER_STRATUM, LevelEstimates, StratifiedSample, estimate_level
from landtree.areas.maps import ClassMaps
from landtree.areas.sample_files import ReferencePoints
from landtree.errors import DataError, format_list
from landtree.imagery.labels.mapping import unique_strings
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.utils import progress

# With fewer points in a stratum, the normal intervals are too narrow.
_MIN_ADVISED_POINTS = 20


class Correction(NamedTuple):
    """What a labelled sample tells about the maps."""

    point_count: int
    """How many points the estimates rest on."""
    levels: list[LevelEstimates | None]
    """None for a level that some points' true classes do not reach."""


def correct_areas(maps: ClassMaps, node_areas: np.ndarray, points: ReferencePoints, source: str) -> Correction:
    """Estimates the true areas and the maps' accuracy at each level. `source` names the sample in messages."""
    taxonomy = maps.taxonomy
    distinct, inverse = unique_strings(points.values)
    true_nodes = maps.mapping.nodes(distinct, source)[inverse]
    mapped_nodes = maps.read_nodes_at(points.x, points.y, points.crs)

    is_off_map = mapped_nodes == UNLABELLED
    is_unlabelled = true_nodes == UNLABELLED
    _report_unusable_points(points, is_off_map, "lie off the map", source)
    _report_unusable_points(points, is_unlabelled, "have no class", source)
    is_usable = ~is_off_map & ~is_unlabelled
    true_nodes = true_nodes[is_usable]
    mapped_nodes = mapped_nodes[is_usable]
    _check_stratum_sizes(taxonomy, node_areas, mapped_nodes, source)

    sample = StratifiedSample(node_areas, mapped_nodes)
    levels: list[LevelEstimates | None] = []
    for level, class_of_label in enumerate(taxonomy.classes_of_label.T):
        true_classes = class_of_label[true_nodes]
        too_coarse = int((true_classes == UNLABELLED).sum())
        if too_coarse:
            # Points that are hard to label finely are no random part of the sample, so they cannot be dropped.
            progress.warn(f"{too_coarse} true classes stop above level {level + 1}, so it is not corrected.")
            levels.append(None)
        else:
            levels.append(estimate_level(sample, class_of_label[mapped_nodes], true_classes, taxonomy.sizes[level]))
    return Correction(len(true_nodes), levels)


def _report_unusable_points(points: ReferencePoints, is_unusable: np.ndarray, cause: str, source: str) -> None:
    if is_unusable.all():
        raise DataError(f"All points of {source} {cause}.")
    if is_unusable.any():
        names = format_list(np.array(points.names)[is_unusable], 4)
        progress.warn(f"{is_unusable.sum()} points of {source} {cause}, and are left out: {names}.")


def _check_stratum_sizes(taxonomy: Taxonomy, node_areas: np.ndarray, mapped_nodes: np.ndarray, source: str) -> None:
    counts = np.bincount(mapped_nodes, minlength=len(node_areas))

    def strata_below(min_points: int) -> str:
        nodes = np.flatnonzero((node_areas > 0) & (counts < min_points))
        return format_list(taxonomy.nodes[node].name for node in nodes)

    too_small = strata_below(MIN_POINTS_PER_STRATUM)
    if too_small:
        raise DataError(f"Each mapped class needs two labelled points, and {too_small} have fewer in {source}.")
    small = strata_below(_MIN_ADVISED_POINTS)
    if small:
        progress.warn(
            f"The mapped classes {small} have under {_MIN_ADVISED_POINTS} points, so intervals may be too narrow."
        )
