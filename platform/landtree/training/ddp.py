"""The workers of one job, which may be a single one."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch.distributed as distributed
from torch import Tensor, nn


class ProcessGroup:
    def __init__(self) -> None:
        together = distributed.is_available() and distributed.is_initialized()
        self.rank = distributed.get_rank() if together else 0
        self.size = distributed.get_world_size() if together else 1

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def sum(self, values: Tensor) -> Tensor:
        if self.size > 1:
            distributed.all_reduce(values)
        return values

    def gather(self, value: Any) -> list[Any]:
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values

    def parallel(self, network: nn.Module, share_buffers: bool) -> nn.Module:
        if self.size == 1:
            return network
        # Some timm and smp models carry layers that their output never passes through.
        return nn.parallel.DistributedDataParallel(
            network, find_unused_parameters=True, broadcast_buffers=share_buffers
        )

    def keeping_gradients(self, parallel: nn.Module) -> AbstractContextManager[object]:
        """Gradients add up on each worker, and are exchanged by the next pass outside this."""
        return parallel.no_sync() if isinstance(parallel, nn.parallel.DistributedDataParallel) else nullcontext()

    def share_buffers(self, network: nn.Module) -> None:
        """Gives all the leader's batch-norm statistics, so that they score the model that is saved."""
        for buffer in network.buffers() if self.size > 1 else ():
            distributed.broadcast(buffer, src=0)
