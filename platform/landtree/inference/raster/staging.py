"""Where a scene's maps lie until they are whole. A killed process cannot clear its own, so later ones do."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from landtree.storage.files import digest, make_folder, write_bytes
from landtree.storage.paths import Location

_PREFIX = "landtree-maps-"


def scratch_for(folder: Location) -> AbstractContextManager[Path]:
    return _beside(folder) if isinstance(folder, Path) else _temporary()


def clear_scratch(folder: Location) -> None:
    if isinstance(folder, Path):
        shutil.rmtree(_attempts_at(folder), ignore_errors=True)


def _attempts_at(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.partial")


@contextmanager
def _beside(folder: Path) -> Iterator[Path]:
    """The finished maps only need renaming. A worker that was taken for dead cannot publish its successor's drafts."""
    clear_scratch(folder)
    own = make_folder(_attempts_at(folder) / uuid.uuid4().hex)
    try:
        yield own
    finally:
        shutil.rmtree(own, ignore_errors=True)
        with suppress(OSError):
            own.parent.rmdir()


@contextmanager
def _temporary() -> Iterator[Path]:
    place = Path(tempfile.gettempdir())
    for other in place.glob(f"{_PREFIX}*.partial"):
        with suppress(OSError), _removing(other):  # It is still in use, or another user's.
            pass
    with _removing(own := place / f"{_PREFIX}{uuid.uuid4().hex}.partial"):
        own.mkdir(0o700)
        yield own


@contextmanager
def _removing(scratch: Path) -> Iterator[None]:
    with FileLock(lock := scratch.with_suffix(".lock"), blocking=False):
        try:
            yield
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            lock.unlink(missing_ok=True)


@dataclass(frozen=True)
class SharedFolderProbe:
    file: Path
    token: bytes

    def is_here(self) -> bool:
        try:
            return self.file.read_bytes() == self.token and os.access(self.file.parent, os.W_OK)
        except OSError:
            return False


@contextmanager
def probe_folder(folders: Sequence[Location]) -> Iterator[SharedFolderProbe | None]:
    """A bucket needs none. Runs for other scenes have their own, and a repeated run clears that of a killed one."""
    if not isinstance(folder := folders[0].parent, Path):
        yield None
        return
    name = f".landtree-predicting-{digest(list(map(str, folders)))}"
    witness = SharedFolderProbe(folder / name, uuid.uuid4().hex.encode())
    write_bytes(witness.file, witness.token, durable=False)
    try:
        yield witness
    finally:
        witness.file.unlink(missing_ok=True)
