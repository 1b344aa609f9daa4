"""A scene that has been found but not yet opened, and the options for opening it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from landtree.imagery.scenes.base import Scene
from landtree.storage.listing import file_stamp
from landtree.storage.paths import Location


@dataclass(frozen=True)
class ReadOptions:
    """The settings of a job's `data` that decide a scene's pixels."""

    sensor: str = "auto"
    band_names: Sequence[str] | None = None
    offset: float | dict[str, float] | None = None
    dem: Location | None = None

    def offset_of(self, name: str) -> float | None:
        if not isinstance(self.offset, dict):
            return self.offset
        return next((offset for pattern, offset in self.offset.items() if fnmatchcase(name, pattern)), None)


@dataclass(frozen=True)
class SceneRef:
    path: Location
    name: str
    root: Location
    """The folder that it was found under."""
    files: Sequence[Location]
    """The files whose change changes the scene."""
    opener: Callable[["SceneRef", ReadOptions], Scene]
    details: Any = field(default=None, repr=False)
    identity: Any = None
    """What else tells one version from another."""

    def open(self, reading: ReadOptions) -> Scene:
        return self.opener(self, reading)

    def stamp(self) -> list[Any]:
        return [str(self.path), self.identity, *map(file_stamp, self.files)]
