"""Copying some rows of shards' columns into arrays, with few reads."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from landtree.errors import UserError
from landtree.storage.paths import Location, Url

# Fetching this many unwanted bytes costs less than another request.
_BRIDGED_BYTES = 2**18
_REQUESTS_AT_ONCE = 16
# From this size on, a read costs less than the page faults of a memory map.
_READ_SINGLY_BYTES = 2**15


class Wanted(NamedTuple):
    """The `rows` of the column at the byte `start` of a file, for the `places` of `target`."""

    start: int
    rows: np.ndarray
    target: np.ndarray
    places: np.ndarray

    @property
    def row_bytes(self) -> int:
        return int(self.target.strides[0])

    @property
    def span(self) -> tuple[int, int]:
        first, last = int(self.rows.min()), int(self.rows.max())
        return self.start + first * self.row_bytes, self.start + (last + 1) * self.row_bytes

    def take(self, content: memoryview | bytes | np.ndarray) -> None:
        """From the bytes of its span."""
        stored = np.frombuffer(content, self.target.dtype).reshape(-1, *self.target.shape[1:])
        self.target[self.places] = stored[self.rows - self.rows.min()]

    def runs(self) -> Iterator["Wanted"]:
        """In parts whose rows lie close enough together to share a request."""
        order = np.argsort(self.rows)
        gaps = (np.diff(self.rows[order]) - 1) * self.row_bytes
        for run in np.split(order, np.flatnonzero(gaps > _BRIDGED_BYTES) + 1):
            yield self._replace(rows=self.rows[run], places=self.places[run])


def fetch(wanted: dict[Location, list[Wanted]]) -> None:
    requests: list[tuple[Url, list[Wanted]]] = []
    for file, columns in wanted.items():
        if isinstance(file, Path):
            _read(file, columns)
        else:
            requests += [(file, group) for group in _neighbours([run for own in columns for run in own.runs()])]
    if requests:
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            list(pool.map(lambda request: _download(*request), requests))


def _neighbours(runs: Sequence[Wanted]) -> list[list[Wanted]]:
    groups: list[list[Wanted]] = []
    for run in sorted(runs, key=lambda run: run.span):
        if not groups or run.span[0] - groups[-1][-1].span[1] > _BRIDGED_BYTES:
            groups.append([])
        groups[-1].append(run)
    return groups


def _download(file: Url, runs: Sequence[Wanted]) -> None:
    first, end = runs[0].span[0], runs[-1].span[1]
    content = memoryview(file.read_bytes((first, end)))
    if len(content) != end - first:
        raise _cut_off(file)
    for run in runs:
        run.take(content[run.span[0] - first : run.span[1] - first])


def _read(file: Path, columns: Sequence[Wanted]) -> None:
    with file.open("rb") as source:
        size = os.fstat(source.fileno()).st_size
        for own in columns:
            first, end = own.span
            if end > size:
                raise _cut_off(file)
            if own.row_bytes >= _READ_SINGLY_BYTES:
                for row, place in zip(own.rows.tolist(), own.places.tolist(), strict=True):
                    source.seek(own.start + row * own.row_bytes)
                    if source.readinto(own.target[place : place + 1].data) != own.row_bytes:
                        raise _cut_off(file)
            elif end - first > _READ_SINGLY_BYTES:
                own.take(np.memmap(source, np.uint8, "r", first, end - first))
            else:
                source.seek(first)
                own.take(source.read(end - first))


def _cut_off(file: Location) -> UserError:
    return UserError(f"The chip store's {file} is cut off. Run `prepare` again.")
