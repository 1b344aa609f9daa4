"""Sentinel-2 scenes from STAC items, item collections, catalogues and API searches."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from landtree.bands import SENTINEL2, sentinel2_name
from landtree.errors import UnreadableFileError, UserError, redact_urls
from landtree.imagery.scenes.band_files import SCL, BandScene, open_band_scene
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.dates import day_in
from landtree.imagery.sources.base import ReadOptions, SceneRef
from landtree.imagery.sources.sentinel2 import (
    QUANTIFICATION,
    as_reflectance,
    baseline_in,
    offset_from_pixels,
    offset_of_baseline,
)
from landtree.storage import http
from landtree.storage.files import digest
from landtree.storage.paths import Location, Url, is_url, to_location

MOST_ITEMS = 100_000
_MOST_DOCUMENTS = 110_000
_APPLIED = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")
Item = dict[str, Any]


def read_document(file: Location) -> Item | None:
    """The file's JSON, if it is STAC."""
    try:
        document = json.loads(file.read_bytes())
    except FileNotFoundError:
        raise UnreadableFileError(f"{file} does not exist.") from None
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise UnreadableFileError(f"{file} is not valid JSON: {error}. Fetch it again.") from None
    if not isinstance(document, dict):
        return None
    features = document.get("features")
    if isinstance(features, list):
        return document if all(isinstance(item, dict) and "assets" in item for item in features) else None
    return document if "stac_version" in document or "assets" in document else None


def search(api: str, parameters: Mapping[str, Any], most: int | None) -> list[SceneRef]:
    endpoint = to_location(api)
    if not isinstance(endpoint, Url) or endpoint.scheme == "s3":
        raise UserError(f"`stac` is the https:// address of a STAC API, not {api}.")
    endpoint = endpoint if endpoint.name == "search" else endpoint / "search"
    body = {"limit": min(100, most or 100), **parameters}
    if "datetime" in body:
        body["datetime"] = _interval(body["datetime"])
    return sources_in(_fetch(endpoint.address, "POST", body), endpoint, endpoint.parent, body, most)


def _interval(text: str) -> str:
    """The API takes whole timestamps alone, and a day means all of it."""
    start, _, end = text.partition("/")
    ends = zip((start, end or start), ("T00:00:00Z", "T23:59:59Z"), strict=True)
    return "/".join(moment + time if len(moment) == len("2023-01-01") else moment for moment, time in ends)


def _fetch(address: str, method: str, body: Any) -> Item:
    try:
        return http.request(address, method=method, body=body).json()
    except (FileNotFoundError, ValueError) as error:
        if isinstance(error, UserError):
            raise
        raise UserError(f"{address} does not answer as a STAC API does.") from None


def sources_in(
    document: Item, place: Location, root: Location, body: Any = None, most: int | None = None
) -> list[SceneRef]:
    sources: dict[str, SceneRef] = {}
    for item, origin, alone in _items(document, place, body):
        source = _source(item, origin, root, alone)
        sources.setdefault(source.name, source)
        if len(sources) == most:
            break
        if len(sources) > MOST_ITEMS:
            raise UserError(f"{place} gives more than {MOST_ITEMS:,} items. Narrow the search.")
    if not sources:
        raise UserError(f"{place} gives no items. Check the collections, the place and the dates.")
    return list(sources.values())


def _items(first: Item, start: Location, body: Any) -> Iterator[tuple[Item, Location, bool]]:
    """Each item, the file that it stands in, and whether it has that file to itself."""
    pending, seen = [(first, start, body)], set[tuple[str, ...]]()
    while pending:
        document, place, sent = pending.pop()
        if document.get("type") == "Feature":
            yield document, place, True
            continue
        for item in document.get("features", ()):
            yield item, place, False
        for link in document.get("links", ()):
            paging = link.get("rel") == "next"
            if not (paging and document.get("features")) and link.get("rel") not in ("item", "child"):
                continue
            target = _resolved(link["href"], place)
            asked = {**(sent or {}), **link.get("body", {})} if link.get("merge") else link.get("body")
            visit = (str(target), getattr(target, "query", ""), digest(asked))
            if len(seen) > _MOST_DOCUMENTS or (paging and visit in seen):
                raise UserError(f"The pages of {start} do not end.")
            if visit in seen:
                continue
            seen.add(visit)
            if link.get("method") == "POST" and isinstance(target, Url):
                pending.append((_fetch(target.address, "POST", asked), target, asked))
            elif following := read_document(target):
                pending.append((following, target, asked))


