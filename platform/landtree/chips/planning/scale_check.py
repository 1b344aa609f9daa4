"""Warning of images whose values are on another scale than the rest, such as reflectances among digital numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from landtree.errors import format_list
from landtree.imagery.geo.grid import sample_windows
from landtree.imagery.scenes.time_series import Acquisition

_MAX_SAMPLED_SCENES = 200
_WINDOWS_PER_SCENE = 4
_MIN_SAMPLED_PIXELS = 100
_MAX_PERCENTILE_PIXELS = 10_000
_MAX_SCALE_RATIO = 20
# Nearly every multispectral scene has a dark pixel in some band, unless 1000 was added to all its values.
_MIN_MULTISPECTRAL_BANDS = 4
_DARK_DN = 500
_RAISED_DN = 900


@dataclass(frozen=True)
class _ValueRange:
    """What a sample of a scene's clear pixels shows."""

    scene_name: str
    lowest_dn: float | None
    """The lowest digital number after any offset, if the scene is multispectral and stored in 16 bits."""
    high_value: float
    """The 99th percentile of the absolute physical values."""


def check_value_scales(acquisitions: Sequence[Acquisition], scenes_are_small: bool) -> list[str]:
    """Compares samples of the scenes. Small scenes may differ more, as one may show only water, or nothing dark."""
    if len(acquisitions) < 2:
        return []
    step = 1 + len(acquisitions) // _MAX_SAMPLED_SCENES
    samples = [_sample_range(acquisition) for acquisition in acquisitions[::step]]
    ranges = [sample for sample in samples if sample is not None]
    if len(ranges) < 2:
        return []
    if scenes_are_small:
        return _check_high_values(ranges, _MAX_SCALE_RATIO**2)
    return _check_high_values(ranges, _MAX_SCALE_RATIO) + _check_lowest_values(ranges)


def _sample_range(acquisition: Acquisition) -> _ValueRange | None:
    """Returns None if the sample has too few pixels with data."""
    scene, positions = acquisition
    clear_pixels = []
    for window in sample_windows(scene.grid, _WINDOWS_PER_SCENE):
        window_values = scene.read_physical(positions, window)
        is_clear = np.isfinite(window_values).all(0) & window_values.any(0)
        clear_pixels.append(window_values[:, is_clear])
    values = np.concatenate(clear_pixels, 1)
    if values.shape[1] < _MIN_SAMPLED_PIXELS:
        return None
    lowest_dn = None
    if scene.dtype in ("uint16", "int16") and len(positions) >= _MIN_MULTISPECTRAL_BANDS:
        scale, _ = scene.scale_offset(positions)
        lowest_dn = float((values / scale[:, None]).min())
    step = 1 + values.shape[1] // _MAX_PERCENTILE_PIXELS
    high_value = float(np.percentile(np.abs(values[:, ::step]), 99))
    return _ValueRange(scene.name, lowest_dn, high_value)


def _check_high_values(ranges: Sequence[_ValueRange], max_ratio: float) -> list[str]:
    median = float(np.median([sample.high_value for sample in ranges]))
    names = [
        sample.scene_name for sample in ranges if not median / max_ratio <= sample.high_value <= median * max_ratio
    ]
    if not names:
        return []
    return [f"The values of {format_list(names)} sit on another scale than the others', which reach {median:.4g}."]


def _check_lowest_values(ranges: Sequence[_ValueRange]) -> list[str]:
    lowest_by_name = {sample.scene_name: sample.lowest_dn for sample in ranges if sample.lowest_dn is not None}
    raised_names = [name for name, lowest in lowest_by_name.items() if lowest >= _RAISED_DN]
    dark_count = sum(lowest < _DARK_DN for lowest in lowest_by_name.values())
    if not raised_names or 2 * dark_count < len(lowest_by_name):
        return []
    return [
        f"The values of {format_list(raised_names)} sit on another scale: none is below {_RAISED_DN}, "
        "unlike the others'. That is cloud, or Sentinel-2's +1000 offset, which data.offset removes."
    ]
