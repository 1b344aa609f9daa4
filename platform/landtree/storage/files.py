"""Writing, locally or in S3, so that a file is whole or absent."""

import hashlib
import json
import os
import shutil
import socket
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from landtree.errors import ExecutionError, UserError, is_disk_full
from landtree.storage.listing import list_files
from landtree.storage.locks import leased
from landtree.storage.paths import Location, Url, relative_parts
from landtree.utils import progress

PRIVATE_FOLDER = "LANDTREE_PRIVATE_RAY_FOLDER"
"""The variable that tells a private Ray's workers which folder is cleared up after them."""
Target = TypeVar("Target", bound=Location)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@contextmanager
def atomic_write(target: Location, *, durable: bool = True) -> Iterator[Path]:
    """Yields a local name to write to, which becomes `target` only if the block ends well."""
    if isinstance(target, Url):
        with tempfile.TemporaryDirectory(prefix="landtree-") as scratch:
            yield Path(scratch) / target.name
            target.upload(Path(scratch) / target.name)
        return
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        make_folder(target.parent)
        yield partial
        if durable:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        if is_disk_full(error):
            raise ExecutionError(
                f"The disk is full at {target.parent}. Free some space and run the same command again."
            ) from None
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(target: Location, content: bytes, *, durable: bool = True) -> None:
    if isinstance(target, Url) and len(content) < 2**26:
        return target.write_bytes(content)
    with atomic_write(target, durable=durable) as partial:
        partial.write_bytes(content)


def write_json(target: Location, value: Any, *, durable: bool = True) -> None:
    write_bytes(target, json.dumps(value, indent=1, allow_nan=False).encode(), durable=durable)


def read_json(file: Location) -> Any:
    """The file's content, or None if there is no such file."""
    try:
        return json.loads(file.read_bytes())
    except FileNotFoundError:
        return None
    except (json.JSONDecodeError, UnicodeDecodeError):
        raise UserError(f"{file} is damaged. Delete it, or run again with --fresh.") from None


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (PermissionError, FileExistsError, NotADirectoryError, FileNotFoundError) as error:
        raise UserError(f"Cannot create the folder {path}: {error.strerror}.") from None
    return path


def copy_folder(source: Location, target: Target) -> Target:
    for file in list_files(source):
        write_bytes(target / "/".join(relative_parts(file, source) or ()), file.read_bytes())
    return target


def move_file(file: Path, target: Location) -> None:
    if isinstance(target, Url):
        target.upload(file)
    else:
        make_folder(target.parent)
        file.replace(target)


def remove_folder(folder: Location) -> None:
    if isinstance(folder, Path):
        return shutil.rmtree(folder, ignore_errors=True)
    for file in list_files(folder, hidden=True):
        file.unlink()


def state_folder(remote: Url) -> Path:
    """The folder on this machine for what a bucket cannot hold: locks, logs and SQLite."""
    base = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    return base.joinpath("landtree", *remote.with_key(remote.key).parts)


@contextmanager
def lock(folder: Location) -> Iterator[None]:
    """Waits until no other process, on any machine, works on `folder`."""
    place = state_folder(folder) if isinstance(folder, Url) else folder
    lock = FileLock(make_folder(place.parent) / f".{place.name}.lock")

    def say_so() -> None:
        progress.show(f"Waiting for another landtree that works on {folder}")

    try:
        lock.acquire(blocking=False)
    except Timeout:
        say_so()
        lock.acquire()
    try:
        if isinstance(folder, Url):
            with leased(folder.with_name(f".{folder.name}.lock"), _machine(place.parent), say_so):
                yield
        else:
            yield
    finally:
        lock.release()


def _machine(locks: Path) -> str:
    """The same for the processes that share these locks. A host's name is not: containers repeat them."""
    file = locks / ".machine"
    if not file.is_file():
        write_bytes(file, uuid.uuid4().hex.encode())
    return digest([file.read_text(), socket.gethostname()])
