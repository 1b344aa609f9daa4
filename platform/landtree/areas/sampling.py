"""Drawing a stratified random sample of points from class maps."""

import numpy as np

from landtree.areas.estimator import MIN_POINTS_PER_STRATUM, allocate_points
from landtree.areas.maps import ClassMaps, MappedPixels
from landtree.errors import ConfigError
from landtree.imagery.geo.grid import WGS84, apply_transform, transformer


def draw_points(maps: ClassMaps, node_areas: np.ndarray, count: int, per_class: int, seed: int) -> np.ndarray:
    """Draws (count, 2) longitudes and latitudes, in random order, with the mapped classes as strata.

    Every hectare of a stratum is as likely as any other. A stratum's pixels are thought of as laid end to end, each
    as long as its area, and a point is a random offset along that line.
    """
    stratum_count = int((node_areas > 0).sum())
    min_count = MIN_POINTS_PER_STRATUM * stratum_count
    if count < min_count:
        raise ConfigError(f"The map has {stratum_count} classes, and each needs two points. Draw at least {min_count}.")

    counts = allocate_points(node_areas, count, per_class)
    generator = np.random.default_rng(seed)
    offsets_by_node = {node: generator.random(counts[node]) * node_areas[node] for node in np.flatnonzero(counts)}

    points = []
    starts = np.zeros(len(node_areas))
    for pixels in maps.read_pixels():
        ends = starts + np.bincount(pixels.nodes, pixels.hectares, len(node_areas))
        for node, offsets in offsets_by_node.items():
            in_window = (offsets >= starts[node]) & (offsets < ends[node])
            if in_window.any():
                points.append(_locate_offsets(pixels, int(node), offsets[in_window] - starts[node]))
        starts = ends
    return generator.permutation(np.concatenate(points))


def _locate_offsets(pixels: MappedPixels, node: int, offsets: np.ndarray) -> np.ndarray:
    """Returns, in degrees, the centres of the node's pixels that lie at these offsets in hectares."""
    in_stratum = pixels.nodes == node
    pixel_ends = pixels.hectares[in_stratum].cumsum()
    chosen = pixel_ends[:-1].searchsorted(offsets, "right")
    rows, columns = np.divmod(pixels.flat_indices[in_stratum][chosen], pixels.grid.width)
    x, y = apply_transform(pixels.grid.transform, columns + 0.5, rows + 0.5)
    return np.column_stack(transformer(pixels.grid.crs, WGS84).transform(x, y))
