"""A moving average of a network's weights."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


class WeightEma:
    """Without a decay, it keeps nothing. Batch normalisation's statistics are averaged too."""

    def __init__(self, network: nn.Module, decay: float | None) -> None:
        self._network, self._decay = network, decay or 0.0
        self.values = [own.clone() for own in self._live()]

    def _live(self) -> list[torch.Tensor]:
        return [own for own in self._network.state_dict().values() if own.is_floating_point()] if self._decay else []

    def update(self, step: int) -> None:
        """The decay starts low, so that a short run soon forgets its first weights."""
        if self.values:
            torch._foreach_lerp_(self.values, self._live(), 1 - min(self._decay, step / (step + 9)))

    def restore(self, values: list[torch.Tensor]) -> None:
        for own, value in zip(self.values, values, strict=True):
            own.copy_(value)

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """The network has the averaged weights while this lasts."""
        live = self._live()
        kept = [own.clone() for own in live]
        for own, value in zip(live, self.values, strict=True):
            own.copy_(value)
        try:
            yield
        finally:
            for own, value in zip(live, kept, strict=True):
                own.copy_(value)
