"""Layers that the heads of several methods share."""

from torch import Tensor, nn


class ChannelLinear(nn.Linear):
    """A linear layer on (N, C), and a 1×1 convolution on (N, C, H, W)."""

    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features.movedim(1, -1)).movedim(-1, 1)


def hidden_width(features: int) -> int:
    """Chooses the width of a head's hidden layer. The papers' fixed 512 would be most of a small network."""
    return min(512, max(64, features))
