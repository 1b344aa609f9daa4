"""One class as a file states it, and the parsing of its cells."""

import re
from dataclasses import dataclass

from landtree.errors import DataError

Code = int | str
Colour = tuple[int, int, int]
ClassPath = tuple[str, ...]
"""The names of a class's ancestors from the top level down, and then of the class."""


@dataclass(frozen=True)
class Entry:
    """One statement about a class, such as a table's row. Several entries may have the same path."""

    path: ClassPath
    code: Code | None = None
    colour: Colour | None = None
    origin: str = "the taxonomy"
    """The file and line, for messages."""


def parse_code(value: object) -> Code | None:
    """Turns 111, 111.0 and "111" into the same integer. Other text stays text, and an empty value is None."""
    text = "" if value is None else str(value).strip()
    integer = re.fullmatch(r"([-+]?[0-9]{1,18})(\.0)?", text)
    if integer:
        return int(integer[1])
    return text or None


def parse_colour(value: object, origin: str) -> Colour | None:
    """Reads `#80ff00`, `128-255-0` or `[128, 255, 0]`. An empty value is None."""
    text = "" if value is None else str(value).strip()
    if not text:
        return None
    if re.fullmatch(r"#?[0-9a-fA-F]{6}", text):
        red, green, blue = bytes.fromhex(text.removeprefix("#"))
        return red, green, blue
    parts = re.fullmatch(r"[\[(]?([0-9]{1,3})[-,; ]+([0-9]{1,3})[-,; ]+([0-9]{1,3})[\])]?", text)
    if parts and all(int(part) < 256 for part in parts.groups()):
        return int(parts[1]), int(parts[2]), int(parts[3])
    raise DataError(f"{origin}: '{text}' is not a colour. Write it as #80ff00 or as 128-255-0.")


def format_path(path: ClassPath) -> str:
    return " / ".join(path)


def format_colour(colour: Colour) -> str:
    """Writes a colour as `#80ff00`."""
    return f"#{bytes(colour).hex()}"
