"""The progress display: one live line on a terminal, and a few plain lines elsewhere."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from landtree.utils.progress import Display

_SECONDS_BETWEEN_LINES = 15


class _Live:
    def __init__(self, bar: Progress, output: TextIO) -> None:
        self._bar, self._output, self._stage = bar, output, ""
        self._task = bar.add_task("Starting", total=None, detail="")

    def show(self, stage: str, done: int, total: int | None, detail: str) -> None:
        if stage != self._stage:
            self._bar.remove_task(self._task)
            self._stage, self._task = stage, self._bar.add_task(stage, total=total, detail=detail)
        self._bar.update(self._task, completed=done, total=total, detail=detail)

    def warn(self, message: str) -> None:
        self._bar.console.print(f"Warning: {message}", style="yellow", soft_wrap=True)

    def relay(self, line: str) -> None:
        if self._output.isatty():
            self._bar.console.print(line, soft_wrap=True)
        else:
            print(line, file=self._output, flush=True)


class _Lines:
    def __init__(self, stream: TextIO, output: TextIO) -> None:
        self._stream, self._output, self._stage, self._printed = stream, output, "", 0.0

    def show(self, stage: str, done: int, total: int | None, detail: str) -> None:
        if stage != self._stage or time.monotonic() - self._printed > _SECONDS_BETWEEN_LINES:
            parts = [stage, f"{done}/{total}" if total and stage == self._stage else "", detail]
            self._stage, self._printed = stage, time.monotonic()
            print("  ".join(filter(None, parts)), file=self._stream, flush=True)

    def warn(self, message: str) -> None:
        print(f"Warning: {message}", file=self._stream, flush=True)

    def relay(self, line: str) -> None:
        print(line, file=self._output, flush=True)


@contextmanager
def new_display(stream: TextIO, output: TextIO) -> Iterator[Display]:
    """`output` takes the lines of a job that runs elsewhere."""
    if not stream.isatty():
        yield _Lines(stream, output)
        return
    columns = [SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(20), TimeElapsedColumn()]
    columns.append(TextColumn("{task.fields[detail]}", markup=False))
    console = Console(file=stream, markup=False, emoji=False, highlight=False)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False) as bar:
        yield _Live(bar, output)
