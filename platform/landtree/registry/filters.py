"""Choosing among registered versions by their cards."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

from landtree.bands import find_bands, normalise_band_name
from landtree.registry.cards import tree_digest
from landtree.registry.results import VersionCard
from landtree.storage.paths import to_location
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.files import find_built_in

TextField = Literal["task", "method", "backbone", "data_fingerprint"]

_SENSOR_ABBREVIATIONS = {"s2": "sentinel2", "gf": "gaofen", "gf1": "gaofen1", "gf2": "gaofen2"}


def filter_by_pattern(cards: list[VersionCard], field: TextField, pattern: str) -> list[VersionCard]:
    """Keeps the cards whose field matches a pattern, in which `*` stands for anything and case does not count."""
    return [card for card in cards if fnmatchcase(card[field].casefold(), pattern.casefold())]


def filter_by_taxonomy(cards: list[VersionCard], taxonomy: str | Path) -> list[VersionCard]:
    """Keeps the models with the classes of a built-in taxonomy or a file. Any other text is matched by name."""
    if find_built_in(taxonomy) or to_location(taxonomy).is_file():
        digest = tree_digest(Taxonomy.load(taxonomy))
        return [card for card in cards if card["tree"] == digest]
    return [card for card in cards if card["taxonomy"] == str(taxonomy)]


def filter_by_sensor(cards: list[VersionCard], sensor: str) -> list[VersionCard]:
    """Keeps the models whose sensor's name starts so: `gaofen` also finds Gaofen-2. `plain` finds those without."""
    prefix = normalise_band_name(sensor)
    prefix = _SENSOR_ABBREVIATIONS.get(prefix, prefix)
    return [card for card in cards if normalise_band_name(card["sensor"] or "plain").startswith(prefix)]


def filter_by_bands(cards: list[VersionCard], bands: Sequence[str]) -> list[VersionCard]:
    """Keeps the models that need no other bands than these, which may be one text with commas."""
    if isinstance(bands, str):
        bands = [band.strip() for band in bands.split(",")]
    band_lists = {tuple(card["bands"]) for card in cards}  # Thousands of versions share a few.
    satisfied = {needed for needed in band_lists if None not in find_bands(needed, bands)}
    return [card for card in cards if tuple(card["bands"]) in satisfied]
