"""Finding a taxonomy by name or file, and reading it as nested YAML."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from landtree.errors import UserError, did_you_mean
from landtree.storage.paths import to_location
from landtree.storage.submitted_files import local_copy
from landtree.storage.text import read_yaml
from landtree.taxonomy.entries import ClassPath, Entry, parse_code, parse_colour, path_text
from landtree.taxonomy.tables import read_table

_LEGENDS = Path(__file__).parent / "legends"
_ATTRIBUTES = {"code": "code", "colour": "colour", "color": "colour"}
_OTHER_NAMES = {"fbp": "five-billion-pixels", "gid15": "gid", "paviauniversity": "pavia", "paviau": "pavia"}


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _LEGENDS.glob("*.csv"))


def built_in(name: str | Path) -> str | None:
    """The built-in legend of this name, whatever its case and hyphens."""
    known = {own.replace("-", ""): own for own in built_in_names()} | _OTHER_NAMES
    return known.get(re.sub(r"[ _-]", "", name.casefold())) if isinstance(name, str) else None


def read_entries(name_or_file: str | Path) -> list[Entry]:
    if name := built_in(name_or_file):
        return read_table(_LEGENDS / f"{name}.csv")
    path = to_location(name_or_file)
    if not path.suffix and not local_copy(path).is_file():
        raise UserError(
            f"The taxonomy '{path.name}' is neither built in nor a file. " + did_you_mean(path.name, built_in_names())
        )
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        return list(_walk(read_yaml(path, "taxonomy"), (), str(path)))
    return read_table(path)


def _walk(value: Any, path: ClassPath, source: str) -> Iterator[Entry]:
    """A class maps to its code, to a list of children, or to a mapping of children, `code` and `colour`."""
    origin = f"{source}, at {path_text(path)}" if path else source
    if path:
        yield Entry(path, origin=origin)
    if isinstance(value, list):
        for child in value:
            yield from _walk(child if isinstance(child, dict | list) else {child: None}, path, source)
    elif isinstance(value, dict):
        for key, child in value.items():
            attribute = _ATTRIBUTES.get(key) if path else None
            if attribute == "code":
                for code in child if isinstance(child, list) else [child]:
                    yield Entry(path, code=parse_code(code), origin=origin)
            elif attribute == "colour":
                if child is None:
                    raise UserError(f"{origin}: the colour is empty. Quote it, since # starts a YAML comment.")
                yield Entry(path, colour=parse_colour(child, origin), origin=origin)
            elif key == "children":
                yield from _walk(child, path, source)
            elif key is None or not str(key).strip():
                raise UserError(f"{origin} has a class without a name.")
            else:
                yield from _walk(child, (*path, str(key).strip()), source)
    elif not path:
        raise UserError(f"{source} must be a mapping of class names to their children or codes.")
    elif isinstance(code := parse_code(value), str):
        raise UserError(f"{origin}: write [{code}] for a child class, or {{code: {code}}} for a text code.")
    else:
        yield Entry(path, code, origin=origin)
