"""An exponential moving average of a network's weights."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class WeightEma:
    """Averages the parameters and the batch-norm statistics. Without a decay, it holds nothing and does nothing."""

    def __init__(self, network: nn.Module, decay: float | None) -> None:
        self._network = network
        self._decay = decay or 0.0
        self.values = [tensor.clone() for tensor in self._network_tensors()]

    def update(self, step: int) -> None:
        """Moves the average towards the network. The decay starts low, so a short run forgets its first weights."""
        if self.values:
            decay = min(self._decay, step / (step + 9))
            torch._foreach_lerp_(self.values, self._network_tensors(), 1 - decay)

    def restore(self, values: Sequence[Tensor]) -> None:
        _copy(values, self.values)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Gives the network the averaged weights inside this context, and its own again afterwards."""
        tensors = self._network_tensors()
        backup = [tensor.clone() for tensor in tensors]
        _copy(self.values, tensors)
        try:
            yield
        finally:
            _copy(backup, tensors)

    def _network_tensors(self) -> list[Tensor]:
        if not self._decay:
            return []
        return [tensor for tensor in self._network.state_dict().values() if tensor.is_floating_point()]


def _copy(sources: Sequence[Tensor], destinations: Sequence[Tensor]) -> None:
    for source, destination in zip(sources, destinations, strict=True):
        destination.copy_(source)
