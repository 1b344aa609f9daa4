"""The files that came with a submitted job.

They keep the paths that they have on the user's machine, so that a job is the same job wherever it is read.
"""

from pathlib import Path
from typing import TypeVar

from landtree.storage.paths import Location

Place = TypeVar("Place", bound=Location)
copies: dict[str, str] = {}


def local_copy(place: Place) -> Place | Path:
    return Path(copies[str(place)]) if str(place) in copies else place
