"""The methods and backbones that a job can name."""

import copyreg
from collections.abc import Callable
from importlib import import_module
from pkgutil import walk_packages
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from landtree.errors import UserError, did_you_mean
from landtree.plugins.loader import PluginFiles, load_installed

if TYPE_CHECKING:
    from landtree.models.backbones.base import Backbone
    from landtree.models.methods.base import Method

Entry = TypeVar("Entry")
Registered = TypeVar("Registered", bound=type)


class Registry(Generic[Entry]):
    """Classes by name. Every module of `package` is imported, so a new file needs no other mention."""

    def __init__(self, kind: str, package: str) -> None:
        self.kind = kind
        self._package, self._complete = package, False
        self._entries: dict[str, Any] = {}

    def register(self, name: str) -> Callable[[Registered], Registered]:
        def add(entry: Registered) -> Registered:
            if not _is_built_in(entry):
                holder = self.entries().get(name)
                if holder is not None and _is_built_in(holder):
                    raise UserError(f"The {self.kind} name '{name}' is built in. Choose another.")
            self._entries[name] = entry
            return entry

        return add

    def entries(self) -> dict[str, type[Entry]]:
        if not self._complete:
            self._complete = True  # A plug-in that registers asks for the entries too.
            try:
                for module in walk_packages(import_module(self._package).__path__, f"{self._package}."):
                    import_module(module.name)
                load_installed()
            except BaseException:
                self._complete = False
                raise
        return self._entries

    def __getitem__(self, name: str) -> type[Entry]:
        entries = self.entries()
        if name not in entries:
            raise UserError(
                f"unknown {self.kind} '{name}'. {did_you_mean(name, sorted(entries))} Your own needs its plug-in."
            )
        return entries[name]


METHODS: "Registry[Method]" = Registry("method", "landtree.models.methods")
BACKBONES: "Registry[Backbone]" = Registry("backbone", "landtree.models.backbones")


def register_method(name: str) -> Callable[[Registered], Registered]:
    """Makes a subclass of `Method` available as `model.method: name`."""
    return METHODS.register(name)


def register_backbone(name: str) -> Callable[[Registered], Registered]:
    """Makes a subclass of `Backbone` available as `model.backbone: name`."""
    return BACKBONES.register(name)


class PluginPayload:
    """Carries the classes that the user registered into the process that unpickles this."""

    def __reduce__(self) -> tuple[Any, ...]:
        own = [
            {name: entry for name, entry in catalogue._entries.items() if not _is_built_in(entry)}
            for catalogue in (METHODS, BACKBONES)
        ]
        if any(own):
            import torch

            # A class that is defined in a script travels by value. If its code says `classes`, so would this module.
            by_name: Any = lambda _: (import_module, ("torch.classes",))  # noqa: E731
            copyreg.pickle(type(torch.classes), by_name)
        return _adopt, (PluginFiles(), *own)


def _is_built_in(entry: type) -> bool:
    return entry.__module__.startswith("landtree.")


def _adopt(_: PluginFiles, methods: dict[str, type], backbones: dict[str, type]) -> PluginPayload:
    METHODS._entries.update(methods)
    BACKBONES._entries.update(backbones)
    return PluginPayload()
