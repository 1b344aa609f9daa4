"""The convolutional LSTM (Shi et al.), without peepholes. The SAHC paper gives neither its width nor its depth."""

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from landtree.models.backbones.base import BackboneOptions, SeriesBackbone
from landtree.models.input_spec import InputSpec
from landtree.plugins.registry import register_backbone


class ConvLstmOptions(BackboneOptions):
    width: PositiveInt = Field(64, description="Channels of the hidden state.")
    layers: PositiveInt = Field(1, description="Stacked cells.")
    kernel: PositiveInt = Field(3, description="The side of the gates' convolution.")


@register_backbone("convlstm")
class ConvLstm(SeriesBackbone):
    """Runs stacked cells over the steps. Its features are the top cell's last hidden state."""

    Options = ConvLstmOptions

    def __init__(self, input_spec: InputSpec, options: ConvLstmOptions | None = None) -> None:
        super().__init__(input_spec, options)
        width = self.options.width
        self.channels = [width]
        self.pixels_at_once = 2**16  # Only one step is held at a time.
        input_widths = [self.bands_per_step] + [width] * (self.options.layers - 1)
        # One convolution computes all four gates from the input and the hidden state.
        self.cells = nn.ModuleList(
            nn.Conv2d(input_width + width, 4 * width, self.options.kernel, padding="same")
            for input_width in input_widths
        )

    def encode(self, series: Tensor) -> Tensor:
        zeros = series.new_zeros(series.shape[0], self.options.width, *series.shape[3:])
        hidden_states = [zeros] * len(self.cells)
        cell_states = [zeros] * len(self.cells)
        for step in series.unbind(1):
            layer_input = step
            for layer, cell in enumerate(self.cells):
                gates = cell(torch.cat([layer_input, hidden_states[layer]], 1))
                input_gate, forget_gate, output_gate, candidate = gates.chunk(4, 1)
                retained = forget_gate.sigmoid() * cell_states[layer]
                cell_states[layer] = retained + input_gate.sigmoid() * candidate.tanh()
                hidden_states[layer] = output_gate.sigmoid() * cell_states[layer].tanh()
                layer_input = hidden_states[layer]
        return hidden_states[-1]
