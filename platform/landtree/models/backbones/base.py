"""What every backbone provides."""

from typing import Any, ClassVar

from torch import Tensor, nn

from landtree.settings import Settings


class Backbone(nn.Module):
    """Turns images (N, bands, H, W) into feature maps, fine to coarse.

    A subclass sets `channels` and `strides`, with an entry per map. If its last map has stride 1, the head
    reads that map, and no decoder is built. For scenes, the last map is averaged.
    """

    Options: ClassVar[type[Settings]] = Settings
    channels: list[int]
    strides: list[int]

    def __init__(self, bands: int, options: Any = None) -> None:
        super().__init__()
        self.options: Any = options or self.Options()

    def forward(self, images: Tensor) -> list[Tensor]:
        raise NotImplementedError
