"""Zip and tar deliveries, and the XML in them, read without trusting them."""

import os
import re
import shutil
import tarfile
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from defusedxml import DefusedXmlException, ElementTree

from landtree.errors import UnreadableFileError, UserError
from landtree.storage.files import digest, lock
from landtree.storage.listing import file_stamp
from landtree.storage.paths import Location, file_size, open_bytes

MOST_METADATA_BYTES = 32 * 2**20
MOST_UNPACKED_BYTES = 32 * 2**30
_MOST_MEMBERS = 10_000
_CACHE_BYTES = 20 * 2**30
_SECONDS_IN_USE = 600
# A panchromatic image is 16 times the size of the four bands, and is not read.
_WANTED = re.compile(r"(?!.*-PAN\d?\.)[^.].*\.(tiff?|rpb|xml)", re.IGNORECASE)
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError)


def is_tar(name: str) -> bool:
    return name.lower().endswith((".tar.gz", ".tgz", ".tar"))


def parse_xml(content: bytes, source: object) -> Any:
    """Refuses entities, through which a small file can expand without bound or read other files."""
    try:
        return ElementTree.fromstring(content)
    except DefusedXmlException:
        raise UnreadableFileError(f"{source} declares XML entities, which product metadata never does.") from None
    except (ElementTree.ParseError, ValueError) as error:
        raise UnreadableFileError(f"{source} is not valid XML: {error}. Fetch it again.") from None


def read_metadata(file: Location) -> bytes:
    try:
        _require_small(file_size(file), file)
        return file.read_bytes()
    except FileNotFoundError:
        raise UnreadableFileError(f"{file} does not exist.") from None


def _require_small(size: int, source: object) -> None:
    if size > MOST_METADATA_BYTES:
        raise UnreadableFileError(f"{source} has {size:,} bytes, and metadata has at most {MOST_METADATA_BYTES:,}.")


@contextmanager
def _reading(archive: Location, buffer: int = 2**16) -> Iterator[Any]:
    try:
        with open_bytes(archive, buffer) as stream:
            yield stream
    except FileNotFoundError:
        raise UnreadableFileError(f"{archive} does not exist.") from None
    except _DAMAGE as error:
        raise UnreadableFileError(f"The archive {archive} is truncated or damaged ({error}). Fetch it again.") from None


def read_zip(archive: Location, pattern: str) -> tuple[list[str], dict[str, bytes]]:
    """All members' names, and the content of the first few whose names match."""
    with _reading(archive) as stream, zipfile.ZipFile(stream) as opened:
        wanted = [member for member in opened.infolist() if re.fullmatch(pattern, member.filename)][:4]
        for member in wanted:
            _require_small(member.file_size, f"{archive}/{member.filename}")
        return opened.namelist(), {member.filename: opened.read(member) for member in wanted}


def unpacked(archive: Location, name: str = "") -> Path:
    """A member of a tar archive, or their folder, in this machine's cache. Gzip cannot be read by range."""
    return cached(archive, lambda folder: _unpack(archive, folder)) / name


def cached(file: Location, fill: Callable[[Path], None]) -> Path:
    """A folder that `fill` makes once for each version of the file."""
    cache = Path(os.environ.get("LANDTREE_CACHE") or Path(tempfile.gettempdir()) / f"landtree-cache-{os.getuid()}")
    cache.mkdir(mode=0o700, parents=True, exist_ok=True)
    if cache.stat().st_uid != os.getuid():
        raise UserError(f"The cache {cache} belongs to another user. Set LANDTREE_CACHE to a folder of your own.")
    folder = cache / digest(file_stamp(file))
    with lock(folder):
        if not folder.is_dir():
            _make_room(cache)
            partial = folder.with_name(f".{folder.name}.partial")
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            try:
                fill(partial)
                partial.rename(folder)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
        os.utime(folder)
    return folder


def _unpack(archive: Location, folder: Path) -> None:
    room = MOST_UNPACKED_BYTES
    with _reading(archive, 2**24) as stream, tarfile.open(fileobj=stream, mode="r|*") as opened:
        for number, member in enumerate(opened):
            room -= member.size
            if room < 0 or number > _MOST_MEMBERS:
                raise UnreadableFileError(f"{archive} unpacks to more than a scene's files can be.")
            # Only the last part of a name is used, and no link is followed, so nothing lands elsewhere.
            name = PurePosixPath(member.name.replace("\\", "/")).name
            content = opened.extractfile(member) if member.isfile() and _WANTED.fullmatch(name) else None
            if content is not None:
                with (folder / name).open("wb") as file:
                    shutil.copyfileobj(content, file, 2**20)


def _make_room(cache: Path) -> None:
    kept = 0
    for folder in sorted(cache.glob("[0-9a-f]" * 16), key=lambda folder: -folder.stat().st_mtime):
        kept += sum(file.stat().st_size for file in folder.iterdir())
        if kept > _CACHE_BYTES and time.time() - folder.stat().st_mtime > _SECONDS_IN_USE:
            shutil.rmtree(folder, ignore_errors=True)
