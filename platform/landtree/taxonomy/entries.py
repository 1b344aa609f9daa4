"""One class as a file states it, and the parsing of its cells."""

import re
from dataclasses import dataclass

from landtree.errors import UserError

Code = int | str
Colour = tuple[int, int, int]
ClassPath = tuple[str, ...]


@dataclass(frozen=True)
class Entry:
    path: ClassPath
    code: Code | None = None
    colour: Colour | None = None
    origin: str = "the taxonomy"


def parse_code(value: object) -> Code | None:
    """One form for 111, 111.0 and "111". Other text stays text."""
    text = "" if value is None else str(value).strip()
    whole = re.fullmatch(r"([-+]?[0-9]{1,18})(\.0)?", text)
    return int(whole[1]) if whole else text or None


def parse_colour(value: object, origin: str) -> Colour | None:
    text = "" if value is None else str(value).strip()
    if not text:
        return None
    if re.fullmatch(r"#?[0-9a-fA-F]{6}", text):
        red, green, blue = bytes.fromhex(text.removeprefix("#"))
        return red, green, blue
    parts = re.fullmatch(r"[\[(]?([0-9]{1,3})[-,; ]+([0-9]{1,3})[-,; ]+([0-9]{1,3})[\])]?", text)
    if parts and all(int(part) < 256 for part in parts.groups()):
        return int(parts[1]), int(parts[2]), int(parts[3])
    raise UserError(f"{origin}: '{text}' is not a colour. Write it as #80ff00 or as 128-255-0.")


def path_text(path: ClassPath) -> str:
    return " / ".join(path)


def colour_text(colour: Colour) -> str:
    return f"#{bytes(colour).hex()}"
