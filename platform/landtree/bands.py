"""Band names, and finding one band among others whatever its spelling."""

import re
from collections.abc import Sequence
from functools import cache

RGB = ("red", "green", "blue")
SENTINEL2 = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10", "B11", "B12")
SENTINEL2_USUAL = tuple(band for band in SENTINEL2 if band not in ("B01", "B09", "B10"))
# The names that STAC catalogues give them.
_COMMON_NAMES = "coastal blue green red rededge1 rededge2 rededge3 nir nir08 nir09 cirrus swir16 swir22"
_SENTINEL2_WORDS = dict(zip(_COMMON_NAMES.split(), SENTINEL2, strict=True))
# Sentinel-2 and Landsat 8 and 9 number the visible bands alike. They differ in the near infrared.
_VISIBLE = {"b2": "blue", "b3": "green", "b4": "red"}
_SYNONYMS = {"aerosol": "coastal", "nirnarrow": "nir08", "swir1": "swir16", "swir2": "swir22"}
_SYNONYMS |= {"watervapour": "nir09", "watervapor": "nir09"}


def placeholder_names(count: int) -> tuple[str, ...]:
    """What the bands of a file that names none are called."""
    return tuple(f"band{number}" for number in range(1, count + 1))


def are_placeholder_names(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"band\d+(@\d+)?", name) for name in names)


@cache
def normalise_band_name(name: str) -> str:
    """One spelling for `B4`, `b04` and `B_04`."""
    return re.sub(r"^b0+(?=\d)", "b", re.sub(r"[\s_-]", "", name.casefold()))


def sentinel2_name(name: str) -> str | None:
    """`B04` for `B4`, `b04` and `red`."""
    own = normalise_band_name(name)
    return _SENTINEL2_WORDS.get(_SYNONYMS.get(own, own)) or next(
        (b for b in SENTINEL2 if normalise_band_name(b) == own), None
    )


def are_sentinel2(names: Sequence[str]) -> bool:
    """Whether the names can be of no other sensor."""
    own = {"b8a", "rededge1", "rededge2", "rededge3"} & set(map(normalise_band_name, names))
    return bool(own) and all(map(sentinel2_name, names))


def channel_name(band: str, step: int) -> str:
    """The channel that holds a band at one step of a time series, from 1."""
    return f"{band}@{step}"


def band_of_channel(channel: str) -> str:
    return re.sub(r"@\d+$", "", channel)


def _meanings(names: Sequence[str]) -> list[str]:
    """The spellings, with colour words in place of band numbers where the numbering is certain."""
    spellings = [normalise_band_name(name) for name in names]
    sentinel2 = "b8a" in spellings or any(re.fullmatch(r"[Bb]0\d", name) for name in names)
    if sentinel2:
        words = {band: word for word, band in _SENTINEL2_WORDS.items()}
        return [words.get(sentinel2_name(name) or "", normalise_band_name(name)) for name in names]
    if "b1" in spellings and len(names) < 9:
        return spellings  # On GaoFen and Landsat 7, blue is B1.
    return [_VISIBLE.get(name) or _SYNONYMS.get(name, name) for name in spellings]


def visible_bands(names: Sequence[str]) -> list[int]:
    """Where red, green and blue are, or else three bands to show in their place."""
    found = [band for band in find_bands(RGB, list(map(band_of_channel, names))) if band is not None]
    if len(found) == 3:
        return found
    return [0, 1, 2] if len(names) == 3 else [len(names) - 1, len(names) // 2, 0]


def find_bands(wanted: Sequence[str], available: Sequence[str]) -> list[int | None]:
    """For each wanted band, its position in `available`, or None."""
    by_spelling = {normalise_band_name(name): position for position, name in enumerate(available)}
    by_meaning = {meaning: position for position, meaning in enumerate(_meanings(available))}
    return [
        by_spelling.get(normalise_band_name(name), by_meaning.get(meaning))
        for name, meaning in zip(wanted, _meanings(wanted), strict=True)
    ]
