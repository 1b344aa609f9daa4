"""The user's own modules, which register methods and backbones."""

import atexit
import os
import shutil
import sys
import tempfile
import traceback
from functools import cache
from importlib.metadata import entry_points
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from landtree.errors import UserError, describe_error
from landtree.storage.files import PRIVATE_FOLDER
from landtree.storage.paths import local_path
from landtree.storage.submitted_files import local_copy

ENTRY_POINTS = "landtree.plugins"
_loaded: dict[Path, ModuleType] = {}
_contents: dict[Path, dict[str, bytes]] = {}
"""As they were when they were imported, whatever is edited later."""


def load_plugin(where: str | Path) -> None:
    """Imports a .py file or a package's folder, once."""
    given = local_path(where)
    if given in _loaded:
        return
    path, name = local_copy(given), given.stem
    file = path / "__init__.py" if path.is_dir() else path
    spec = spec_from_file_location(name, file) if file.is_file() and file.suffix == ".py" else None
    if spec is None or spec.loader is None:
        raise UserError(f"The plug-in {given} is neither a .py file nor a folder with an __init__.py.")
    if name in sys.modules and Path(sys.modules[name].__dict__.get("__file__") or "").resolve() == file.resolve():
        _loaded[given], _contents[given] = sys.modules[name], _files_of(given)
        return
    if name in sys.modules or name in sys.stdlib_module_names:
        raise UserError(f"The plug-in {given} has the name of another module. Rename it.")
    sys.modules[name] = module = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        del sys.modules[name]
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        place = f" at line {lines[-1]}" if lines else ""
        raise UserError(f"The plug-in {given} failed{place}: {describe_error(error)}") from None
    _loaded[given], _contents[given] = module, _files_of(given)


@cache
def load_installed() -> None:
    """The plug-ins that installed packages announce."""
    for point in entry_points(group=ENTRY_POINTS):
        try:
            point.load()
        except Exception as error:
            raise UserError(f"The installed plug-in {point.value} failed: {describe_error(error)}") from None


def _files_of(plugin: Path) -> dict[str, bytes]:
    path = local_copy(plugin)
    files = (file.relative_to(path.parent) for file in (sorted(path.rglob("*")) if path.is_dir() else [path]))
    kept = (file for file in files if not any(part.startswith((".", "__pycache__")) for part in file.parts))
    return {str(file): (path.parent / file).read_bytes() for file in kept if (path.parent / file).is_file()}


def plugin_code(entry: type) -> list[str]:
    """The text of the plug-in that defines a class, if one does."""
    homes = [path for path, module in _loaded.items() if module.__name__ == entry.__module__.partition(".")[0]]
    files = (pair for home in homes for pair in _contents[home].items())
    return [content.decode(errors="replace") for name, content in files if name.endswith(".py")]


class PluginFiles:
    """Imports the plug-ins in the process that unpickles this, which need not see their files."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _import_copies, ({path.name: files for path, files in _contents.items()},)


def _import_copies(plugins: dict[str, dict[str, bytes]]) -> PluginFiles:
    for name, files in plugins.items():
        if Path(name).stem not in sys.modules:
            folder = Path(tempfile.mkdtemp(prefix="landtree-", dir=os.environ.get(PRIVATE_FOLDER)))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            for file, content in files.items():
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                (folder / file).write_bytes(content)
            load_plugin(folder / name)
    return PluginFiles()
