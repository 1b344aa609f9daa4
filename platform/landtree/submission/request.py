"""What a submitted job is to do, and the folder in which that travels."""

import json
import os
import shutil
from dataclasses import asdict, dataclass, field
from importlib.metadata import metadata
from pathlib import Path
from typing import Any

from landtree.errors import UserError
from landtree.plugins.loader import load_plugin
from landtree.storage import submitted_files

ENTRYPOINT = 'exec "$(command -v python3 || command -v python)" start.py'
_REQUEST = "request.json"
_MOST_BYTES = 100 * 2**20


@dataclass
class Request:
    """It travels as a file. Ray shows and logs a job's command line and environment, and these may hold secrets."""

    command: str
    options: dict[str, Any]
    job: dict[str, Any] | None
    workspace: str | None
    plugins: list[str]
    files: list[str]
    """What goes with it, plug-ins included."""
    paths: list[str]
    """Local paths that every node must see."""
    gpus: list[tuple[str, str | None, int]]
    """Each device setting, with its accelerator and its fewest workers."""
    python: str
    usual_workspace: str
    defaults: dict[str, str] = field(default_factory=dict)
    """Environment variables that count unless the cluster has its own."""
    forced: dict[str, str] = field(default_factory=dict)

    def pack(self, folder: Path) -> None:
        """The package always goes too, so that the driver and the workers run the code that checked the job."""
        package, about = Path(__file__).parents[1], metadata("landtree")
        _copy(package, folder / "landtree")
        shutil.copy(package / "submission" / "start.py", folder)
        (info := folder / f"landtree-{about['Version']}.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: landtree\nVersion: {about['Version']}\n")
        needs = {"python": about["Requires-Python"], "requirements": about.get_all("Requires-Dist")}
        (folder / "needs.json").write_text(json.dumps(needs))
        for number, path in enumerate(map(Path, self.files)):
            if sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file()) > _MOST_BYTES:
                raise UserError(f"{path} is too large to send with a job: the limit is {_MOST_BYTES // 2**20} MB.")
            _copy(path, folder / "files" / str(number) / path.name)
        (folder / _REQUEST).write_text(json.dumps(asdict(self)))

    @classmethod
    def unpack(cls, folder: Path) -> "Request":
        """Also puts its files and its environment in place."""
        request = cls(**json.loads((folder / _REQUEST).read_text()))
        for number, path in enumerate(request.files):
            submitted_files.copies[path] = str(folder.resolve() / "files" / str(number) / Path(path).name)
        os.environ.update(request.defaults | os.environ | request.forced)
        return request

    def load_plugins(self) -> None:
        for plugin in self.plugins:
            load_plugin(plugin)


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    else:
        shutil.copyfile(source, target)
