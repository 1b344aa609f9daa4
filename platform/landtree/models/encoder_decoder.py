"""A backbone with its decoder: from images to the features that a head reads."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn.functional import pad

from landtree.errors import UserError, format_list
from landtree.models.backbones.base import Backbone
from landtree.models.config import ModelConfig
from landtree.models.decoders.smp import Decoder, recipe
from landtree.models.input_spec import InputSpec
from landtree.plugins.registry import BACKBONES

_LARGEST_STRIDE = 32


class EncoderDecoder(nn.Module):
    """Gives (N, width, h, w) for segmentation, and otherwise (N, width)."""

    def __init__(self, architecture: ModelConfig, layout: InputSpec) -> None:
        super().__init__()
        self.architecture, self.layout, part = architecture, layout, architecture.decoder
        self.backbone = backbone = self.new_backbone(layout)
        self.decoder = None
        if layout.dense and backbone.strides[-1] > 1:
            width = part.options().width or (backbone.usual_width if part.name == backbone.usual_decoder else None)
            self.decoder = Decoder(part.name, width, layout.bands, backbone.channels, backbone.strides)
        self.width = backbone.channels[-1] if self.decoder is None else self.decoder.width

    def new_backbone(self, layout: InputSpec, **loading: Any) -> Backbone:
        part = self.architecture.backbone
        if not part.is_timm():
            kind = BACKBONES[part.name]
            if layout.task not in kind.tasks:
                raise UserError(
                    f"The backbone '{part.name}' is for {format_list(kind.tasks)}, and not for {layout.task}."
                )
            return kind.for_layout(layout, part.options())
        from landtree.models.backbones.timm import TimmBackbone

        return TimmBackbone(
            part.name,
            layout.bands,
            part.options(),
            size=self._padded(layout.chip) if layout.dense else layout.chip,
            dense=layout.dense,
            output_stride=recipe(self.architecture.decoder.name).output_stride,
            **loading,
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.decode(images, self.backbone(images))

    def decode(self, images: Tensor, maps: Sequence[Tensor]) -> Tensor:
        if self.decoder is not None:
            return self.decoder(images, maps)
        return maps[-1] if self.layout.dense else maps[-1].mean((2, 3))

    def padded(self, images: Tensor) -> Tensor:
        """To a size that the decoder takes."""
        height, width = images.shape[2:]
        margins = (0, self._padded(width) - width, 0, self._padded(height) - height)
        return pad(images, margins) if self.decoder is not None and any(margins) else images

    def _padded(self, side: int) -> int:
        return max(recipe(self.architecture.decoder.name).smallest_input, -(-side // _LARGEST_STRIDE) * _LARGEST_STRIDE)
