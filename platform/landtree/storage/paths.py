"""Where a file is: a local path, or a URL that behaves like one."""

import io
import os
import posixpath
import re
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO
from urllib.parse import quote, unquote, urlsplit

from landtree.errors import UserError
from landtree.storage import http, s3

_SCHEMES = ("s3", "https", "http")


@dataclass(frozen=True, order=True, repr=False)
class Url:
    """An object in S3 or on the web. Its text and its identity leave out the query, which may be a secret."""

    scheme: str
    host: str
    key: str
    query: str = field(default="", compare=False)
    spelt: str = field(default="", compare=False)
    """The path as the user's address has it, since a signature covers its exact escapes."""
    login: str = field(default="", compare=False)
    needs_token: bool = field(default=False, compare=False)
    """Whether the Planetary Computer must sign it."""
    listed: tuple[tuple[int, str], ...] | None = field(default=None, compare=False)
    """If a listing told: the size and ETag of the object, and of each of its sidecars."""

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}/{self.key}"

    __repr__ = __str__

    def __truediv__(self, name: str | PurePosixPath | Path) -> "Url":
        return self.with_key(posixpath.join(self.key, str(name)))

    def with_key(self, key: str) -> "Url":
        key = posixpath.normpath(f"/{key}").lstrip("/")
        return Url(self.scheme, self.host, key, self.query, "", self.login, self.needs_token)

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def parts(self) -> tuple[str, ...]:
        return (self.host, *filter(None, self.key.split("/")))

    @property
    def parent(self) -> "Url":
        return self.with_key(self.key.rpartition("/")[0])

    def with_name(self, name: str) -> "Url":
        return self.parent / name

    def with_suffix(self, suffix: str) -> "Url":
        return self.with_name(self.stem + suffix)

    @property
    def address(self) -> str:
        """The whole web address, to be sent and never shown."""
        login, query = self.login and f"{self.login}@", self.query and f"?{self.query}"
        path = quote(self.spelt, safe="/%:@,=+~()!$&'*;") or f"/{quote(self.key)}"
        address = f"{self.scheme}://{login}{self.host}{path}{query}"
        return http.signed_for_planetary_computer(address) if self.needs_token else address

    def version(self) -> tuple[int, str]:
        """The size, and a text that changes with the content."""
        if self.listed:
            return self.listed[0]
        return s3.head(self.host, self.key) if self.scheme == "s3" else http.head(self.address)

    def is_file(self) -> bool:
        try:
            return bool(self.key) and bool(self.version())
        except FileNotFoundError:
            return False

    def read_bytes(self, span: tuple[int, int] | None = None) -> bytes:
        if self.scheme == "s3":
            return s3.get(self.host, self.key, span)
        return http.request(self.address, span=span).content

    def write_bytes(self, content: bytes) -> None:
        s3.put(self._bucket, self.key, content)

    def upload(self, file: Path) -> None:
        s3.upload(self._bucket, self.key, file)

    def unlink(self, missing_ok: bool = True) -> None:
        s3.delete(self._bucket, self.key)

    @property
    def _bucket(self) -> str:
        if self.scheme != "s3":
            raise UserError(f"Cannot write to {self}. Give a local folder or an s3:// address.")
        return self.host


Location = Path | Url


def is_url(text: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", text))


def to_location(where: "str | Location") -> Location:
    """A URL, or an absolute path. Links are kept, since their names may be the labels."""
    if isinstance(where, Url):
        return where
    text = str(where)
    if not is_url(text):
        return Path(os.path.abspath(Path(text).expanduser()))  # noqa: PTH100
    scheme, _, rest = text.partition("://")
    if scheme == "file":
        return Path(unquote(rest))
    if scheme not in _SCHEMES:
        raise UserError(f"{scheme}:// addresses are not supported. Give a path, or an s3:// or https:// address.")
    if scheme == "s3":
        bucket, _, key = rest.partition("/")
        if "@" in bucket:
            raise UserError("An s3:// address cannot hold credentials. Give them in the usual AWS settings.")
        return Url(scheme, bucket, key.strip("/"))
    parts = urlsplit(text)
    login, _, host = parts.netloc.rpartition("@")
    return Url(scheme, host, unquote(parts.path).strip("/"), parts.query, parts.path, login)


def local_path(where: "str | Location") -> Path:
    location = to_location(where)
    if isinstance(location, Url):
        raise UserError(f"{location} must be a local path.")
    return location


def file_size(file: Location) -> int:
    return file.version()[0] if isinstance(file, Url) else file.stat().st_size


def relative_parts(location: Location, folder: Location) -> tuple[str, ...] | None:
    """The names that lead from `folder` to `location`, or None if it does not lie there."""
    above = folder.parts
    return location.parts[len(above) :] if location.parts[: len(above)] == above else None


def open_bytes(file: Location, buffer: int = 2**16) -> BinaryIO:
    """A file to read and seek in. A remote one is fetched by ranges of `buffer` bytes."""
    return file.open("rb") if isinstance(file, Path) else io.BufferedReader(_Ranges(file), buffer)


class _Ranges(io.RawIOBase):
    def __init__(self, url: Url) -> None:
        self._url, self._size, self._position = url, url.version()[0], 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, (0, self._position, self._size)[whence] + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        end = min(self._size, self._position + len(buffer))
        content = self._url.read_bytes((self._position, end)) if end > self._position else b""
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)
