"""Sentinel-2's conventions: reflectance is (DN + offset) / 10,000, and DN 0 is no data."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from landtree.bands import SENTINEL2, SENTINEL2_USUAL, sentinel2_name
from landtree.errors import UnreadableFileError
from landtree.imagery.formats.archives import parse_xml
from landtree.imagery.geo.grid import sample_windows
from landtree.imagery.scenes.band_files import BandScene
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.dates import day_in
from landtree.imagery.scenes.raster import RasterScene

OFFSET = -1000
QUANTIFICATION = 10_000
_FIRST_BASELINE_WITH_OFFSET = 4.0
_SATURATED = 65535
# With the offset in it, a scene has next to no values this far below 1000.
_DARK, _DARK_SHARE = 900, 0.001
Kind = TypeVar("Kind", BandScene, RasterScene)


def baseline_in(*texts: object) -> float | None:
    """From `05.09`, or from a product name with `_N0509_`. Reprocessing changes it, so no date can stand in."""
    for text in map(str, texts):
        if found := re.fullmatch(r"N?(\d\d?)\.(\d\d?)", text) or re.search(r"_N(\d\d)(\d\d)(?:_|\b)", text):
            return float(f"{found[1]}.{found[2]}")
    return None


def offset_of_baseline(baseline: float) -> tuple[int, str]:
    return OFFSET if baseline >= _FIRST_BASELINE_WITH_OFFSET else 0, f"baseline {baseline:05.2f}"


def offset_from_pixels(scene: Scene) -> tuple[int, str]:
    dark_bands = [band for band in scene.bands if sentinel2_name(band) in ("B02", "B04", "B12")] or scene.bands[:3]
    read = [scene.read_source(scene.positions(dark_bands), window) for window in sample_windows(scene.grid, 9)]
    values = np.concatenate([stored[valid & (stored != 0)] for stored, valid in read])
    if values.size and (values < _DARK).mean() > _DARK_SHARE:
        return 0, f"the pixels, many of which are below {_DARK}"
    return OFFSET, f"the pixels, almost none of which is below {_DARK}"


def as_reflectance(
    scene: Kind, offsets: float | Sequence[float], reason: str, quantification: float = QUANTIFICATION
) -> Kind:
    """Replaces whatever units the files declare, so that no offset is applied twice."""
    per_band = np.broadcast_to(offsets, len(scene.bands))
    note = f"The offset is {per_band[0]:g} DN, by {reason}."
    scene = replace(
        with_usual_bands(scene),
        scale=(1 / quantification,) * len(scene.bands),
        offset=tuple((per_band / quantification).tolist()),
        nodata=0 if scene.nodata is None and isinstance(scene, BandScene) else scene.nodata,
        gaps=True,
        notes=(*scene.notes, note),
    )
    empty: dict[str, Any] = (
        {"empty_values": (0, _SATURATED)} if isinstance(scene, BandScene) else {"zero_is_empty": True}
    )
    return replace(scene, **empty)


def with_usual_bands(scene: Kind) -> Kind:
    """The papers' ten: all but those at 60 m."""
    usual = tuple(band for band in scene.bands if sentinel2_name(band) in SENTINEL2_USUAL)
    return replace(scene, default_bands=usual or None, sensor="sentinel-2")


def from_safe_metadata(scene: BandScene, content: bytes, source: object, given: float | None) -> BandScene:
    fields: dict[str, list] = {}
    for element in parse_xml(content, source).iter():
        fields.setdefault(element.tag.rpartition("}")[2], []).append(element)

    def text(*names: str) -> str | None:
        return next((fields[name][0].text for name in names if name in fields), None)

    scene = replace(scene, day=day_in(text("PRODUCT_START_TIME")) or scene.day)
    baseline = baseline_in(text("PROCESSING_BASELINE"))
    try:
        names = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
        quantification = float(text(*names) or QUANTIFICATION)
        listed = fields.get("BOA_ADD_OFFSET") or fields.get("RADIO_ADD_OFFSET") or []
        by_band = {SENTINEL2[int(element.get("band_id"))]: float(element.text) for element in listed}
        offsets = [by_band[band] for band in scene.bands] if by_band else None
    except (ValueError, TypeError, LookupError) as error:
        raise UnreadableFileError(f"{source} has unusable reflectance settings ({error!r}). Fetch it again.") from None
    if given is not None:
        return as_reflectance(scene, given, "data.offset", quantification)
    if offsets is not None:
        return as_reflectance(scene, offsets, "the product's metadata", quantification)
    if baseline is None:
        raise UnreadableFileError(f"{source} states no processing baseline. Fetch it again, or set data.offset.")
    return as_reflectance(scene, *offset_of_baseline(baseline), quantification)


def without_metadata(scene: Kind, given: float | None) -> Kind:
    """Band files or a stack. A stack is often harmonised already, so only stated facts give it an offset."""
    if given is not None:
        return as_reflectance(scene, given, "data.offset")
    if np.dtype(scene.dtype).kind == "f" or np.dtype(scene.dtype).itemsize == 1:
        return with_usual_bands(scene)
    if any(scale != 1 for scale in scene.scale):
        stated = [offset / scale for offset, scale in zip(scene.offset, scene.scale, strict=True)]
        return as_reflectance(scene, stated, "the file's own scale and offset", 1 / scene.scale[0])
    baseline = baseline_in(scene.tags.get("processing_baseline"), *reversed(scene.path.parts[-5:]), scene.name)
    if baseline is not None:
        offset, reason = offset_of_baseline(baseline)
        if offset and not offset_from_pixels(scene)[0]:
            offset, reason = 0, f"the pixels, which have lost the offset of {reason} already"
        return as_reflectance(scene, offset, reason)
    if isinstance(scene, RasterScene):
        return as_reflectance(scene, 0, "default, since the file states no baseline")
    offset, reason = offset_from_pixels(scene)
    doubt = (
        "Band files without a baseline are taken to hold the +1000 offset, as their pixels suggest. "
        "If they do not, set data.offset to 0."
    )
    return replace(as_reflectance(scene, offset, reason), warnings=(doubt,) if offset else ())
