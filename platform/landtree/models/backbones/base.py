"""What every backbone provides."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

from torch import Tensor, nn

from landtree.models.input_spec import TASKS, InputSpec
from landtree.utils.settings import Settings


@dataclass(frozen=True)
class FeatureTap:
    """A module whose output TransLU may read and change. Tokens lie on a square, after `prefix` others."""

    module: nn.Module
    channels: int
    form: Literal["NCHW", "NHWC", "tokens"] = "NCHW"
    prefix: int = 0


class Backbone(nn.Module):
    """Turns images (N, bands, H, W) into feature maps, fine to coarse.

    A subclass sets `channels` and `strides`, with an entry per map. If its last map has stride 1, the head
    reads that map, and no decoder is built. For other tasks than segmentation, the last map is averaged.
    """

    Options: ClassVar[type[Settings]] = Settings
    tasks: ClassVar[tuple[str, ...]] = TASKS
    usual_decoder: ClassVar[str | None] = None
    usual_width: ClassVar[int | None] = None
    temporal: ClassVar[bool] = False
    """Whether it tells the steps of a series apart, rather than taking them as more bands."""
    pixels_at_once: int = 2**18
    """The most that it predicts in one pass, which bounds its memory."""
    channels: list[int]
    strides: list[int]

    def __init__(self, bands: int, options: Any = None) -> None:
        super().__init__()
        self.options: Any = options or self.Options()

    @classmethod
    def for_layout(cls, layout: InputSpec, options: Any) -> Self:
        """For a backbone that needs to know more than the number of bands."""
        return cls(layout.bands, options)

    def forward(self, images: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def joints(self) -> list[FeatureTap]:
        """Without any, TransLU joins the branches at the maps that `forward` gives."""
        return []


class InputSpecBackbone(Backbone):
    """One that is built from the whole layout."""

    def __init__(self, layout: InputSpec, options: Any = None) -> None:
        super().__init__(layout.bands, options)
        self.layout = layout

    @classmethod
    def for_layout(cls, layout: InputSpec, options: Any) -> Self:
        return cls(layout, options)


class SeriesBackbone(InputSpecBackbone):
    """Reads (N, steps, bands, H, W), and gives one map at full resolution."""

    tasks = ("segmentation", "scene", "multilabel")
    temporal = True

    def __init__(self, layout: InputSpec, options: Any = None) -> None:
        super().__init__(layout, options)
        self.steps, self.bands, self.strides = layout.steps, layout.bands // layout.steps, [1]
        self.pixels_at_once = 2**16 // layout.steps

    def forward(self, images: Tensor) -> list[Tensor]:
        return [self.encode(images.unflatten(1, (self.steps, self.bands)))]

    def encode(self, series: Tensor) -> Tensor:
        raise NotImplementedError


def every_third(blocks: list[Any]) -> list[Any]:
    """Of a stage, ending with its last."""
    return [block for number, block in enumerate(blocks, 1) if number % 3 == 0 or number == len(blocks)]
