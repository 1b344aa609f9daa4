"""The decoders that a job can name, and how each is built. Most are segmentation-models-pytorch's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from pydantic import Field
from torch import nn

from landtree.errors import ConfigError, did_you_mean
from landtree.models.decoders.hamburger import Hamburger
from landtree.models.decoders.light import LightDecoder
from landtree.utils.settings import Settings

PYRAMID_STRIDES = (4, 8, 16, 32)
"""The strides of the maps that every decoder gets, after the image itself and a map of stride 2."""

_ASPP_ARGUMENTS = {"atrous_rates": (12, 24, 36), "aspp_dropout": 0.5}


class DecoderOptions(Settings):
    width: int | None = Field(None, ge=1, description="The channels that the head reads. Each decoder has a default.")


@dataclass(frozen=True)
class DecoderSpec:
    """How to build one decoder, and what it needs of its input."""

    build: Callable[[list[int], int], nn.Module]
    """Takes the channels of the maps of strides 1, 2, 4 … 32, and the width of the output."""
    default_width: int
    reads_half_scale: bool = False
    """Whether it reads the map of stride 2."""
    output_stride: int = 32
    """The largest stride that it expects. Below 32, the backbone is dilated where it can be."""
    min_input_size: int = 32
    takes_tokens: bool = False
    """Whether it is called with the four deep maps and their prefix tokens, rather than with the whole pyramid."""


def _import_smp_decoder(path: str) -> Any:
    """Imports a class such as `unet.UnetDecoder` when it is needed, since smp is slow to import."""
    package, _, name = path.partition(".")
    return getattr(import_module(f"segmentation_models_pytorch.decoders.{package}.decoder"), name)


def _build_smp(path: str, width_argument: str, channels: list[int], width: int, **arguments: Any) -> nn.Module:
    return _import_smp_decoder(path)(encoder_channels=channels, **{width_argument: width}, **arguments)


def _build_u_shaped(path: str, channels: list[int], width: int) -> nn.Module:
    decoder_channels = [width * factor for factor in (16, 8, 4, 2, 1)]
    return _import_smp_decoder(path)(encoder_channels=channels, decoder_channels=decoder_channels)


def _build_deeplabv3(channels: list[int], width: int) -> nn.Module:
    decoder_class = _import_smp_decoder("deeplabv3.DeepLabV3Decoder")
    return decoder_class(in_channels=channels[-1], out_channels=width, aspp_separable=False, **_ASPP_ARGUMENTS)


def _build_deeplabv3plus(channels: list[int], width: int) -> nn.Module:
    return _import_smp_decoder("deeplabv3.DeepLabV3PlusDecoder")(
        encoder_channels=channels,
        out_channels=width,
        encoder_depth=5,
        output_stride=16,
        aspp_separable=True,
        **_ASPP_ARGUMENTS,
    )


def _build_dpt(channels: list[int], width: int) -> nn.Module:
    return _import_smp_decoder("dpt.DPTDecoder")(
        encoder_out_channels=channels[2:],
        encoder_output_strides=PYRAMID_STRIDES,
        intermediate_channels=(width, width * 2, width * 4, width * 4),
        fusion_channels=width,
        readout="ignore",
    )


DECODERS = {
    "unet": DecoderSpec(partial(_build_u_shaped, "unet.UnetDecoder"), 16, reads_half_scale=True),
    "unetplusplus": DecoderSpec(
        partial(_build_u_shaped, "unetplusplus.UnetPlusPlusDecoder"), 16, reads_half_scale=True
    ),
    "manet": DecoderSpec(partial(_build_u_shaped, "manet.MAnetDecoder"), 16, reads_half_scale=True),
    "linknet": DecoderSpec(
        partial(_build_smp, "linknet.LinknetDecoder", "prefinal_channels"), 32, reads_half_scale=True
    ),
    "upernet": DecoderSpec(partial(_build_smp, "upernet.UPerNetDecoder", "decoder_channels"), 256),
    "fpn": DecoderSpec(partial(_build_smp, "fpn.FPNDecoder", "segmentation_channels"), 128),
    "segformer": DecoderSpec(partial(_build_smp, "segformer.SegformerDecoder", "segmentation_channels"), 256),
    "pspnet": DecoderSpec(partial(_build_smp, "pspnet.PSPDecoder", "out_channels"), 512, output_stride=8),
    "pan": DecoderSpec(
        partial(_build_smp, "pan.PANDecoder", "decoder_channels", encoder_depth=5),
        32,
        output_stride=16,
        min_input_size=128,
    ),
    "deeplabv3": DecoderSpec(_build_deeplabv3, 256, output_stride=8),
    "deeplabv3plus": DecoderSpec(_build_deeplabv3plus, 256, output_stride=16),
    "hamburger": DecoderSpec(Hamburger, 256),
    "light": DecoderSpec(LightDecoder, 96),
    "dpt": DecoderSpec(_build_dpt, 256, takes_tokens=True),
}


def get_decoder_spec(name: str) -> DecoderSpec:
    """Finds a decoder under any common spelling, such as `DeepLabV3+` or `u-net`."""
    key = name.casefold().replace("+", "plus").replace("-", "").replace("_", "")
    if key not in DECODERS:
        raise ConfigError(f"unknown decoder '{name}'. {did_you_mean(name, DECODERS)}")
    return DECODERS[key]
