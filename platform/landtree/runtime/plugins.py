"""The user's own modules, which register methods and backbones."""

import sys
import traceback
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from landtree.errors import UserError, cause_of
from landtree.runtime.locations import local_path
from landtree.runtime.shipped import arrived

_loaded: dict[Path, ModuleType] = {}


def load_plugin(where: str | Path) -> None:
    """Imports a .py file or a package's folder, once."""
    given = local_path(where)
    if given in _loaded:
        return
    path, name = arrived(given), given.stem
    file = path / "__init__.py" if path.is_dir() else path
    spec = spec_from_file_location(name, file) if file.is_file() and file.suffix == ".py" else None
    if spec is None or spec.loader is None:
        raise UserError(f"The plug-in {given} is neither a .py file nor a folder with an __init__.py.")
    if name in sys.modules and Path(sys.modules[name].__dict__.get("__file__") or "").resolve() == file.resolve():
        _loaded[given] = sys.modules[name]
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
        raise UserError(f"The plug-in {given} failed{place}: {cause_of(error)}") from None
    _loaded[given] = module


def sources_of(plugin: Path) -> list[Path]:
    return sorted(plugin.rglob("*.py")) if plugin.is_dir() else [plugin]


def plugin_code(entry: type) -> list[str]:
    """The text of the plug-in that defines a class, if one does."""
    homes = [path for path, module in _loaded.items() if module.__name__ == entry.__module__.partition(".")[0]]
    return [file.read_text(errors="replace") for home in homes for file in sources_of(arrived(home))]


def send_by_value() -> None:
    """Workers get the plug-ins' code with their tasks, and need not see the files."""
    for module in _loaded.values():
        from ray import cloudpickle

        cloudpickle.register_pickle_by_value(module)
