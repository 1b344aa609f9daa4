"""An approximation of HierU-Net (Liu et al.), from what the HieraRS paper tells of it."""

from dataclasses import replace

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor
from torch.nn.functional import interpolate

from landtree.errors import UserError
from landtree.models.encoder_decoder import EncoderDecoder
from landtree.models.losses.targets import Targets
from landtree.models.losses.tree_ops import aggregate_log_probs
from landtree.models.metadata import SourceModel
from landtree.models.methods.base import ChannelLinear, Method, MethodOptions, Outputs, log_softmax
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy


class HierunetOptions(MethodOptions):
    coarse_weight: NonNegativeFloat = Field(1.0, description="Of the first network's cross-entropy.")


@register_method("hierunet")
class Hierunet(Method):
    """Two whole networks. The first gives the second-finest level, and the second sees the image and that prediction.

    The original has two levels. Ours rolls any coarser ones up from the first network.
    """

    Options = HierunetOptions
    tasks = ("segmentation",)

    def __init__(self, features: int, taxonomy: Taxonomy, options: HierunetOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        if taxonomy.depth < 2:
            raise UserError("The method 'hierunet' needs a taxonomy of at least two levels.")
        self.coarse_head, self.fine_head = (ChannelLinear(features, size) for size in taxonomy.sizes[-2:])

    def attach(self, trunk: EncoderDecoder, source: SourceModel | None) -> None:
        self.steps = trunk.layout.steps if trunk.backbone.temporal else 1
        bands = trunk.layout.bands + self.steps * self.taxonomy.sizes[-2]
        self.second = EncoderDecoder(trunk.architecture, replace(trunk.layout, bands=bands, steps=self.steps))

    def run(self, trunk: EncoderDecoder, images: Tensor) -> Outputs:
        coarse = self.coarse_head(trunk(images))
        if coarse.shape[2:] != images.shape[2:]:
            coarse = interpolate(coarse, images.shape[2:], mode="bilinear")
        hint = log_softmax(coarse).exp().to(images.dtype)
        both = torch.cat([part for step in images.chunk(self.steps, 1) for part in (step, hint)], 1)
        return Outputs([coarse, self.fine_head(self.second(both))])

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        scores, second = self.scores(outputs), self.taxonomy.depth - 2
        coarse = targets.deepest_loss(scores.__getitem__, down_to=second)
        return self.options.coarse_weight * coarse + targets.level_loss(second + 1, scores[-1])

    def scores(self, outputs: Outputs) -> list[Tensor]:
        (coarse, fine), second = map(log_softmax, outputs.logits), self.taxonomy.depth - 2
        return [*(aggregate_log_probs(self.taxonomy, coarse, level, second) for level in range(second + 1)), fine]
