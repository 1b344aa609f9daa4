"""Finding input files, and writing output so that it is whole or absent."""

import glob
import hashlib
import json
import os
import re
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from landtree.errors import UserError, listing
from landtree.runtime import progress

# Files beside a raster or a vector file that change what it means.
_ADDED_SIDECARS = (".aux.xml", ".msk")
_SWAPPED_SIDECARS = {
    ".shp": (".dbf", ".shx", ".prj", ".cpg"),
    ".gpkg": (".gpkg-wal",),
    ".tif": (".tfw", ".wld"),
    ".tiff": (".tfw", ".wld"),
    ".png": (".pgw", ".wld"),
    ".jpg": (".jgw", ".wld"),
}


def is_url(location: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", location))


def local_path(location: str | Path) -> Path:
    """An absolute path. Links are kept, since their names may be the labels."""
    if is_url(str(location)):
        scheme = str(location).partition("://")[0]
        raise UserError(f"{scheme}:// addresses are not supported. Give a path on a mounted file system.")
    return Path(os.path.abspath(Path(location).expanduser()))  # noqa: PTH100


def find_files(locations: Iterable[str | Path], suffixes: Collection[str], what: str) -> dict[Path, Path]:
    """The files that files, folders and globs stand for, each with the folder it was found under."""
    found: dict[Path, Path] = {}
    for location in locations:
        path = local_path(location)
        root = path if path.is_dir() else path.parent
        if path.is_file():
            matches = [path]
        elif path.is_dir():
            matches = _files_under(path, suffixes)
        elif glob.has_magic(str(path)):
            root = next(parent for parent in path.parents if parent.is_dir())
            hits = sorted(glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True))  # noqa: PTH207
            matches = [file for hit in hits for file in _files_under(root / hit, suffixes)]
        else:
            raise UserError(f"Cannot find the {what}: {path} does not exist.")
        if not matches:
            raise UserError(f"Cannot find the {what}: {path} has no file ending in {listing(suffixes, 12)}.")
        for match in matches:
            found.setdefault(match, root)
    return found


def _files_under(path: Path, suffixes: Collection[str]) -> list[Path]:
    if not path.is_dir():
        return [path] if path.suffix.lower() in suffixes else []
    visible = sorted(child for child in path.iterdir() if not child.name.startswith((".", "__MACOSX")))
    return [file for child in visible for file in _files_under(child, suffixes)]


def stamp(path: Path) -> list[Any]:
    """What tells that a file, or one of its sidecars, has changed."""
    added = [path.with_name(path.name + ending) for ending in _ADDED_SIDECARS]
    swapped = [path.with_suffix(ending) for ending in _SWAPPED_SIDECARS.get(path.suffix.lower(), ())]
    if not path.is_file():
        raise UserError(f"{path} does not exist.")
    states = [file.stat() for file in (path, *added, *swapped) if file.is_file()]
    return [str(path), *([state.st_size, state.st_mtime_ns] for state in states if state.st_size)]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@contextmanager
def written_whole(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yields a name to write to, which becomes `path` only if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        if durable:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, value: Any, *, durable: bool = True) -> None:
    with written_whole(path, durable=durable) as partial:
        partial.write_text(json.dumps(value, indent=1, allow_nan=False), encoding="utf-8")


def read_json(path: Path) -> Any:
    """The file's content, or None if there is no such file."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        return None
    except ValueError:
        raise UserError(f"{path} is damaged. Delete it, or run again with --fresh.") from None


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot create the folder {path}: {error.strerror}.") from None
    return path


@contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    """Waits until no other process works on `folder`."""
    lock = FileLock(make_folder(folder.parent) / f".{folder.name}.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        progress.show(f"Waiting for another landtree that works on {folder}")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
