"""The decoders of segmentation-models-pytorch and SegNeXt's, over any backbone's feature maps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import interpolate

from landtree.errors import UserError, did_you_mean
from landtree.models.decoders.hamburger import Hamburger
from landtree.utils.settings import Settings

_ATROUS = {"atrous_rates": (12, 24, 36), "aspp_dropout": 0.5}


class DecoderOptions(Settings):
    width: int | None = Field(
        None, ge=1, description="The channels that the head reads. By default the decoder's usual number."
    )


@dataclass(frozen=True)
class Recipe:
    """How to build one decoder from the pyramid's channels and a width."""

    where: str
    width: int
    arguments: Callable[[list[int], int], dict[str, Any]]
    reads_half_scale: bool = False
    output_stride: int = 32
    smallest_input: int = 32

    def kind(self) -> Any:
        if not self.where:
            return Hamburger
        package, _, name = self.where.partition(".")
        return getattr(import_module(f"segmentation_models_pytorch.decoders.{package}.decoder"), name)


def _u_shaped(channels: list[int], width: int) -> dict[str, Any]:
    return {"encoder_channels": channels, "decoder_channels": [width * 2**step for step in (4, 3, 2, 1, 0)]}


def _named(width_argument: str, **fixed: Any) -> Callable[[list[int], int], dict[str, Any]]:
    return lambda channels, width: {"encoder_channels": channels, width_argument: width, **fixed}


RECIPES = {
    "unet": Recipe("unet.UnetDecoder", 16, _u_shaped, reads_half_scale=True),
    "unetplusplus": Recipe("unetplusplus.UnetPlusPlusDecoder", 16, _u_shaped, reads_half_scale=True),
    "manet": Recipe("manet.MAnetDecoder", 16, _u_shaped, reads_half_scale=True),
    "linknet": Recipe("linknet.LinknetDecoder", 32, _named("prefinal_channels"), reads_half_scale=True),
    "upernet": Recipe("upernet.UPerNetDecoder", 256, _named("decoder_channels")),
    "fpn": Recipe("fpn.FPNDecoder", 128, _named("segmentation_channels")),
    "segformer": Recipe("segformer.SegformerDecoder", 256, _named("segmentation_channels")),
    "pspnet": Recipe("pspnet.PSPDecoder", 512, _named("out_channels"), output_stride=8),
    "pan": Recipe(
        "pan.PANDecoder", 32, _named("decoder_channels", encoder_depth=5), output_stride=16, smallest_input=128
    ),
    "deeplabv3": Recipe(
        "deeplabv3.DeepLabV3Decoder",
        256,
        lambda channels, width: {"in_channels": channels[-1], "out_channels": width, "aspp_separable": False} | _ATROUS,
        output_stride=8,
    ),
    "deeplabv3plus": Recipe(
        "deeplabv3.DeepLabV3PlusDecoder",
        256,
        _named("out_channels", encoder_depth=5, output_stride=16, aspp_separable=True, **_ATROUS),
        output_stride=16,
    ),
    "hamburger": Recipe("", 256, _named("width")),
    "dpt": Recipe(
        "dpt.DPTDecoder",
        256,
        lambda channels, width: {
            "encoder_out_channels": channels[2:],
            "encoder_output_strides": (4, 8, 16, 32),
            "intermediate_channels": (width, width * 2, width * 4, width * 4),
            "fusion_channels": width,
            "readout": "ignore",
        },
    ),
}


def recipe(name: str) -> Recipe:
    key = name.casefold().replace("+", "plus").replace("-", "").replace("_", "")
    if key not in RECIPES:
        raise UserError(f"unknown decoder '{name}'. {did_you_mean(name, RECIPES)}")
    return RECIPES[key]


def decoder_options(name: str) -> type[DecoderOptions]:
    recipe(name)
    return DecoderOptions


class Decoder(nn.Module):
    """Arranges a backbone's maps as the pyramid of strides 1, 2, 4 … 32 that smp expects, and decodes it.

    The last four maps are resized to strides 4 to 32 where they are not there already, as with a plain
    vision transformer. Where the decoder reads stride 2 and the backbone starts at 4, as Swin and ConvNeXt
    do, one convolution of the image supplies it.
    """

    def __init__(
        self, name: str, width: int | None, bands: int, channels: Sequence[int], strides: Sequence[int]
    ) -> None:
        super().__init__()
        plan = recipe(name)
        self.width = width or plan.width
        self.output_stride, self.reads_half_scale = plan.output_stride, plan.reads_half_scale
        self.takes_tokens = plan is RECIPES["dpt"]
        self.taps = _taps(strides)
        self.half_tap = list(strides).index(2) if 2 in strides else None
        half_channels = 0
        if self.reads_half_scale:
            half_channels = 32 if self.half_tap is None else channels[self.half_tap]
            if self.half_tap is None:
                self.stem = nn.Sequential(nn.Conv2d(bands, 32, 3, 2, 1, bias=False), nn.BatchNorm2d(32), nn.ReLU())
        pyramid = [bands, half_channels, *(channels[tap] for tap in self.taps)]
        self.body = plan.kind()(**plan.arguments(pyramid, self.width))

    def forward(self, images: Tensor, maps: Sequence[Tensor]) -> Tensor:
        def at_stride(features: Tensor, stride: int) -> Tensor:
            size = (images.shape[2] // stride, images.shape[3] // stride)
            return features if features.shape[2:] == size else interpolate(features, size, mode="bilinear")

        deep = [
            at_stride(maps[tap], min(stride, self.output_stride))
            for tap, stride in zip(self.taps, (4, 8, 16, 32), strict=True)
        ]
        if self.takes_tokens:
            return self.body(deep, [None] * len(deep))
        half = images[:, :0, ::2, ::2]
        if self.reads_half_scale:
            half = self.stem(images) if self.half_tap is None else at_stride(maps[self.half_tap], 2)
        return self.body([images, half, *deep])


def _taps(strides: Sequence[int]) -> list[int]:
    """Which maps stand for strides 4, 8, 16 and 32. With fewer than four, the finest is used again."""
    last = len(strides) - 1
    first = next((index for index, stride in enumerate(strides) if stride >= 4), last)
    if last - first >= 3:
        return [first, last - 2, last - 1, last]
    return [max(first, index) for index in range(last - 3, last + 1)]
