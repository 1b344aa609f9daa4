"""Writing, locally or in S3, so that a file is whole or absent and a folder has one writer at a time."""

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

from landtree.errors import ExecutionError, StorageError, is_disk_full
from landtree.storage.lease import hold_lease
from landtree.storage.listing import list_files
from landtree.storage.paths import Location, Url, relative_parts
from landtree.storage.s3 import MAX_SINGLE_PUT_BYTES
from landtree.utils import progress

PRIVATE_FOLDER_VARIABLE = "LANDTREE_PRIVATE_RAY_FOLDER"
"""The variable that tells a private Ray's workers which folder is cleared up after them."""
Target = TypeVar("Target", bound=Location)


def digest(value: Any) -> str:
    """Hashes a JSON value to 16 hexadecimal digits. Stores, runs and maps are keyed by this."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@contextmanager
def atomic_write(target: Location, *, durable: bool = True) -> Iterator[Path]:
    """Yields a local path to write to, which becomes `target` only if the block raises no error.

    With `durable`, a local file is flushed to the disk first, so that it survives a power cut.
    """
    if isinstance(target, Url):
        with tempfile.TemporaryDirectory(prefix="landtree-") as scratch:
            local_file = Path(scratch) / target.name
            yield local_file
            target.upload(local_file)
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
    if isinstance(target, Url) and len(content) < MAX_SINGLE_PUT_BYTES:
        target.write_bytes(content)
        return
    with atomic_write(target, durable=durable) as partial:
        partial.write_bytes(content)


def write_json(target: Location, value: Any, *, durable: bool = True) -> None:
    write_bytes(target, json.dumps(value, indent=1, allow_nan=False).encode(), durable=durable)


def read_json(file: Location) -> Any:
    """Reads a file that `write_json` wrote. Returns None if there is no such file."""
    try:
        return json.loads(file.read_bytes())
    except FileNotFoundError:
        return None
    except (json.JSONDecodeError, UnicodeDecodeError):
        raise StorageError(f"{file} is damaged. Delete it, or run again with --fresh.") from None


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (PermissionError, FileExistsError, NotADirectoryError, FileNotFoundError) as error:
        raise StorageError(f"Cannot create the folder {path}: {error.strerror}.") from None
    return path


def copy_folder(source: Location, target: Target) -> Target:
    """Copies all but the hidden files, and returns `target`."""
    for file in list_files(source):
        relative_path = "/".join(relative_parts(file, source) or ())
        write_bytes(target / relative_path, file.read_bytes())
    return target


def move_file(file: Path, target: Location) -> None:
    """Renames a file or, if the target is in S3, uploads it and leaves the local one to the caller."""
    if isinstance(target, Url):
        target.upload(file)
    else:
        make_folder(target.parent)
        file.replace(target)


def remove_folder(folder: Location) -> None:
    if isinstance(folder, Path):
        shutil.rmtree(folder, ignore_errors=True)
        return
    for file in list_files(folder, hidden=True):
        file.unlink()


def state_folder(remote: Url) -> Path:
    """Returns the folder on this machine for what a bucket cannot hold: locks, logs and SQLite."""
    state_home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    normalised = remote.with_key(remote.key)  # So that `..` cannot lead out of the folder.
    return state_home.joinpath("landtree", *normalised.parts)


@contextmanager
def lock(folder: Location) -> Iterator[None]:
    """Waits until no other process, on any machine, works on `folder`, and keeps them out during the block."""
    local_folder = state_folder(folder) if isinstance(folder, Url) else folder
    locks_folder = make_folder(local_folder.parent)
    file_lock = FileLock(locks_folder / f".{local_folder.name}.lock")

    def show_waiting() -> None:
        progress.show(f"Waiting for another landtree that works on {folder}")

    try:
        file_lock.acquire(blocking=False)
    except Timeout:
        show_waiting()
        file_lock.acquire()
    try:
        if isinstance(folder, Url):
            with hold_lease(folder.with_name(f".{folder.name}.lock"), _machine_id(locks_folder), show_waiting):
                yield
        else:
            yield
    finally:
        file_lock.release()


def _machine_id(locks_folder: Path) -> str:
    """Identifies the processes that share these file locks. The host's name would not: containers repeat them."""
    file = locks_folder / ".machine"
    if not file.is_file():
        write_bytes(file, uuid.uuid4().hex.encode())
    return digest([file.read_text(), socket.gethostname()])
