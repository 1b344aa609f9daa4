"""Delivering a worker's batches from the store: directly, or through Ray Data."""

import pickle
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from landtree.chips.store.store import Batch, ChipStore
from landtree.chips.store.view import POOL
from landtree.distributed.ray_data import task_dataset
from landtree.storage.aws import DriverSettings
from landtree.utils.memory import keep_freed_memory

_BLOCK_BYTES = 64 * 2**20
_CONCURRENT_READS = 2
# A long run has millions of blocks, and Ray Data holds an object for each before it fetches the first.
_BLOCKS_PER_DATASET = 1024
# Smaller chips come from a local disk sooner than a thread could hand them over.
_MIN_READ_AHEAD_CHIP_BYTES = 2**17


class ChipLoader(Protocol):
    """What the trainer gets its batches from."""

    def batches(self, split: str, rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        """Yields a batch for each array of rows, in order."""

    def keep(self, split: str, rows: np.ndarray) -> None:
        """Announces the ascending rows that later calls will ask for, so that they can be cached."""

    def summary(self) -> dict[str, Any]:
        """Tells where this worker ran and what it fetched, for the run's record."""


@dataclass(frozen=True)
class LocalChipLoader:
    """Reads the store in this process. Where a read takes long, threads read ahead."""

    store: ChipStore
    _chips_fetched: Counter[str] = field(default_factory=Counter, init=False)

    def batches(self, split: str, rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        self._chips_fetched[split] += sum(map(len, rows))
        read = partial(self.store.read, split)
        if self.store.is_local and self.store.chip_bytes < _MIN_READ_AHEAD_CHIP_BYTES:
            return map(read, rows)
        return _read_ahead(read, rows)

    def keep(self, split: str, rows: np.ndarray) -> None:
        """Caches nothing."""

    def summary(self) -> dict[str, Any]:
        ray = sys.modules.get("ray")
        node = ray.get_runtime_context().get_node_id() if ray and ray.is_initialized() else "local"
        return {"node": node, "chips_fetched": _by_split(self._chips_fetched), "streamed": True, "direct": True}


def _by_split(chips_fetched: Counter[str]) -> dict[str, int]:
    """Only training fetches from the pool."""
    counts = Counter[str]()
    for split, count in chips_fetched.items():
        counts["train" if split == POOL else split] += count
    return dict(counts)


def _read_ahead(read: Callable[[np.ndarray], Batch], rows: Sequence[np.ndarray]) -> Iterator[Batch]:
    with ThreadPoolExecutor(_CONCURRENT_READS) as pool:
        pending = deque(pool.submit(read, batch_rows) for batch_rows in rows[:_CONCURRENT_READS])
        for batch_rows in rows[_CONCURRENT_READS:]:
            pending.append(pool.submit(read, batch_rows))
            yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@dataclass(frozen=True)
class _CachedChips:
    """Chips of one split that stay in Ray's object store."""

    rows: np.ndarray
    """Their rows in the split, ascending."""
    blocks: list[Batch]
    chips_per_block: int

    def holds(self, rows: np.ndarray) -> bool:
        return bool(np.isin(rows, self.rows).all())

    def gather(self, rows: np.ndarray) -> Batch:
        positions = np.searchsorted(self.rows, rows).tolist()
        addresses = [divmod(position, self.chips_per_block) for position in positions]
        return {name: np.stack([self.blocks[block][name][row] for block, row in addresses]) for name in self.blocks[0]}


class RayChipLoader:
    """Fetches a worker's chips with Ray Data.

    It caches all chips that a request names, if they fit in what is left of `memory` bytes, and otherwise streams
    them. The trainer asks for all epochs at once. So the cache holds the worker's own share under the sampler
    `shuffle`, and up to the whole split under a sampler that moves chips between workers.
    """

    def __init__(self, store: ChipStore, memory: float) -> None:
        import ray

        self.store = store
        self._free_bytes = memory
        self._node_id = ray.get_runtime_context().get_node_id()
        self._chips_per_block = max(1, _BLOCK_BYTES // store.chip_bytes)
        self._chips_fetched = Counter[str]()
        self._caches: dict[str, _CachedChips] = {}

    def batches(self, split: str, rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        if not len(rows):
            return iter(())
        distinct_rows = np.unique(np.concatenate(rows))
        self.keep(split, distinct_rows)
        cache = self._caches.get(split)
        if cache and cache.holds(distinct_rows):
            return map(cache.gather, rows)
        return self._stream(split, rows)

    def summary(self) -> dict[str, Any]:
        return {
            "node": self._node_id,
            "chips_fetched": _by_split(self._chips_fetched),
            "streamed": "train" not in self._caches and POOL not in self._caches,
        }

    def keep(self, split: str, rows: np.ndarray) -> None:
        needed_bytes = len(rows) * self.store.chip_bytes
        if split in self._caches or needed_bytes > self._free_bytes:
            return
        self._free_bytes -= needed_bytes
        block_rows = np.split(rows, range(self._chips_per_block, len(rows), self._chips_per_block))
        blocks = list(self._fetch_blocks(split, block_rows))
        self._caches[split] = _CachedChips(rows, blocks, self._chips_per_block)

    def _stream(self, split: str, rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        """Fetches consecutive batches as one block, and cuts that up again."""
        batches_per_block = max(1, self._chips_per_block // len(rows[0]))
        batches_by_block = [rows[first : first + batches_per_block] for first in range(0, len(rows), batches_per_block)]
        blocks = self._fetch_blocks(split, [np.concatenate(batches) for batches in batches_by_block])
        for batches, block in zip(batches_by_block, blocks, strict=True):
            start = 0
            for batch_rows in batches:
                stop = start + len(batch_rows)
                yield {name: column[start:stop] for name, column in block.items()}
                start = stop

    def _fetch_blocks(self, split: str, block_rows: Sequence[np.ndarray]) -> Iterator[Batch]:
        """Yields a block for each array of rows, in order."""
        import ray

        store_reference = ray.put((DriverSettings(), self.store, split))
        for first in range(0, len(block_rows), _BLOCKS_PER_DATASET):
            requests = block_rows[first : first + _BLOCKS_PER_DATASET]
            dataset = task_dataset(requests).map_batches(
                _read_block,
                fn_args=[[store_reference]],  # Inside a list, Ray passes the reference on and not its value.
                batch_size=None,
                compute=ray.data.TaskPoolStrategy(size=min(len(requests), _CONCURRENT_READS)),
                # Fetching is mostly waiting. It reserves no CPU, so it cannot starve, and stays on the worker's node.
                num_cpus=0,
                label_selector={"ray.io/node-id": self._node_id},
            )
            dataset.context.target_max_block_size = None  # A task's rows must arrive as one block.
            for rows, block in zip(requests, dataset.iter_batches(batch_size=None), strict=True):
                if len(block["label"]) != len(rows):
                    raise RuntimeError(f"Ray Data delivered {len(block['label'])} chips in a block of {len(rows)}.")
                self._chips_fetched[split] += len(rows)
                yield block


def _read_block(tasks: Batch, references: list[Any]) -> Batch:
    """Runs as a Ray task. Getting the reference also applies the driver's S3 settings."""
    import ray

    keep_freed_memory()
    _, store, split = ray.get(references[0])
    rows = np.concatenate([pickle.loads(task) for task in tasks["task"]])
    return store.read(split, rows)
