"""Carrying the user's registered classes to the workers."""

import copyreg
import sys
from importlib import import_module
from typing import Any

from landtree.plugins.loader import PluginFiles
from landtree.plugins.registry import REGISTRIES, Registry


class PluginPayload:
    """Unpickling this registers the user's classes in that process, and imports their plug-ins' files.

    Given `registries`, it carries nothing unless one of those holds a user's class. A worker that needs no network
    then need not import the plug-ins, nor torch with them.
    """

    def __init__(self, *registries: Registry) -> None:
        self._registries = registries

    def __reduce__(self) -> tuple[Any, ...]:
        registries = self._registries or REGISTRIES.values()
        classes = {registry.kind: registry.user_entries() for registry in registries}
        if self._registries and not any(classes.values()):
            return _register, (None, {})
        if any(classes.values()) and "torch" in sys.modules:
            # A class that is defined in a script travels by value. If its code says `classes`, so would this module.
            copyreg.pickle(type(sys.modules["torch"].classes), _reduce_torch_classes)
        return _register, (PluginFiles(), classes)


def _reduce_torch_classes(_: Any) -> tuple[Any, ...]:
    return import_module, ("torch.classes",)


def _register(_: PluginFiles | None, classes: dict[str, dict[str, Any]]) -> PluginPayload:
    for kind, entries in classes.items():
        REGISTRIES[kind].add_unchecked(entries)
    return PluginPayload()
