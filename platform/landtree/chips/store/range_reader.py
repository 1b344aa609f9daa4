"""Copying some rows of shards' columns into arrays, with few reads."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from io import BufferedReader
from pathlib import Path
from typing import NamedTuple

import numpy as np

from landtree.errors import DataError
from landtree.storage.paths import Location, Url

# Fetching this many unwanted bytes costs less than another request.
_BRIDGED_BYTES = 2**18
_CONCURRENT_REQUESTS = 16
# From this size on, a read costs less than the page faults of a memory map.
_MIN_DIRECT_READ_BYTES = 2**15


class ByteRange(NamedTuple):
    start: int
    stop: int


class ColumnRead(NamedTuple):
    """Stands for `target[target_rows] = column[rows]`, where the column starts at the byte `column_start` of a file."""

    column_start: int
    rows: np.ndarray
    target: np.ndarray
    target_rows: np.ndarray

    @property
    def row_bytes(self) -> int:
        return int(self.target.strides[0])

    @property
    def byte_range(self) -> ByteRange:
        """The bytes from the first wanted row to the last."""
        start = self.column_start + int(self.rows.min()) * self.row_bytes
        stop = self.column_start + (int(self.rows.max()) + 1) * self.row_bytes
        return ByteRange(start, stop)

    def copy_from(self, content: memoryview | bytes | np.ndarray) -> None:
        """Fills the target's rows from the content of `byte_range`."""
        stored = np.frombuffer(content, self.target.dtype).reshape(-1, *self.target.shape[1:])
        self.target[self.target_rows] = stored[self.rows - self.rows.min()]

    def split_at_gaps(self) -> Iterator["ColumnRead"]:
        """Yields parts whose rows lie close enough together to share a request."""
        order = np.argsort(self.rows)
        gap_bytes = (np.diff(self.rows[order]) - 1) * self.row_bytes
        for part in np.split(order, np.flatnonzero(gap_bytes > _BRIDGED_BYTES) + 1):
            yield self._replace(rows=self.rows[part], target_rows=self.target_rows[part])


def read_columns(reads_by_file: dict[Location, list[ColumnRead]]) -> None:
    """Fills the reads' targets: from local files in turn, and from remote ones by concurrent range requests."""
    urls: list[Url] = []
    requests: list[list[ColumnRead]] = []
    for file, reads in reads_by_file.items():
        if isinstance(file, Path):
            _read_local(file, reads)
            continue
        for request in _group_into_requests(reads):
            urls.append(file)
            requests.append(request)
    if requests:
        with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
            list(pool.map(_download, urls, requests))


def _group_into_requests(reads: Sequence[ColumnRead]) -> list[list[ColumnRead]]:
    """Regroups the reads of one file, so that each group covers a range of bytes without a large gap."""
    parts = [part for read in reads for part in read.split_at_gaps()]
    requests: list[list[ColumnRead]] = []
    previous_stop = 0
    for part in sorted(parts, key=lambda part: part.byte_range):
        start, stop = part.byte_range
        if not requests or start - previous_stop > _BRIDGED_BYTES:
            requests.append([])
        requests[-1].append(part)
        previous_stop = stop
    return requests


def _download(file: Url, reads: Sequence[ColumnRead]) -> None:
    request_start = reads[0].byte_range.start
    request_stop = reads[-1].byte_range.stop
    content = memoryview(file.read_bytes((request_start, request_stop)))
    if len(content) != request_stop - request_start:
        raise _truncated_error(file)
    for read in reads:
        start, stop = read.byte_range
        read.copy_from(content[start - request_start : stop - request_start])


def _read_local(file: Path, reads: Sequence[ColumnRead]) -> None:
    with file.open("rb") as stream:
        file_bytes = os.fstat(stream.fileno()).st_size
        for read in reads:
            start, stop = read.byte_range
            if stop > file_bytes:
                raise _truncated_error(file)
            if read.row_bytes >= _MIN_DIRECT_READ_BYTES:
                _read_row_by_row(file, stream, read)
            elif stop - start > _MIN_DIRECT_READ_BYTES:
                read.copy_from(np.memmap(stream, np.uint8, "r", start, stop - start))
            else:
                stream.seek(start)
                read.copy_from(stream.read(stop - start))


def _read_row_by_row(file: Path, stream: BufferedReader, read: ColumnRead) -> None:
    row_bytes = read.row_bytes
    for row, target_row in zip(read.rows.tolist(), read.target_rows.tolist(), strict=True):
        stream.seek(read.column_start + row * row_bytes)
        if stream.readinto(read.target[target_row : target_row + 1].data) != row_bytes:
            raise _truncated_error(file)


def _truncated_error(file: Location) -> DataError:
    return DataError(f"The chip store's {file} is cut off. Run `prepare` again.")
