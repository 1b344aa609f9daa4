"""The convolutional LSTM (Shi et al.), without peepholes. The SAHC paper gives neither its width nor its depth."""

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from landtree.models.backbones.base import SeriesBackbone
from landtree.models.input_spec import InputSpec
from landtree.plugins.registry import register_backbone
from landtree.utils.settings import Settings


class ConvLstmOptions(Settings):
    width: PositiveInt = Field(64, description="Channels of the hidden state.")
    layers: PositiveInt = Field(1, description="Stacked cells.")
    kernel: PositiveInt = Field(3, description="The side of the gates' convolution.")


@register_backbone("convlstm")
class ConvLstm(SeriesBackbone):
    Options = ConvLstmOptions

    def __init__(self, layout: InputSpec, options: ConvLstmOptions | None = None) -> None:
        super().__init__(layout, options)
        width = self.options.width
        self.channels, self.pixels_at_once = [width], 2**16
        self.cells = nn.ModuleList(
            nn.Conv2d((width if layer else self.bands) + width, 4 * width, self.options.kernel, padding="same")
            for layer in range(self.options.layers)
        )

    def encode(self, series: Tensor) -> Tensor:
        empty = series.new_zeros(series.shape[0], self.options.width, *series.shape[3:])
        hidden, memory = [empty] * len(self.cells), [empty] * len(self.cells)
        for values in series.unbind(1):
            for layer, cell in enumerate(self.cells):
                admit, keep, show, new = cell(torch.cat([values, hidden[layer]], 1)).chunk(4, 1)
                memory[layer] = keep.sigmoid() * memory[layer] + admit.sigmoid() * new.tanh()
                values = hidden[layer] = show.sigmoid() * memory[layer].tanh()
        return hidden[-1]
