"""Band names, and finding one band among others whatever its spelling."""

import re
from collections.abc import Sequence

RGB = ("red", "green", "blue")
# Sentinel-2 and Landsat 8 and 9 number the visible bands alike. They differ in the near infrared.
_VISIBLE = {"b2": "blue", "b3": "green", "b4": "red"}


def placeholder_names(count: int) -> tuple[str, ...]:
    """What the bands of a file that names none are called."""
    return tuple(f"band{number}" for number in range(1, count + 1))


def are_placeholders(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"band\d+", name) for name in names)


def spelling(name: str) -> str:
    """One spelling for `B4`, `b04` and `B_04`."""
    return re.sub(r"^b0+(?=\d)", "b", re.sub(r"[\s_]", "", name.casefold()))


def _meanings(names: Sequence[str]) -> list[str]:
    """The spellings, with colour words in place of band numbers where the numbering is certain."""
    spellings = [spelling(name) for name in names]
    sentinel2 = "b8a" in spellings or any(re.fullmatch(r"[Bb]0\d", name) for name in names)
    if "b1" in spellings and not sentinel2 and len(names) < 9:
        return spellings  # On GaoFen and Landsat 7, blue is B1.
    words = _VISIBLE | ({"b8": "nir"} if sentinel2 else {})
    return [words.get(name, name) for name in spellings]


def find_bands(wanted: Sequence[str], available: Sequence[str]) -> list[int | None]:
    """For each wanted band, its position in `available`, or None."""
    by_spelling = {spelling(name): position for position, name in enumerate(available)}
    by_meaning = {meaning: position for position, meaning in enumerate(_meanings(available))}
    return [
        by_spelling.get(spelling(name), by_meaning.get(meaning))
        for name, meaning in zip(wanted, _meanings(wanted), strict=True)
    ]
