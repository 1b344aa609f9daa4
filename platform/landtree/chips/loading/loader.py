"""A worker's chips, delivered by Ray Data."""

import pickle
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from landtree.chips.store.store import Batch, ChipStore
from landtree.distributed.ray_data import task_dataset
from landtree.storage.aws import DriverSettings
from landtree.utils.memory import keep_freed_memory

_BLOCK_BYTES = 64 * 2**20
_FETCHES_AT_ONCE = 2
# A long run has millions, and Ray Data holds an object for each before it fetches the first.
_BLOCKS_PLANNED_AT_ONCE = 1024
_AHEAD_BYTES = 2**17


class ChipLoader(Protocol):
    def batches(self, split: str, rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        """A batch for each array of rows, in order."""

    def summary(self) -> dict[str, Any]:
        """Where this worker ran, and what it fetched."""


@dataclass(frozen=True)
class LocalChipLoader:
    """Reads the store in this process, ahead of its use where a read takes long."""

    store: ChipStore

    def batches(self, split: str, rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        read = partial(self.store.read, split)
        return map(read, rows) if self.store.chip_bytes < _AHEAD_BYTES and self.store.is_local else _ahead(read, rows)

    def summary(self) -> dict[str, Any]:
        return {"streamed": True, "direct": True}


def _ahead(read: Callable[[np.ndarray], Batch], rows: Sequence[np.ndarray]) -> Iterator[Batch]:
    with ThreadPoolExecutor(_FETCHES_AT_ONCE) as pool:
        begun = deque(pool.submit(read, own) for own in rows[:_FETCHES_AT_ONCE])
        for own in rows[_FETCHES_AT_ONCE:]:
            begun.append(pool.submit(read, own))
            yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


class RayChipLoader:
    """Keeps the worker's shard of a split in the object store while `memory` bytes last, and else streams it."""

    def __init__(self, store: ChipStore, memory: float) -> None:
        import ray

        self.store, self.memory, self._node = store, memory, ray.get_runtime_context().get_node_id()
        self._fetched = Counter[str]()
        self._per_block = max(1, _BLOCK_BYTES // store.chip_bytes)
        self._kept: dict[str, tuple[np.ndarray, list[Batch]]] = {}

    def batches(self, split: str, rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        if not len(rows):
            return iter(())
        needed = np.unique(np.concatenate(rows))
        if split not in self._kept and len(needed) * self.store.chip_bytes <= self.memory:
            self.memory -= len(needed) * self.store.chip_bytes
            blocks = np.split(needed, range(self._per_block, len(needed), self._per_block))
            self._kept[split] = needed, list(self._blocks(split, blocks))
        if split in self._kept and np.isin(needed, self._kept[split][0]).all():
            return (self._gather(split, of_batch) for of_batch in rows)
        return self._stream(split, rows)

    def summary(self) -> dict[str, Any]:
        return {"node": self._node, "chips_fetched": dict(self._fetched), "streamed": "train" not in self._kept}

    def _gather(self, split: str, rows: np.ndarray) -> Batch:
        kept, blocks = self._kept[split]
        places = [divmod(place, self._per_block) for place in np.searchsorted(kept, rows).tolist()]
        return {name: np.stack([blocks[block][name][row] for block, row in places]) for name in blocks[0]}

    def _stream(self, split: str, rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        per_block = max(1, self._per_block // len(rows[0]))
        groups = [rows[first : first + per_block] for first in range(0, len(rows), per_block)]
        for group, block in zip(groups, self._blocks(split, [np.concatenate(group) for group in groups]), strict=True):
            start = 0
            for of_batch in group:
                yield {name: column[start : start + len(of_batch)] for name, column in block.items()}
                start += len(of_batch)

    def _blocks(self, split: str, rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        import ray

        # Fetching is mostly waiting. It reserves no CPU, so it cannot starve, and stays on the worker's node.
        placing: Any = {"num_cpus": 0, "label_selector": {"ray.io/node-id": self._node}}
        shared = [[ray.put((DriverSettings(), self.store, split))]]
        for first in range(0, len(rows), _BLOCKS_PLANNED_AT_ONCE):
            planned = rows[first : first + _BLOCKS_PLANNED_AT_ONCE]
            placing["compute"] = ray.data.TaskPoolStrategy(size=min(len(planned), _FETCHES_AT_ONCE))
            dataset = task_dataset(planned).map_batches(_read, fn_args=shared, batch_size=None, **placing)
            dataset.context.target_max_block_size = None  # A task's rows must arrive as one block.
            for expected, block in zip(planned, dataset.iter_batches(batch_size=None), strict=True):
                if len(block["label"]) != len(expected):
                    raise RuntimeError(f"Ray Data delivered {len(block['label'])} chips in a block of {len(expected)}.")
                self._fetched[split] += len(expected)
                yield block


def _read(batch: Batch, references: list[Any]) -> Batch:
    import ray

    keep_freed_memory()
    _, store, split = ray.get(references[0])
    return store.read(split, np.concatenate([pickle.loads(rows) for rows in batch["task"]]))
