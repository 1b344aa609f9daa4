"""The files of one training run. Workers and the driver talk through them, and a rerun resumes from them."""

from dataclasses import dataclass
from typing import Any

from landtree.errors import require_format
from landtree.runtime.files import read_json, write_json
from landtree.runtime.locations import Location

FORMAT = 1


@dataclass(frozen=True)
class RunFolder:
    path: Location

    @property
    def checkpoints(self) -> Location:
        return self.path / "checkpoints"

    @property
    def initial_backbone(self) -> Location:
        return self.path / "pretrained.safetensors"

    @property
    def model(self) -> Location:
        return self.path / "model"

    def read(self, name: str) -> dict[str, Any]:
        """`tracking`, `history`, `progress`, `failure` or `outcome`; empty if it was not written."""
        file = self.path / f"{name}.json"
        content = read_json(file)
        if content is None:
            return {}
        require_format(content.pop("format", None), FORMAT, str(file))
        return content

    def write(self, name: str, **content: Any) -> None:
        write_json(self.path / f"{name}.json", {"format": FORMAT, **content}, durable=name != "progress")

    def forget(self, *names: str) -> None:
        for name in names:
            (self.path / f"{name}.json").unlink(missing_ok=True)
