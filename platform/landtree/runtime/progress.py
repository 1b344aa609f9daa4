"""Where long work says how far it is. The command line shows it; in Python it goes to `logging`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

_log = logging.getLogger("landtree")


class Display(Protocol):
    def show(self, stage: str, done: int, total: int | None, detail: str) -> None: ...

    def warn(self, message: str) -> None: ...


class _Logged:
    def show(self, stage: str, done: int, total: int | None, detail: str) -> None:
        _log.info("%s %s %s", stage, f"{done}/{total}" if total else "", detail)

    def warn(self, message: str) -> None:
        _log.warning(message)


_displays: list[Display] = [_Logged()]
_collections: list[list[str]] = []


def show(stage: str, done: int = 0, total: int | None = None, detail: str = "") -> None:
    _displays[-1].show(stage, done, total, detail)


def warn(*messages: str) -> None:
    for collection in _collections:
        collection += messages
    for message in messages:
        _displays[-1].warn(message)


@contextmanager
def shown_on(display: Display) -> Iterator[None]:
    _displays.append(display)
    try:
        yield
    finally:
        _displays.pop()


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    _collections.append([])
    try:
        yield _collections[-1]
    finally:
        _collections.pop()
