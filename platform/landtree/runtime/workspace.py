"""The folder that holds chip stores, runs, logs and the local MLflow."""

import os
from dataclasses import dataclass
from pathlib import Path

from landtree.runtime.files import local_path


@dataclass(frozen=True)
class Workspace:
    root: Path

    @classmethod
    def at(cls, location: str | Path | None = None) -> "Workspace":
        return cls(local_path(location or os.environ.get("LANDTREE_WORKSPACE") or "landtree-workspace"))

    def store(self, key: str) -> Path:
        return self.root / "chips" / key

    def run(self, key: str) -> Path:
        return self.root / "runs" / key

    @property
    def logs(self) -> Path:
        return self.root / "logs"
