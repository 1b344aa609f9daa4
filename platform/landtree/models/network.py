"""Backbone, decoder and method, joined into one module."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from landtree.errors import UserError
from landtree.models.architecture import Architecture
from landtree.models.backbones.base import Backbone
from landtree.models.catalogue import BACKBONES, METHODS
from landtree.models.decoders import Decoder, recipe
from landtree.models.hardware import autocast
from landtree.models.methods.base import Outputs
from landtree.models.targets import Targets
from landtree.taxonomy import Taxonomy

_LARGEST_STRIDE = 32


class Network(nn.Module):
    """Takes normalised images (N, bands, H, W). With `dense` it labels pixels, and otherwise whole images."""

    def __init__(self, architecture: Architecture, taxonomy: Taxonomy, bands: int, chip: int, dense: bool) -> None:
        super().__init__()
        self.architecture, self.chip, self.dense = architecture, chip, dense
        self.smallest_input = recipe(architecture.decoder.name).smallest_input if dense else 1
        self.backbone = self.new_backbone(bands)
        self.decoder = None
        if dense and self.backbone.strides[-1] > 1:
            part = architecture.decoder
            self.decoder = Decoder(part.name, part.options(), bands, self.backbone.channels, self.backbone.strides)
        width = self.backbone.channels[-1] if self.decoder is None else self.decoder.width
        self.method = METHODS[architecture.method.name](width, taxonomy, architecture.method.options())
        self._training_outputs: Callable[[Tensor], Outputs] | None = None

    def compile_for_training(self) -> None:
        """Scoring stays uncompiled, since its batches vary in size."""
        self._training_outputs = torch.compile(self._outputs)

    def new_backbone(self, bands: int, **loading: Any) -> Backbone:
        part = self.architecture.backbone
        if not part.is_timm():
            return BACKBONES[part.name](bands, part.options())
        from landtree.models.timm_models import TimmBackbone

        return TimmBackbone(
            part.name,
            bands,
            part.options(),
            size=self._padded(self.chip) if self.dense else self.chip,
            dense=self.dense,
            output_stride=recipe(self.architecture.decoder.name).output_stride,
            **loading,
        )

    @property
    def fixed_size(self) -> bool:
        """Whether it takes chips of its training size alone."""
        return bool(getattr(self.backbone, "fixed_size", False))

    def forward(self, images: Tensor, targets: Targets | None = None) -> Any:
        """The loss if there are targets, and otherwise each level's log-probabilities.

        The loss is computed in here so that DistributedDataParallel sees the parameters that only it uses.
        """
        outputs = (self._outputs if targets is None else self._training_outputs or self._outputs)(images)
        with autocast(images.device, torch.float32):
            return self.method.scores(outputs) if targets is None else self.method.loss(outputs, targets)

    def _outputs(self, images: Tensor) -> Outputs:
        height, width = images.shape[2:]
        if self.decoder is not None:
            margins = (0, self._padded(width) - width, 0, self._padded(height) - height)
            images = pad(images, margins) if any(margins) else images
            outputs = self.method(self.decoder(images, self.backbone(images)))
        else:
            features = self.backbone(images)[-1]
            outputs = self.method(features if self.dense else features.mean((2, 3)))
        logits = [level.to(torch.promote_types(level.dtype, torch.float32)) for level in outputs.logits]
        if self.dense:
            if logits[0].shape[2:] != images.shape[2:]:
                logits = [interpolate(level, images.shape[2:], mode="bilinear") for level in logits]
            logits = [level[..., :height, :width] for level in logits]
        return Outputs(logits, outputs.extras)

    def _padded(self, side: int) -> int:
        return max(self.smallest_input, -(-side // _LARGEST_STRIDE) * _LARGEST_STRIDE)


@contextmanager
def blamed_on(architecture: Architecture, chip: int, batch: int) -> Iterator[None]:
    """Turns a failure to build or try a network into a message that names the combination."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        if "more than 1 value per channel" in str(error):
            raise UserError(
                f"This network's batch normalisation would see {batch} chip at a time, and needs two. "
                "Raise train.batch_size."
            ) from None
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise UserError(
            f"The backbone '{architecture.backbone.name}' does not run with these settings on chips of "
            f"{chip} pixels: {cause}. Try another data.chip, backbone or decoder."
        ) from error
