"""Copying batches to a GPU while it computes."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch

from landtree.chips.store.store import Batch

Item = TypeVar("Item")


def on_device(batches: Iterator[Batch], device: torch.device) -> Iterator[dict[str, Any]]:
    """Yields the batches as tensors on a GPU, or as they are for a CPU.

    A thread pins the next batch and copies it on a CUDA stream of its own.
    """
    if device.type != "cuda":
        yield from batches
        return
    copy_stream = torch.cuda.Stream(device)

    def start_copy(batch: Batch) -> tuple[dict[str, torch.Tensor], Any]:
        with torch.cuda.stream(copy_stream):
            pinned = {name: _pin(array) for name, array in batch.items()}
            tensors = {name: tensor.to(device, non_blocking=True) for name, tensor in pinned.items()}
            return tensors, copy_stream.record_event()

    for tensors, copied in one_ahead(map(start_copy, batches)):
        compute_stream = torch.cuda.current_stream(device)
        compute_stream.wait_event(copied)
        for tensor in tensors.values():
            tensor.record_stream(compute_stream)  # Or its memory could be given to the next copy while still in use.
        yield tensors


def _pin(array: np.ndarray) -> torch.Tensor:
    # Arrays from Ray's object store are read-only, which torch warns of.
    return torch.from_numpy(np.require(array, requirements="W")).pin_memory()


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Yields the items, none of which may be None, while a thread fetches the next."""
    with ThreadPoolExecutor(1) as pool:
        item = pool.submit(next, items, None).result()
        while item is not None:
            next_item = pool.submit(next, items, None)
            yield item
            item = next_item.result()
