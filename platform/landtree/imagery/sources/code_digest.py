"""Noticing that the code of a user's source has changed, so that its chips and maps are made again."""

import inspect
import sys
from functools import cache
from typing import Any

from landtree.plugins.loader import plugin_code
from landtree.plugins.registry import is_built_in
from landtree.storage.files import digest

_PLAIN_VALUES = (str, int, float, tuple, list, dict)


@cache
def digest_source_code(source_class: type) -> str:
    """Hashes the code of a class and of the user's classes that it derives from."""
    user_classes = [cls for cls in source_class.__mro__[:-1] if not is_built_in(cls)]
    return digest([_read_code(cls) for cls in user_classes])


def _read_code(cls: type) -> list[str]:
    plugin_texts = plugin_code(cls)
    if plugin_texts:
        return plugin_texts
    if cls.__module__ != "__main__":  # An installed plug-in, or a module that the user's program imports.
        return [_read_text(sys.modules.get(cls.__module__))]
    # Of a script or a notebook only the class counts, or any other edit there would discard the chips.
    texts = []
    for name, member in vars(cls).items():
        if isinstance(member, _PLAIN_VALUES) and not name.startswith("__"):
            texts.append(f"{name} = {member!r}")
        elif inspect.isfunction(inspect.unwrap(member)):
            texts.append(_read_text(member))
    return texts


def _read_text(definition: Any) -> str:
    try:
        return inspect.getsource(definition)
    except (OSError, TypeError):
        return ""  # Python keeps no text of what was typed at its prompt.
