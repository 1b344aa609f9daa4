"""The files that paths, folders and globs stand for, and what tells that one has changed."""

import glob
import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from landtree.errors import UnreadableFileError, UserError, format_list
from landtree.storage import s3
from landtree.storage.paths import Location, Url, to_location

# Files beside a raster or a vector file that change what it means.
_ADDED_SIDECARS = (".aux.xml", ".msk")
_SWAPPED_SIDECARS = {
    ".shp": (".dbf", ".shx", ".prj", ".cpg"),
    ".gpkg": (".gpkg-wal",),
    ".tif": (".tfw", ".wld", ".rpb", ".RPB"),
    ".tiff": (".tfw", ".wld", ".rpb", ".RPB"),
    ".png": (".pgw", ".wld"),
    ".jpg": (".jgw", ".wld"),
    ".jp2": (".j2w",),
} | dict.fromkeys((".img", ".dat", ".bsq", ".bil", ".bip", ".raw"), (".hdr",))


def _sidecar_names(name: str) -> list[str]:
    stem, dot, suffix = name.rpartition(".")
    swapped = _SWAPPED_SIDECARS.get(dot + suffix.lower(), ())
    return [*(name + ending for ending in _ADDED_SIDECARS), *(stem + ending for ending in swapped)]


def _is_visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX"))


def list_files(folder: Location, *, hidden: bool = False) -> list[Location]:
    """All files at any depth, in the order of their paths. Empty if there is no such folder."""
    if isinstance(folder, Url):
        prefix = folder.key and f"{folder.key}/"
        found = _listed(folder, prefix) if folder.scheme == "s3" else []
        return [url for url in found if hidden or all(map(_is_visible, url.key[len(prefix) :].split("/")))]
    if not folder.is_dir():
        return []
    children = sorted(child for child in folder.iterdir() if hidden or _is_visible(child.name))
    return [file for child in children for file in (list_files(child, hidden=hidden) if child.is_dir() else [child])]


def _listed(bucket: Url, prefix: str, deep: bool = True) -> list[Url]:
    facts = {key: (size, etag) for key, size, etag in s3.objects(bucket.host, prefix, deep=deep)}
    return [
        Url("s3", bucket.host, key, listed=tuple(facts[own] for own in (key, *_sidecar_names(key)) if own in facts))
        for key in sorted(facts, key=lambda key: key.split("/"))
    ]


def expand_path(where: str | Location) -> tuple[list[Location], Location]:
    """The files that one path, folder or glob stands for, and the folder that they lie under."""
    location = to_location(where)
    if isinstance(location, Url):
        return _expand_url(location)
    if location.is_file():
        return [location], location.parent
    if location.is_dir() or not glob.has_magic(str(location)):
        return list_files(location), location
    root = next(parent for parent in location.parents if parent.is_dir())
    hits = sorted(glob.glob(str(location.relative_to(root)), root_dir=root, recursive=True))  # noqa: PTH207
    found = (file for hit in hits for file in (list_files(root / hit) if (root / hit).is_dir() else [root / hit]))
    return list(dict.fromkeys(found)), root


def _expand_url(url: Url) -> tuple[list[Location], Location]:
    if url.scheme != "s3":
        return [url], url.parent
    if url.is_file():
        return [with_sidecars(url)], url.parent
    magic = re.search(r"[*?\[]", url.key)
    if (inside := list_files(url)) or not magic:
        return inside, url
    fixed = url.key[: magic.start()]
    root, pattern = url.with_key(fixed.rpartition("/")[0]), re.compile(f"{_glob_pattern(url.key)}(/.*)?")
    matches = [found for found in _listed(url, fixed) if pattern.fullmatch(found.key)]
    return [found for found in matches if all(map(_is_visible, found.parts[len(root.parts) :]))], root


def _glob_pattern(text: str) -> str:
    meanings = {"**/": "(.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    pieces = re.split(r"(\*\*/?|\*|\?|\[[^\]/]+\])", text)
    return "".join(
        meanings.get(piece, piece.replace("[!", "[^")) if index % 2 else re.escape(piece)
        for index, piece in enumerate(pieces)
    )


def with_sidecars(url: Url) -> Url:
    """The URL with what a listing tells of it, where the bucket may be listed."""
    if url.listed or url.scheme != "s3":
        return url
    try:
        beside = _listed(url, url.key.removesuffix(url.suffix) + ".", deep=False)
    except UserError:
        return url
    return next((replace(url, listed=found.listed) for found in beside if found == url), url)


def find_files(places: Iterable[str | Location], suffixes: Collection[str], what: str) -> dict[Location, Location]:
    """Each file of a wanted kind, with the folder it was found under. A file that is named is of any kind."""
    found: dict[Location, Location] = {}
    for place in places:
        files, root = expand_path(place)
        wanted = files if files == [to_location(place)] else [file for file in files if file.suffix.lower() in suffixes]
        if not wanted:
            raise not_found_error(place, what, f"no file ending in {format_list(suffixes, 12)}", bool(files))
        for file in wanted:
            found.setdefault(file, root)
    return found


def not_found_error(place: str | Location, what: str, lack: str, has_files: bool) -> UserError:
    location = to_location(place)
    if has_files or glob.has_magic(str(location)) or (isinstance(location, Path) and location.is_dir()):
        return UserError(f"Cannot find the {what}: {location} has {lack}.")
    return UnreadableFileError(f"Cannot find the {what}: {location} does not exist.")


def file_stamp(file: Location) -> list[Any]:
    """What tells that a file, or one of its sidecars, has changed."""
    try:
        if isinstance(file, Url):
            return [str(file), *map(list, with_sidecars(file).listed or [file.version()])]
        sidecars = [file.with_name(name) for name in _sidecar_names(file.name)]
        states = [file.stat(), *(sidecar.stat() for sidecar in sidecars if sidecar.is_file())]
    except FileNotFoundError:
        return [str(file), "missing"]  # Whoever opens it says so.
    return [str(file), *([state.st_size, state.st_mtime_ns] for state in states if state.st_size)]
