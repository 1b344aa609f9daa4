"""The user's own modules, which register methods and other parts."""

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
from typing import Any, NamedTuple

from landtree.errors import PluginError, describe_error
from landtree.storage.files import PRIVATE_FOLDER_VARIABLE
from landtree.storage.paths import local_path
from landtree.storage.submitted_files import local_copy

ENTRY_POINTS = "landtree.plugins"


class _Plugin(NamedTuple):
    module: ModuleType
    files: dict[str, bytes]
    """By path below the plug-in's parent folder. They are as they were imported, whatever is edited later."""


_loaded: dict[Path, _Plugin] = {}


def load_plugin(path: str | Path) -> None:
    """Imports a .py file or a package's folder, once."""
    plugin = local_path(path)
    if plugin not in _loaded:
        module = _import(plugin)
        _loaded[plugin] = _Plugin(module, _read_files(plugin))


@cache
def load_installed() -> None:
    """Imports the plug-ins that installed packages announce."""
    for entry_point in entry_points(group=ENTRY_POINTS):
        try:
            entry_point.load()
        except Exception as error:
            raise PluginError(f"The installed plug-in {entry_point.value} failed: {describe_error(error)}") from None


def plugin_code(cls: type) -> list[str]:
    """The text of each Python file of the plug-in that defines a class. Empty if no loaded plug-in does."""
    package = cls.__module__.partition(".")[0]
    return [
        content.decode(errors="replace")
        for plugin in _loaded.values()
        if plugin.module.__name__ == package
        for name, content in plugin.files.items()
        if name.endswith(".py")
    ]


class PluginFiles:
    """Imports the plug-ins in the process that unpickles this, which need not see their files."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _import_copies, ({path.name: plugin.files for path, plugin in _loaded.items()},)


def _import(plugin: Path) -> ModuleType:
    name, path = plugin.stem, local_copy(plugin)
    file = path / "__init__.py" if path.is_dir() else path
    spec = spec_from_file_location(name, file) if file.is_file() and file.suffix == ".py" else None
    if spec is None or spec.loader is None:
        raise PluginError(f"The plug-in {plugin} is neither a .py file nor a folder with an __init__.py.")
    if name in sys.modules and _file_of(sys.modules[name]) == file.resolve():
        return sys.modules[name]
    if name in sys.modules or name in sys.stdlib_module_names:
        raise PluginError(f"The plug-in {plugin} has the name of another module. Rename it.")

    module = module_from_spec(spec)
    sys.modules[name] = module
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        del sys.modules[name]
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        at_line = f" at line {lines[-1]}" if lines else ""
        raise PluginError(f"The plug-in {plugin} failed{at_line}: {describe_error(error)}") from None
    return module


def _file_of(module: ModuleType) -> Path:
    return Path(module.__dict__.get("__file__") or "").resolve()


def _read_files(plugin: Path) -> dict[str, bytes]:
    path = local_copy(plugin)
    contents = {}
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        relative = file.relative_to(path.parent)
        is_hidden = any(part.startswith((".", "__pycache__")) for part in relative.parts)
        if file.is_file() and not is_hidden:
            contents[str(relative)] = file.read_bytes()
    return contents


def _import_copies(plugins: dict[str, dict[str, bytes]]) -> PluginFiles:
    for name, files in plugins.items():
        if Path(name).stem in sys.modules:
            continue
        folder = Path(tempfile.mkdtemp(prefix="landtree-", dir=os.environ.get(PRIVATE_FOLDER_VARIABLE)))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for file, content in files.items():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            (folder / file).write_bytes(content)
        load_plugin(folder / name)
    return PluginFiles()
