"""The files of one training run. Workers and the driver talk through them, and a rerun resumes from them."""

from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np

from landtree.errors import require_format
from landtree.storage.files import read_json, write_bytes, write_json
from landtree.storage.paths import Location

FORMAT = 1
REPORT_SAMPLES_FILE = "exhibits.npz"
# These are rewritten often and are of no use after a crash, so they are not flushed to the disk.
_TRANSIENT = ("progress", "pace")
_RECIPE = "recipe"
# The first release wrote no recipe, so its runs have the version 1 without saying so.
_RECIPE_VERSION = 2


@dataclass(frozen=True)
class StateFolder:
    """A folder of named JSON documents, each with a format version."""

    path: Location

    def read(self, name: str) -> dict[str, Any]:
        """Returns a document's content, which is empty if it was not written."""
        file = self.path / f"{name}.json"
        content = read_json(file)
        if content is None:
            return {}
        require_format(content.pop("format", None), FORMAT, str(file))
        return content

    def write(self, name: str, /, **content: Any) -> None:
        """Replaces a document atomically."""
        write_json(self.path / f"{name}.json", {"format": FORMAT, **content}, durable=name not in _TRANSIENT)

    def forget(self, *names: str) -> None:
        """Deletes those of the documents that exist."""
        for name in names:
            (self.path / f"{name}.json").unlink(missing_ok=True)

    def is_from_first_release(self) -> bool:
        """Tells whether the first release began this run or sweep, which then goes on by that release's rules."""
        # In this order, a folder that another process begins meanwhile is not mistaken for an old one.
        has_begun = any(self.read(name) for name in ("tracking", "history", "outcome"))
        return has_begun and not self.read(_RECIPE)

    def mark_if_new(self) -> None:
        """Records that this release begins the run or sweep. Call it under the folder's lock, before other writes."""
        if not self.read(_RECIPE) and not self.is_from_first_release():
            self.write(_RECIPE, version=_RECIPE_VERSION)


@dataclass(frozen=True)
class RunFolder(StateFolder):
    """The checkpoints, the saved model and the documents of a run.

    The workers write `history` after each epoch, `progress` every second, and at the end `outcome` or `failure`. The
    driver writes `recipe`, which tells the run from the first release's, `tracking`, which names the MLflow run, and
    `pace`, which lets a sweep's trial go on.
    """

    @property
    def checkpoints(self) -> Location:
        return self.path / "checkpoints"

    @property
    def model(self) -> Location:
        return self.path / "model"

    @property
    def baseline(self) -> Location:
        """The saved forest that an ensemble is compared with."""
        return self.path / "baseline"

    def write_report_samples(self, arrays: dict[str, Any]) -> None:
        content = BytesIO()
        np.savez_compressed(content, format=FORMAT, **arrays)
        write_bytes(self.path / REPORT_SAMPLES_FILE, content.getvalue())

    def read_report_samples(self) -> dict[str, np.ndarray]:
        """Returns the arrays that a report shows, or none if they were not written."""
        file = self.path / REPORT_SAMPLES_FILE
        try:
            content = file.read_bytes()
        except FileNotFoundError:
            return {}
        arrays = dict(np.load(BytesIO(content), allow_pickle=False))
        require_format(int(arrays.pop("format")), FORMAT, str(file))
        return arrays