def _resolved(href: str, place: Location) -> Location:
    """A remote document must not point at this machine's files."""
    if isinstance(place, Url) and not is_url(href):
        path, _, query = href.partition("?")
        beside = place.with_key(path) if path.startswith("/") else place.parent / path if path else place
        return replace(beside, query=query) if query else beside
    target = to_location(href if is_url(href) else place.parent / href)
    if isinstance(place, Url) and not isinstance(target, Url):
        raise UserError(f"{place} points at the local file {target}.")
    if isinstance(target, Url) and target.host.endswith(".blob.core.windows.net") and not target.query:
        return replace(target, needs_token=True)
    return target


def _band_assets(item: Item) -> dict[str, Item]:
    named = ((SCL if key.upper() == SCL else sentinel2_name(key), asset) for key, asset in item["assets"].items())
    return {band: asset for band, asset in named if band}


def is_sentinel2(item: Item) -> bool:
    if not isinstance(item.get("assets"), dict) or not isinstance(properties := item.get("properties"), dict):
        return False
    platform = str(properties.get("platform") or properties.get("constellation") or "sentinel-2").casefold()
    return platform.startswith(("sentinel", "s2")) and bool(_band_assets(item).keys() - {SCL})


def _source(item: Item, origin: Location, root: Location, alone: bool) -> SceneRef:
    try:
        name, properties = str(item["id"]).replace("/", "_").lstrip("."), item["properties"]
        assets = _band_assets(item)
        layers = {band: _resolved(asset["href"], origin) for band, asset in assets.items()}
    except (KeyError, TypeError, AttributeError) as error:
        raise UnreadableFileError(f"{origin} holds an item that is not valid STAC ({error!r}).") from None
    if not is_sentinel2(item):
        raise UserError(f"The item {name} in {origin} is not Sentinel-2 with an asset per band.")
    # An item that lies beside some of its assets is a partial download, and those are all it has.
    beside = {band: file for band, file in layers.items() if not is_url(assets[band]["href"])}
    if beside.keys() - {SCL}:
        layers = {band: file for band, file in beside.items() if file.is_file()}
    declared: Item = next((assets[band] for band in SENTINEL2 if band in layers), {})
    described = (declared.get("raster:bands") or declared.get("bands") or [{}])[0] | declared
    facts = {
        "datetime": properties.get("datetime") or properties.get("start_datetime"),
        "baseline": baseline_in(
            *map(
                properties.get,
                ("s2:processing_baseline", "processing:version", "s2:product_uri", "sentinel:product_id"),
            ),
            name,
        ),
        "applied": next((properties[key] for key in _APPLIED if key in properties), None),
        "offset": described.get("offset", described.get("raster:offset")),
    }
    # Asking a web server about every asset of a thousand items would take minutes, so the item speaks for them.
    files = [file for file in layers.values() if not isinstance(file, Url) or file.scheme == "s3"]
    identity = digest([facts, properties.get("updated"), [redact_urls(str(file)) for file in layers.values()]])
    return SceneRef(origin if alone else origin.parent / name, name, root, files, _open, (layers, facts), identity)


def _open(source: SceneRef, reading: ReadOptions) -> Scene:
    layers, facts = source.details
    if not layers.keys() - {SCL}:
        raise UnreadableFileError(f"The band files of {source.path} do not exist.")
    scene = open_band_scene(layers, source.path, source.name, sentinel2=True)
    scene = replace(scene, day=day_in(facts["datetime"]) or scene.day)
    given = reading.offset_of(source.name)
    return as_reflectance(scene, *((given, "data.offset") if given is not None else _offset(scene, facts)))


def _offset(scene: BandScene, facts: dict[str, Any]) -> tuple[float, str]:
    """Earth Search's older collection declares the offset on pixels that have lost it, whatever its flag says."""
    if facts["applied"]:
        return 0, "the item, which says that it is applied already"
    if facts["baseline"] is not None:
        offset, reason = offset_of_baseline(facts["baseline"])
    elif facts["offset"] is not None:
        offset, reason = round(facts["offset"] * QUANTIFICATION), "the asset's metadata"
    else:
        return offset_from_pixels(scene)
    return offset_from_pixels(scene) if offset and facts["applied"] is False else (offset, reason)
