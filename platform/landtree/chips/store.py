"""The chip store: Arrow shards per split, and a manifest that is written last."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from landtree.chips.plan import Chip
from landtree.errors import UserError, require_format
from landtree.models.description import Inputs
from landtree.runtime.files import read_json, write_json, written_whole

FORMAT = 1
MANIFEST = "manifest.json"
Batch = dict[str, np.ndarray]


class Shard(BaseModel):
    file: str
    rows: int
    size: int


class Manifest(BaseModel):
    format: int = FORMAT
    fingerprint: str
    task: str
    chip: int
    block: int | None
    dtype: str
    inputs: Inputs
    images: list[str]
    shards: dict[str, list[Shard]]
    counts: dict[str, list[int]]
    """Per split, the labelled pixels or images of each node."""
    warnings: list[str]


@dataclass(frozen=True)
class Store:
    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: Path) -> "Store | None":
        """None unless the store is finished and whole."""
        content = read_json(folder / MANIFEST)
        if content is None:
            return None
        require_format(content.get("format"), FORMAT, f"The chip store {folder}")
        manifest = Manifest.model_validate(content)
        shards = [shard for of_split in manifest.shards.values() for shard in of_split]
        return cls(folder, manifest) if all(is_whole(folder, shard) for shard in shards) else None

    def finish(self) -> None:
        write_json(self.folder / MANIFEST, self.manifest.model_dump(mode="json"))

    def rows(self, split: str) -> int:
        return int(self._starts[split][-1])

    @property
    def chip_bytes(self) -> int:
        manifest = self.manifest
        return manifest.chip**2 * (len(manifest.inputs.bands) * np.dtype(manifest.dtype).itemsize + 3)

    @cached_property
    def _starts(self) -> dict[str, np.ndarray]:
        return {split: np.cumsum([0, *(s.rows for s in shards)]) for split, shards in self.manifest.shards.items()}

    def read(self, split: str, rows: np.ndarray) -> Batch:
        """These chips of a split, in this order. Shards are memory-mapped, so no other chip is read.

        The columns are `image` (N, bands, side, side), `valid` (N, side, side), `label` (N, side, side) or
        (N,), `units` (N, 2, bands) and `origin` (N, 3).
        """
        starts = self._starts[split]
        owners = np.searchsorted(starts, rows, side="right") - 1
        batch: Batch = {}
        for owner in np.unique(owners):
            wanted = np.flatnonzero(owners == owner)
            for name, column in _read_shard(self.folder / self.manifest.shards[split][owner].file).items():
                if name not in batch:
                    batch[name] = np.empty((len(rows), *column.shape[1:]), dtype=column.dtype)
                batch[name][wanted] = column[rows[wanted] - starts[owner]]
        return batch


def is_whole(folder: Path, shard: Shard) -> bool:
    file = folder / shard.file
    return file.is_file() and file.stat().st_size == shard.size


def write_shard(folder: Path, file: str, chips: Sequence[Chip], dtype: str) -> Shard:
    columns = {
        "image": np.stack([chip.image for chip in chips], dtype=dtype),
        "valid": np.stack([chip.valid for chip in chips]).view(np.uint8),
        "label": np.stack([chip.label for chip in chips]),
        "units": np.stack([chip.units for chip in chips]),
        "origin": np.array([chip.origin for chip in chips], dtype=np.int32),
    }
    table = pa.record_batch({name: _to_arrow(column) for name, column in columns.items()})
    with written_whole(folder / file) as partial, pa.ipc.new_file(str(partial), table.schema) as writer:
        writer.write_batch(table)
    return Shard(file=file, rows=len(chips), size=(folder / file).stat().st_size)


def _to_arrow(column: np.ndarray) -> pa.Array:
    flat = pa.array(column.reshape(-1))
    if column.ndim == 1:
        return flat
    kind = pa.fixed_shape_tensor(flat.type, column.shape[1:])
    return pa.ExtensionArray.from_storage(kind, pa.FixedSizeListArray.from_arrays(flat, column[0].size))


def _read_shard(path: Path) -> Batch:
    try:
        table = pa.ipc.open_file(pa.memory_map(str(path))).get_batch(0)
    except (OSError, pa.ArrowInvalid) as error:
        raise UserError(
            f"Cannot read the chip store's {path}: {error}. On a cluster, every node must see the workspace. "
            "If the file is damaged, run `landtree prepare --fresh`."
        ) from None
    return {
        name: column.to_numpy_ndarray() if isinstance(column, pa.ExtensionArray) else column.to_numpy()
        for name, column in zip(table.schema.names, table.columns, strict=True)
    }
