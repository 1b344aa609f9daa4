"""timm's models as backbones."""

from typing import Any

import timm
from pydantic import Field
from timm.models.convnext import ConvNeXtStage
from timm.models.vision_transformer import VisionTransformer
from torch import Tensor, nn

from landtree.errors import UserError, did_you_mean
from landtree.models.backbones.base import Backbone, FeatureTap, every_third
from landtree.plugins.registry import BACKBONES
from landtree.utils.settings import Settings


class TimmOptions(Settings):
    drop_path_rate: float | None = Field(None, ge=0, lt=1, description="Stochastic depth.")
    arguments: dict[str, Any] = Field({}, description="Further arguments of `timm.create_model`.")


def timm_options(name: str) -> type[TimmOptions]:
    if not timm.is_model(name):
        raise UserError(f"unknown backbone '{name}'. {did_you_mean(name, [*BACKBONES.entries(), *timm.list_models()])}")
    return TimmOptions


class TimmBackbone(Backbone):
    """With `dense`, the feature maps of a timm model; without, its pooled features as one 1×1 map.

    `size` is the side of the input, for the models that are built for one. `output_stride` asks for dilation
    in place of the last strides, where the model can do that. `loading` goes to `timm.create_model`.
    """

    def __init__(
        self,
        name: str,
        bands: int,
        options: TimmOptions,
        *,
        size: int,
        dense: bool,
        output_stride: int = 32,
        **loading: Any,
    ) -> None:
        super().__init__(bands, options)
        self.dense = dense
        arguments = {"in_chans": bands, "num_classes": 0, "drop_path_rate": options.drop_path_rate, **loading}
        config = timm.models.get_pretrained_cfg(name)
        self.fixed_size = bool(config and config.fixed_input_size) or name.startswith("swin")
        if self.fixed_size:
            arguments["img_size"] = size
        arguments |= options.arguments
        self.model: Any
        if not dense:
            self.model = timm.create_model(name, **arguments)
            self.channels = [getattr(self.model, "head_hidden_size", None) or self.model.num_features]
            self.strides = [size]
            return
        self.model = _feature_model(name, arguments, output_stride)
        self.channels = self.model.feature_info.channels()
        self.strides = self.model.feature_info.reduction()
        self.channels_last = str(getattr(self.model, "output_fmt", "")).endswith("NHWC")

    def forward(self, images: Tensor) -> list[Tensor]:
        if not self.dense:
            return [self.model(images)[..., None, None]]
        return [level.permute(0, 3, 1, 2) if self.channels_last else level for level in self.model(images)]

    def joints(self) -> list[FeatureTap]:
        """HieraRS's positions: every third block of ConvNeXt, and every block of a ViT. Otherwise each stage."""
        modules = list(self.model.modules())
        if stages := [own for own in modules if isinstance(own, ConvNeXtStage)]:
            blocks = (block for stage in stages for block in every_third(list(stage.blocks.children())))
            return [FeatureTap(block, block.conv_dw.out_channels) for block in blocks]
        if plain := next((own for own in modules if isinstance(own, VisionTransformer)), None):
            return [FeatureTap(block, plain.embed_dim, "tokens", plain.num_prefix_tokens) for block in plain.blocks]
        named = {name.replace(".", "_"): module for name, module in self.model.named_modules()}
        ends = [named.get(name.replace(".", "_")) for name in self.model.feature_info.module_name()]
        if hasattr(self.model, "model") or None in ends:
            return []  # It is wrapped whole, and its stages' outputs may be of any form.
        form: Any = "NHWC" if self.channels_last else "NCHW"
        return [FeatureTap(end, width, form) for end, width in zip(ends, self.channels, strict=True) if end is not None]


def _feature_model(name: str, arguments: dict[str, Any], output_stride: int) -> nn.Module:
    arguments = {"features_only": True, **arguments}
    if output_stride < 32:
        try:
            return timm.create_model(name, output_stride=output_stride, **arguments)
        except (TypeError, AssertionError):
            pass  # It cannot dilate; the pyramid resizes its last map instead.
    untrained: dict[str, Any] = arguments | {"pretrained": False}
    layout: Any = timm.create_model(name, **untrained)
    blocks = layout.feature_info.info
    if len({block["reduction"] for block in blocks}) == 1 and "out_indices" not in arguments:
        # A plain vision transformer: tap four evenly spaced blocks, not timm's default of the last three.
        taps = sorted({max(0, len(blocks) * quarter // 4 - 1) for quarter in range(1, 5)})
        return timm.create_model(name, out_indices=taps, **arguments)
    return timm.create_model(name, **arguments) if arguments.get("pretrained") else layout
