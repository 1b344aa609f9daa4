"""Where long work says how far it is. The command line shows it; in Python it goes to `logging`."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

_log = logging.getLogger("landtree")


class Display(Protocol):
    def show(self, stage: str, done: int, total: int | None, detail: str) -> None: ...

    def warn(self, message: str) -> None: ...

    def relay(self, line: str) -> None: ...


class _Logged:
    def show(self, stage: str, done: int, total: int | None, detail: str) -> None:
        _log.info("%s %s %s", stage, f"{done}/{total}" if total else "", detail)

    def warn(self, message: str) -> None:
        _log.warning(message)

    def relay(self, line: str) -> None:
        _log.info(line)


_displays: list[Display] = [_Logged()]
_collections: list[list[str]] = []
_shown_at = time.monotonic()


def show(stage: str, done: int = 0, total: int | None = None, detail: str = "") -> None:
    global _shown_at
    _shown_at = time.monotonic()
    _displays[-1].show(stage, done, total, detail)


def silence() -> float:
    """Seconds since anything was shown."""
    return time.monotonic() - _shown_at


def relay(line: str) -> None:
    """A line of a job that runs elsewhere."""
    _displays[-1].relay(line)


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
