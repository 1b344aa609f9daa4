"""HSI-CNN (Luo et al.), as the DeepHyperX toolbox has it."""

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from landtree.errors import UserError
from landtree.models.backbones.base import InputSpecBackbone
from landtree.models.input_spec import WHOLE_CHIPS, InputSpec
from landtree.plugins.registry import register_backbone
from landtree.utils.settings import Settings

_FILTERS, _BANDS, _STEP = 90, 24, 9


class HsiOptions(Settings):
    width: PositiveInt = Field(1024, description="The features that the head reads.")


@register_backbone("hsi-cnn")
class HsiCnn(InputSpecBackbone):
    """Filters over the whole patch slide along the spectrum, and their answers are read as an image."""

    Options = HsiOptions
    tasks = WHOLE_CHIPS

    def __init__(self, layout: InputSpec, options: HsiOptions | None = None) -> None:
        super().__init__(layout, options)
        length = (layout.bands - _BANDS) // _STEP + 1
        if length < 3:
            raise UserError(f"The backbone 'hsi-cnn' needs at least 42 bands, and the images have {layout.bands}.")
        self.channels, self.strides = [self.options.width], [layout.chip]
        # The paper's 3-D convolution, with the patch's pixels as channels.
        self.spectral = nn.Conv1d(layout.chip**2, _FILTERS, _BANDS, _STEP)
        self.spatial = nn.Conv2d(1, 64, 3)
        self.dense = nn.Linear(64 * (length - 2) * (_FILTERS - 2), self.options.width)
        for layer in (self.spectral, self.spatial, self.dense):
            nn.init.kaiming_uniform_(layer.weight)
            nn.init.zeros_(layer.get_parameter("bias"))

    def forward(self, images: Tensor) -> list[Tensor]:
        answers = self.spectral(images.flatten(2).mT).relu()
        picture = answers.flatten(1).unflatten(1, (1, -1, _FILTERS))  # In memory order, which is no transpose.
        return [self.dense(self.spatial(picture).relu().flatten(1)).relu()[..., None, None]]
