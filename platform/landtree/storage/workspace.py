"""The folder or bucket that holds chip stores, runs and models."""

import os
from dataclasses import dataclass
from pathlib import Path

from landtree.errors import UserError
from landtree.storage.files import state_folder
from landtree.storage.paths import Location, Url, to_location


@dataclass(frozen=True)
class Workspace:
    root: Location

    @classmethod
    def at(cls, where: str | Path | None = None) -> "Workspace":
        root = to_location(where or os.environ.get("LANDTREE_WORKSPACE") or "landtree-workspace")
        if isinstance(root, Url) and root.scheme != "s3":
            raise UserError(f"The workspace {root} must be a local folder or an s3:// address.")
        return cls(root)

    def store(self, key: str) -> Location:
        return self.root / "chips" / key

    def run(self, key: str) -> Location:
        return self.root / "runs" / key

    def sweep(self, key: str) -> Location:
        return self.root / "sweeps" / key

    def grid(self, key: str) -> Location:
        return self.root / "grids" / key

    def pretrained(self, key: str) -> Location:
        return self.root / "pretrained" / f"{key}.safetensors"

    @property
    def artifacts(self) -> str:
        folder = self.root / "artifacts"
        return folder.as_uri() if isinstance(folder, Path) else str(folder)

    @property
    def local(self) -> Path:
        """Where the SQLite file and the logs are."""
        return self.root if isinstance(self.root, Path) else state_folder(self.root)

    @property
    def logs(self) -> Path:
        return self.local / "logs"
