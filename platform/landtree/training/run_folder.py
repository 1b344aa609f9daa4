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
_FLEETING = ("progress", "pace")


@dataclass(frozen=True)
class StateFolder:
    """Named JSON documents with a format version."""

    path: Location

    def read(self, name: str) -> dict[str, Any]:
        """Empty if it was not written."""
        file = self.path / f"{name}.json"
        content = read_json(file)
        if content is None:
            return {}
        require_format(content.pop("format", None), FORMAT, str(file))
        return content

    def write(self, name: str, /, **content: Any) -> None:
        write_json(self.path / f"{name}.json", {"format": FORMAT, **content}, durable=name not in _FLEETING)

    def forget(self, *names: str) -> None:
        for name in names:
            (self.path / f"{name}.json").unlink(missing_ok=True)


@dataclass(frozen=True)
class RunFolder(StateFolder):
    """Its documents are `tracking`, `history`, `progress`, `pace`, `failure` and `outcome`."""

    @property
    def checkpoints(self) -> Location:
        return self.path / "checkpoints"

    @property
    def model(self) -> Location:
        return self.path / "model"

    def write_report_samples(self, arrays: dict[str, Any]) -> None:
        content = BytesIO()
        np.savez_compressed(content, format=FORMAT, **arrays)
        write_bytes(self.path / REPORT_SAMPLES_FILE, content.getvalue())

    def read_report_samples(self) -> dict[str, np.ndarray]:
        try:
            arrays = dict(np.load(BytesIO((self.path / REPORT_SAMPLES_FILE).read_bytes()), allow_pickle=False))
        except FileNotFoundError:
            return {}
        require_format(int(arrays.pop("format")), FORMAT, str(self.path / REPORT_SAMPLES_FILE))
        return arrays
