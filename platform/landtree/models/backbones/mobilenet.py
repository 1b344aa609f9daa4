"""MobileNetV2 at width 2.5, as the SAHC paper uses it. It is registered with timm, whose widths end at 1.4."""

from typing import Any

from timm.models import register_model
from timm.models.efficientnet import _gen_mobilenet_v2
from torch import nn


@register_model
def mobilenetv2_250(pretrained: bool = False, **arguments: Any) -> nn.Module:
    return _gen_mobilenet_v2("mobilenetv2_250", 2.5, pretrained=pretrained, **arguments)
