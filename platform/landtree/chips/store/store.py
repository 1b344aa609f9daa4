"""The chip store: Arrow shards per split, and a manifest that is written last."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from landtree.chips.base import Chip
from landtree.chips.store.range_reader import Wanted, fetch
from landtree.errors import UserError, require_format
from landtree.models.metadata import BandInfo
from landtree.storage.files import atomic_write, read_json, write_json
from landtree.storage.listing import list_files
from landtree.storage.paths import Location, file_size, relative_parts
from landtree.tasks import Task, get_task

FORMAT = 1
MANIFEST = "manifest.json"
Batch = dict[str, np.ndarray]


class Shard(BaseModel):
    file: str
    rows: int
    size: int
    starts: dict[str, int]
    """The byte at which each column's values start, so that single chips can be fetched by range."""


class Manifest(BaseModel):
    format: int = FORMAT
    fingerprint: str
    task: str
    chip: int
    block: int | None
    dtype: str
    inputs: BandInfo
    images: list[str]
    shards: dict[str, list[Shard]]
    counts: dict[str, list[int]]
    """Per split, the labelled pixels or images of each node."""
    decisions: dict[str, list[str]]
    """By scene: how its offset and its placement were decided."""
    skipped: list[str]
    warnings: list[str]
    patches: bool = False
    conflicts: int = 0
    left_out: list[dict[str, Any]] = []

    @property
    def task_spec(self) -> Task:
        return get_task(self.task, patches=self.patches)


@dataclass(frozen=True)
class ChipStore:
    folder: Location
    manifest: Manifest

    @classmethod
    def open(cls, folder: Location) -> "ChipStore | None":
        """None unless the store is finished and whole."""
        content = read_json(folder / MANIFEST)
        if content is None:
            return None
        require_format(content.get("format"), FORMAT, f"The chip store {folder}")
        manifest = Manifest.model_validate(content)
        shards = [shard for of_split in manifest.shards.values() for shard in of_split]
        return cls(folder, manifest) if are_whole(shards, file_sizes(folder)) else None

    def finish(self) -> None:
        write_json(self.folder / MANIFEST, self.manifest.model_dump(mode="json"))

    def rows(self, split: str) -> int:
        return int(self._starts[split][-1])

    @property
    def is_local(self) -> bool:
        return isinstance(self.folder, Path)

    @property
    def chip_bytes(self) -> int:
        manifest = self.manifest
        return manifest.chip**2 * (len(manifest.inputs.bands) * np.dtype(manifest.dtype).itemsize + 3)

    @cached_property
    def _starts(self) -> dict[str, np.ndarray]:
        return {split: np.cumsum([0, *(s.rows for s in shards)]) for split, shards in self.manifest.shards.items()}

    @cached_property
    def _columns(self) -> dict[str, tuple[np.dtype, tuple[int, ...]]]:
        """Each column's type, and the shape of one chip's entry."""
        manifest = self.manifest
        bands, plane = len(manifest.inputs.bands), (manifest.chip, manifest.chip)
        labels = {"segmentation": plane, "multilabel": (len(manifest.counts["train"]),)}
        return {
            "image": (np.dtype(manifest.dtype), (bands, *plane)),
            "valid": (np.dtype("uint8"), plane),
            "label": (np.dtype("int16"), labels.get(manifest.task, ())),
            "units": (np.dtype("float32"), (2, bands)),
            "origin": (np.dtype("int32"), (3,)),
            "unit": (np.dtype("int64"), ()),
            "compound": (np.dtype("uint8"), ()),
        }

    def read(self, split: str, rows: np.ndarray, columns: Sequence[str] | None = None) -> Batch:
        """These chips of a split, in this order, by memory map or by byte range."""
        starts = self._starts[split]
        owners = np.searchsorted(starts, rows, side="right") - 1
        wanted = {name: self._columns[name] for name in columns or self._columns}
        batch = {name: np.empty((len(rows), *shape), dtype) for name, (dtype, shape) in wanted.items()}
        of_files = {}
        for owner in np.unique(owners):
            shard, places = self.manifest.shards[split][owner], np.flatnonzero(owners == owner)
            of_files[self.folder / shard.file] = [
                Wanted(shard.starts[name], rows[places] - starts[owner], own, places) for name, own in batch.items()
            ]
        try:
            fetch(of_files)
        except FileNotFoundError as error:
            raise UserError(
                f"The chip store's {error.filename} is missing. On a cluster, every node must see the workspace."
            ) from None
        return batch


def file_sizes(folder: Location) -> dict[str, int]:
    return {"/".join(relative_parts(file, folder) or ()): file_size(file) for file in list_files(folder)}


def are_whole(shards: Sequence[Shard], sizes: dict[str, int]) -> bool:
    return all(sizes.get(shard.file) == shard.size for shard in shards)


def write_shard(folder: Location, file: str, chips: Sequence[Chip], dtype: str) -> Shard:
    columns = {
        "image": np.stack([chip.image for chip in chips], dtype=dtype),
        "valid": np.stack([chip.valid for chip in chips]).view(np.uint8),
        "label": np.stack([chip.label for chip in chips]),
        "units": np.stack([chip.scale_offset for chip in chips]),
        "origin": np.array([chip.origin for chip in chips], dtype=np.int32),
        "unit": np.array([chip.group for chip in chips], dtype=np.int64),
        "compound": np.array([chip.compound for chip in chips], dtype=np.uint8),
    }
    table = pa.record_batch({name: _to_arrow(column) for name, column in columns.items()})
    with atomic_write(folder / file) as partial:
        with partial.open("wb") as sink, pa.ipc.new_file(sink, table.schema) as writer:
            writer.write_batch(table)
        with pa.memory_map(str(partial)) as mapped:
            content = mapped.read_buffer()
            written = pa.ipc.open_file(content).get_batch(0)
            starts = {name: written[name].buffers()[-1].address - content.address for name in columns}
    return Shard(file=file, rows=len(chips), size=content.size, starts=starts)


def _to_arrow(column: np.ndarray) -> pa.Array:
    flat = pa.array(column.reshape(-1))
    if column.ndim == 1:
        return flat
    kind = pa.fixed_shape_tensor(flat.type, column.shape[1:])
    return pa.ExtensionArray.from_storage(kind, pa.FixedSizeListArray.from_arrays(flat, column[0].size))
