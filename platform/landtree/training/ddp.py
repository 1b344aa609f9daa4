"""Communication among the data-parallel workers of a run. With a single worker, none of it needs torch.distributed."""

from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import torch.distributed as distributed
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

Value = TypeVar("Value")


class ProcessGroup:
    """Torch's default process group if one is initialised, and otherwise this process alone.

    `sum`, `gather` and `broadcast_buffers` are collective: every worker must call them, in the same order.
    """

    def __init__(self) -> None:
        is_distributed = distributed.is_available() and distributed.is_initialized()
        self.rank = distributed.get_rank() if is_distributed else 0
        self.size = distributed.get_world_size() if is_distributed else 1

    @property
    def is_main(self) -> bool:
        """Whether this is the worker that writes the run's files."""
        return self.rank == 0

    def sum(self, values: Tensor) -> Tensor:
        """Sums a tensor over the workers in place, and returns it."""
        if self.size > 1:
            distributed.all_reduce(values)
        return values

    def gather(self, value: Value) -> list[Value]:
        """Returns every worker's value, in the order of their ranks. Values travel by pickle."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values

    def broadcast_buffers(self, network: nn.Module) -> None:
        """Gives all workers the main one's batch-norm statistics, so that they score the model that is saved."""
        if self.size > 1:
            for buffer in network.buffers():
                distributed.broadcast(buffer, src=0)

    def wrap(self, network: nn.Module, broadcast_buffers: bool) -> nn.Module:
        """Wraps a network in DistributedDataParallel if there are several workers."""
        if self.size == 1:
            return network
        # Some timm and smp models carry layers that their output never passes through.
        return DistributedDataParallel(network, find_unused_parameters=True, broadcast_buffers=broadcast_buffers)

    def no_sync(self, wrapped: nn.Module) -> AbstractContextManager[object]:
        """Lets gradients add up on each worker. The next backward pass outside this context exchanges them."""
        return wrapped.no_sync() if isinstance(wrapped, DistributedDataParallel) else nullcontext()
