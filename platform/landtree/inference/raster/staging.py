"""Where a scene's maps lie until they are whole, and whether a worker can write there."""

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

_TEMP_PREFIX = "landtree-maps-"


def staging_folder(output: Location) -> AbstractContextManager[Path]:
    """A local folder for the drafts of the maps in `output`. It is removed at the end."""
    return _stage_beside(output) if isinstance(output, Path) else _stage_in_temp()


def clear_staging(output: Location) -> None:
    """Removes the drafts for `output`, which a killed process could not."""
    if isinstance(output, Path):
        shutil.rmtree(_staging_root(output), ignore_errors=True)


def _staging_root(output: Path) -> Path:
    return output.with_name(f".{output.name}.partial")


@contextmanager
def _stage_beside(output: Path) -> Iterator[Path]:
    """On the same disk, the finished maps only need renaming."""
    clear_staging(output)
    # Each attempt has its own name, so that a worker that was taken for dead cannot publish its successor's drafts.
    folder = make_folder(_staging_root(output) / uuid.uuid4().hex)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            folder.parent.rmdir()


@contextmanager
def _stage_in_temp() -> Iterator[Path]:
    temp = Path(tempfile.gettempdir())
    for leftover in temp.glob(f"{_TEMP_PREFIX}*.partial"):
        with suppress(OSError), _lock_then_remove(leftover):  # It fails if the folder is in use, or another user's.
            pass
    folder = temp / f"{_TEMP_PREFIX}{uuid.uuid4().hex}.partial"
    with _lock_then_remove(folder):
        folder.mkdir(0o700)
        yield folder


@contextmanager
def _lock_then_remove(folder: Path) -> Iterator[None]:
    lock_file = folder.with_suffix(".lock")
    with FileLock(lock_file, blocking=False):
        try:
            yield
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            lock_file.unlink(missing_ok=True)


@dataclass(frozen=True)
class SharedFolderProbe:
    """A file that tells another process whether the output folder on its node is the driver's."""

    file: Path
    token: bytes

    def is_shared(self) -> bool:
        """Whether this process sees the driver's folder, and may write to it."""
        try:
            return self.file.read_bytes() == self.token and os.access(self.file.parent, os.W_OK)
        except OSError:
            return False


@contextmanager
def probe_folder(outputs: Sequence[Location]) -> Iterator[SharedFolderProbe | None]:
    """Keeps a probe beside the scenes' output folders. A bucket needs none."""
    parent = outputs[0].parent
    if not isinstance(parent, Path):
        yield None
        return
    # Runs for other scenes get another name, and a repeated run clears the probe of a killed one.
    name = f".landtree-predicting-{digest([str(output) for output in outputs])}"
    probe = SharedFolderProbe(parent / name, uuid.uuid4().hex.encode())
    write_bytes(probe.file, probe.token, durable=False)
    try:
        yield probe
    finally:
        probe.file.unlink(missing_ok=True)
