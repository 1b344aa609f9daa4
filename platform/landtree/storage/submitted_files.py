"""The files that came with a submitted job.

They keep the paths that they have on the user's machine, so that a job is the same job wherever it is read.
"""

from pathlib import Path
from typing import TypeVar

from landtree.storage.paths import Location

AnyLocation = TypeVar("AnyLocation", bound=Location)
copies: dict[str, str] = {}
"""From a file's path on the user's machine to the path of its copy on this one."""


def local_copy(path: AnyLocation) -> AnyLocation | Path:
    """Returns the copy of the file that came with the job or, if none did, the path itself."""
    copy = copies.get(str(path))
    return path if copy is None else Path(copy)
