"""Backbone, decoder and method, joined into one module."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from landtree.errors import UserError, format_list
from landtree.models.backbones.base import Backbone
from landtree.models.config import ModelConfig
from landtree.models.device import autocast
from landtree.models.encoder_decoder import EncoderDecoder
from landtree.models.input_spec import InputSpec
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.targets import Targets
from landtree.models.metadata import SourceModel
from landtree.models.methods.base import Outputs
from landtree.plugins.registry import METHODS
from landtree.taxonomy import Taxonomy


class Network(nn.Module):
    """Takes normalised images (N, bands, H, W). `source` is the model that it is transferred from, if any."""

    def __init__(
        self, architecture: ModelConfig, taxonomy: Taxonomy, layout: InputSpec, source: SourceModel | None = None
    ) -> None:
        super().__init__()
        require_task(architecture, layout.task)
        self.architecture, self.layout = architecture, layout
        self.trunk = EncoderDecoder(
            architecture, replace(source.description.layout, chip=layout.chip) if source else layout
        )
        self.method = METHODS[architecture.method.name](self.trunk.width, taxonomy, architecture.method.options())
        self.method.attach(self.trunk, source)
        self._training_outputs: Callable[[Tensor], Outputs] | None = None

    def compile_for_training(self) -> None:
        """Scoring stays uncompiled, since its batches vary in size."""
        self._training_outputs = torch.compile(self._outputs)

    @property
    def backbone(self) -> Backbone:
        return self.trunk.backbone

    @property
    def fixed_size(self) -> bool:
        """Whether it takes chips of its training size alone."""
        return bool(getattr(self.backbone, "fixed_size", False)) or not self.layout.dense

    def forward(self, images: Tensor, targets: Targets | LabelSets | None = None) -> Any:
        """The loss if there are targets, and otherwise each level's log-probabilities.

        The loss is computed in here so that DistributedDataParallel sees the parameters that only it uses.
        """
        method = self.method
        outputs = (self._outputs if targets is None else self._training_outputs or self._outputs)(images)
        with autocast(images.device, torch.float32):
            if targets is None:
                return method.set_scores(outputs) if self.layout.task == "multilabel" else method.scores(outputs)
            return (
                method.set_loss(outputs, targets) if isinstance(targets, LabelSets) else method.loss(outputs, targets)
            )

    def _outputs(self, images: Tensor) -> Outputs:
        padded = self.trunk.padded(images)
        outputs = self.method.run(self.trunk, padded)
        logits = [level.to(torch.promote_types(level.dtype, torch.float32)) for level in outputs.logits]
        if not self.layout.dense:
            return Outputs(logits, outputs.extras)
        size, enlarged = padded.shape[2:], padded.shape[2] // max(level.shape[2] for level in logits)
        logits = [level if level.shape[2:] == size else interpolate(level, size, mode="bilinear") for level in logits]

        def cropped(values: Tensor) -> Tensor:
            if values.ndim != 4 or padded is images:
                return values
            rows, columns = (-(-values.shape[axis] * images.shape[axis] // padded.shape[axis]) for axis in (2, 3))
            return values[..., :rows, :columns]

        extras = {name: cropped(own) for name, own in outputs.extras.items()}
        return Outputs(list(map(cropped, logits)), extras, enlarged)


def require_task(architecture: ModelConfig, task: str) -> None:
    name = architecture.method.name
    if task not in METHODS[name].tasks:
        others = sorted(other for other, kind in METHODS.entries().items() if task in kind.tasks)
        raise UserError(f"The method '{name}' does not serve the task '{task}'. These do: {format_list(others, 20)}.")


@contextmanager
def explain_build_errors(architecture: ModelConfig, chip: int, batch: int) -> Iterator[None]:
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
