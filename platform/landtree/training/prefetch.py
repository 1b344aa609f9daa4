"""Copying batches to a GPU while it computes."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch

from landtree.chips.store.store import Batch

Item = TypeVar("Item")


def on_device(batches: Iterator[Batch], device: torch.device) -> Iterator[dict[str, Any]]:
    """A thread pins the next batch and copies it on a stream of its own. On a CPU, the batches pass as they are."""
    if device.type != "cuda":
        yield from batches
        return
    stream = torch.cuda.Stream(device)

    def send(batch: Batch) -> tuple[dict[str, torch.Tensor], Any]:
        with torch.cuda.stream(stream):
            pinned = {
                name: torch.from_numpy(np.require(own, requirements="W")).pin_memory() for name, own in batch.items()
            }
            return {name: own.to(device, non_blocking=True) for name, own in pinned.items()}, stream.record_event()

    for tensors, arrival in one_ahead(map(send, batches)):
        computing = torch.cuda.current_stream(device)
        computing.wait_event(arrival)
        for tensor in tensors.values():
            tensor.record_stream(computing)  # Or its memory could be given to the next copy while still in use.
        yield tensors


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
