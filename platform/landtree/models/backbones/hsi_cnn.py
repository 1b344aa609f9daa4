"""HSI-CNN (Luo et al.), as the DeepHyperX toolbox has it."""

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from landtree.errors import ConfigError
from landtree.models.backbones.base import BackboneOptions, InputSpecBackbone
from landtree.models.input_spec import InputSpec
from landtree.plugins.registry import register_backbone
from landtree.tasks import CLASSIFICATION_TASKS

_SPECTRAL_FILTERS = 90
_SPECTRAL_KERNEL = 24
_SPECTRAL_STRIDE = 9
_SPATIAL_FILTERS = 64
# The 3×3 convolution needs three positions of the spectral one.
_MIN_BANDS = _SPECTRAL_KERNEL + 2 * _SPECTRAL_STRIDE


class HsiCnnOptions(BackboneOptions):
    width: PositiveInt = Field(1024, description="The features that the head reads.")


@register_backbone("hsi-cnn")
class HsiCnn(InputSpecBackbone):
    """Slides filters that cover the whole patch along the spectrum, and reads their responses as an image."""

    Options = HsiCnnOptions
    tasks = CLASSIFICATION_TASKS

    def __init__(self, input_spec: InputSpec, options: HsiCnnOptions | None = None) -> None:
        super().__init__(input_spec, options)
        bands = input_spec.bands
        if bands < _MIN_BANDS:
            raise ConfigError(f"The backbone 'hsi-cnn' needs at least {_MIN_BANDS} bands, and the images have {bands}.")
        self.channels = [self.options.width]
        self.strides = [input_spec.chip]
        # The paper's 3-D convolution, with the patch's pixels as channels.
        self.spectral = nn.Conv1d(input_spec.chip**2, _SPECTRAL_FILTERS, _SPECTRAL_KERNEL, _SPECTRAL_STRIDE)
        self.spatial = nn.Conv2d(1, _SPATIAL_FILTERS, 3)
        positions = (bands - _SPECTRAL_KERNEL) // _SPECTRAL_STRIDE + 1
        self.dense = nn.Linear(_SPATIAL_FILTERS * (positions - 2) * (_SPECTRAL_FILTERS - 2), self.options.width)
        for layer in (self.spectral, self.spatial, self.dense):
            nn.init.kaiming_uniform_(layer.weight)
            nn.init.zeros_(layer.get_parameter("bias"))

    def forward(self, images: Tensor) -> list[Tensor]:
        responses = self.spectral(images.flatten(2).mT).relu()
        # The toolbox reshapes in memory order here. It does not transpose.
        response_image = responses.flatten(1).unflatten(1, (1, -1, _SPECTRAL_FILTERS))
        features = self.spatial(response_image).relu().flatten(1)
        return [self.dense(features).relu()[..., None, None]]
