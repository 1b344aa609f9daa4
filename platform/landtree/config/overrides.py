"""Changing one setting of a job by its dotted key."""

import re
from collections.abc import Iterable
from typing import Any

from landtree.errors import UserError
from landtree.storage.text import parse_yaml

# Settings that may be written as one value, and the key that the value stands for.
_SHORT_FORMS = {
    "backbone": "name",
    "decoder": "name",
    "method": "name",
    "sampling": "name",
    "labels": "path",
    "clouds": "path",
}


def parse_overrides(texts: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals or not key:
            raise UserError(f"'{text}' is not an override. Write key=value, as in train.epochs=5.")
        # To YAML, the star of a glob starts an alias.
        overrides[key] = value if value.startswith("*") else parse_yaml(value, f"The override {key}")
    return overrides


def with_override(settings: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    # In these sections, a dotted key is one name.
    whole = re.fullmatch(r"(grid|grid\.baseline|tune\.space)\.((?:data|model|train)\..+)", key)
    return _set(settings, [*whole[1].split("."), whole[2]] if whole else key.split("."), value)


def _set(settings: dict[str, Any], path: list[str], value: Any) -> dict[str, Any]:
    first, *rest = path
    section = settings.get(first)
    if not rest:
        same_part = _SHORT_FORMS.get(first) == "name" and isinstance(section, dict) and section.get("name") == value
        return settings if same_part and value is not None else {**settings, first: value}
    if not isinstance(section, dict):
        section = {_SHORT_FORMS[first]: section} if first in _SHORT_FORMS and section not in (None, "auto") else {}
    return {**settings, first: _set(section, rest, value)}
