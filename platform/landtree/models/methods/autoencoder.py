"""The two-component network of the hyperspectral multi-label paper, and its two-branch baseline."""

from typing import Any, ClassVar, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d

from landtree.errors import UserError
from landtree.models.backbones.spectral import hidden_layers
from landtree.models.encoder_decoder import EncoderDecoder
from landtree.models.input_spec import WHOLE_CHIPS
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.targets import Targets
from landtree.models.metadata import SourceModel
from landtree.models.methods.base import ChannelLinear, MethodOptions, Outputs, Stage
from landtree.models.methods.flat import Flat
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy

_PATCH = 3
# The paper gives the autoencoder 95 epochs and the classifier 200, in rounds of 20.
_USUAL_SHARE, _USUAL_ROUNDS = 95 / 295, 10


class AutoencoderOptions(MethodOptions):
    scheme: Literal["joint", "cascade", "iterative"] = Field(
        "joint", description="Both parts at once, the autoencoder first, or each in turn."
    )
    classifier_weight: PositiveFloat = Field(0.3, description="For `joint`: the classifier's share of the loss.")
    autoencoder_lr: PositiveFloat | None = Field(None, description="By default `train.lr`, which is the classifier's.")
    autoencoder_step_epochs: PositiveInt | None = Field(None, description="By default `train.step_epochs`.")
    autoencoder_epochs: PositiveInt | None = Field(
        None, description="How many of `train.epochs` are the autoencoder's. By default about a third."
    )
    round_epochs: PositiveInt | None = Field(
        None, description="For `iterative`: the classifier's epochs in each round. By default a tenth of them."
    )
    decoder: list[PositiveInt] = Field([64, 96], description="The decoder's hidden layers.")
    decoder_dropout: NonNegativeFloat = Field(0.3, lt=1, description="After each of them.")
    classifier: list[PositiveInt] = Field([3000, 1512, 512, 28], description="The classifier's hidden layers.")
    dropout: NonNegativeFloat = Field(0.6, lt=1, description="After each of them.")


@register_method("autoencoder")
class Autoencoder(Flat):
    """The backbone encodes each pixel, a decoder restores it, and a classifier reads the patch's codes (tables 1, 2).

    Our choices: no ReLU follows the last layer, since it would hold every sigmoid at 0.5 or more. Codes of a chip
    over 3×3 are pooled to that. In `iterative`, the autoencoder's epochs are spread evenly over the rounds.
    """

    Options: ClassVar[type[MethodOptions]] = AutoencoderOptions
    tasks = WHOLE_CHIPS
    usual_backbone: ClassVar[dict[str, Any] | None] = {"name": "spectral"}

    def __init__(self, features: int, taxonomy: Taxonomy, options: Any = None) -> None:
        super().__init__(features, taxonomy, options)
        self.restoring: list[bool] = []
        """For each epoch, whether it is the autoencoder's alone."""

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        rates = {key: {"log": [1e-5, 1e-2]} for key in ("train.lr", "model.method.autoencoder_lr")}
        return rates | ({"model.method.classifier_weight": {"log": [0.03, 3]}} if options.scheme == "joint" else {})

    def attach(self, trunk: EncoderDecoder, source: SourceModel | None) -> None:
        options, self.side = self.options, min(_PATCH, trunk.layout.chip)
        if trunk.backbone.strides[-1] != 1:
            raise UserError(
                f"The method '{trunk.architecture.method.name}' needs a code for each pixel, and the backbone "
                f"'{trunk.architecture.backbone.name}' gives none. Leave the backbone out, or take `spectral`."
            )
        restoring, reading = [trunk.width, *options.decoder], [trunk.width * self.side**2, *options.classifier]
        last = nn.Linear(restoring[-1], trunk.layout.bands)
        self.decoder = nn.Sequential(hidden_layers(restoring, options.decoder_dropout), last)
        self.classifier = hidden_layers(reading, options.dropout)
        self.head = ChannelLinear(reading[-1], self.taxonomy.sizes[-1])

    def plan(self, epochs: int) -> None:
        super().plan(epochs)
        options = self.options
        own = 0 if options.scheme == "joint" else options.autoencoder_epochs or max(1, round(epochs * _USUAL_SHARE))
        if own >= epochs:
            raise UserError(f"train.epochs counts both parts' epochs, so it must be above the autoencoder's {own}.")
        rest = epochs - own
        rounds = -(-rest // options.round_epochs) if options.round_epochs else _USUAL_ROUNDS
        rounds = min(rounds, own, rest) if options.scheme == "iterative" else 1
        self.restoring = [
            restores
            for turn in range(rounds)
            for restores, total in ((True, own), (False, rest))
            for _ in range(total * (turn + 1) // rounds - total * turn // rounds)
        ]

    def rests(self, epoch: int) -> bool:
        return self.restoring[epoch] if epoch < len(self.restoring) else False

    def stages(self, trunk: EncoderDecoder) -> list[Stage]:
        options, epochs = self.options, range(self.epochs)
        own = [epoch for epoch in epochs if options.scheme == "joint" or self.rests(epoch)]
        given = {"lr": options.autoencoder_lr, "step_epochs": options.autoencoder_step_epochs}
        # The paper penalises the classifier's weights alone.
        changes = {"weight_decay": 0.0} | {name: value for name, value in given.items() if value}
        return [
            Stage([self.classifier, self.head], [epoch for epoch in epochs if not self.rests(epoch)]),
            Stage([trunk, self.decoder], own, changes),
        ]

    def run(self, trunk: EncoderDecoder, images: Tensor) -> Outputs:
        """A frozen part gets no gradient at all, so the optimiser leaves it alone, momentum and decay included."""
        resting = self.training and self.rests(int(self.epoch))
        restores = resting or (self.training and self.options.scheme == "joint")
        if not restores:
            trunk.eval()
        with torch.set_grad_enabled(restores and torch.is_grad_enabled()):
            codes = trunk.backbone(images)[-1]
        extras = {}
        if restores:
            extras["errors"] = (self.decoder(codes.movedim(1, -1)) - images.movedim(1, -1)).square().mean((1, 2, 3))
        if resting:
            return Outputs([], extras)
        pooled = codes if codes.shape[2:] == (self.side, self.side) else adaptive_avg_pool2d(codes, self.side)
        return Outputs([self.head(self.classifier(pooled.flatten(1)))], extras)

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        return self._total(outputs, targets, super().loss(outputs, targets) if outputs.logits else None)

    def set_loss(self, outputs: Outputs, targets: LabelSets) -> Tensor:
        return self._total(outputs, targets, super().set_loss(outputs, targets) if outputs.logits else None)

    def _total(self, outputs: Outputs, targets: Targets | LabelSets, classifying: Tensor | None) -> Tensor:
        if classifying is not None and not outputs.extras:
            return classifying
        restoring = targets.mean_over_data(outputs.extras["errors"])
        return restoring if classifying is None else restoring + self.options.classifier_weight * classifying


class TwoBranchOptions(AutoencoderOptions):
    classifier_weight: PositiveFloat = Field(1.0, description="For `joint`: the classifier's share of the loss.")
    decoder: list[PositiveInt] = Field([], description="The decoder's hidden layers.")
    classifier: list[PositiveInt] = Field([], description="The classifier's hidden layers.")


@register_method("tbae")
class TwoBranch(Autoencoder):
    """One hidden layer, which a linear decoder and a linear classifier both read. Its width of 64 is our choice."""

    Options = TwoBranchOptions
    usual_backbone: ClassVar[dict[str, Any] | None] = {"name": "spectral", "widths": [64]}
