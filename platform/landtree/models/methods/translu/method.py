"""TransLU, the transfer framework of HieraRS (Ai, Liu, Jiang and Gu), section IV-C."""

from typing import Annotated, Self

import numpy as np
import torch
from pydantic import BeforeValidator, Field, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import interpolate

from landtree.errors import UserError
from landtree.models.config import ModelConfig
from landtree.models.device import autocast
from landtree.models.encoder_decoder import EncoderDecoder
from landtree.models.losses.targets import Targets, flatten_samples, unflatten_samples
from landtree.models.metadata import SourceModel
from landtree.models.methods.base import ChannelLinear, Method, Outputs
from landtree.models.methods.bhccm import Bhccm, BhccmOptions
from landtree.models.methods.translu.class_alignment import leaves_under, shared_nodes
from landtree.models.methods.translu.interaction import Interaction, interact, intercepted
from landtree.models.network import Network
from landtree.plugins.registry import register_method
from landtree.taxonomy import UNLABELLED

Names = Annotated[list[str], BeforeValidator(lambda given: given if isinstance(given, list) else [given])]


class TransluOptions(BhccmOptions):
    source: str | None = Field(None, description="Required: the model to start from, as a URI or a folder.")
    cdks: bool = Field(True, description="Let the frozen encoder's features into the trained one.")
    cdsa: bool = Field(True, description="Gate the coarse levels by the source's probabilities of the shared classes.")
    pseudo_labels: bool = Field(True, description="With `cdsa`: the source's classes supervise the coarse levels.")
    shared: dict[str, Names] | None = Field(
        None, description="The source's classes for each of ours that it knows. By default, those of equal name."
    )
    heads: PositiveInt = Field(16, description="Of the deformable attention, as far as the width divides.")
    points: PositiveInt = Field(4, description="The places that each head reads.")


@register_method("translu")
class Translu(Bhccm):
    """A frozen source model beside a copy that is trained, with a BHCCM head.

    Our choices: where the bands differ, a linear layer gives the trained branch the source's, and starts as the
    mean over the dates. Classes that are not shared take the complementary mask. Where several could be the
    pseudo-label, the true label stands. The path loss keeps the true labels.
    """

    Options = TransluOptions
    tasks = ("segmentation",)
    band_mix: Tensor

    def attach(self, trunk: EncoderDecoder, source: SourceModel | None) -> None:
        if source is None:
            raise UserError("The method 'translu' needs the model to start from in model.method.source.")
        described = source.description
        self.frozen = Network(ModelConfig.model_validate(described.architecture), described.taxonomy, trunk.layout)
        if type(self.frozen.method).run is not Method.run:
            name = described.architecture["method"]["name"]
            raise UserError(f"The method 'translu' cannot start from {source.uri}, since '{name}' wraps its network.")
        self.frozen.requires_grad_(False).eval()
        self._mix_bands(source.bands, trunk.layout.bands)
        widths = [joint.channels for joint in trunk.backbone.joints()] or trunk.backbone.channels
        self.units = nn.ModuleList(
            Interaction(width, self.options.heads, self.options.points) for width in widths if self.options.cdks
        )
        self.shared = shared_nodes(self.taxonomy, described.taxonomy, self.options.shared)
        self.aligned = self._align() if self.options.cdsa else {}

    def _mix_bands(self, matches: list[int | None], bands: int) -> None:
        mix = torch.tensor([[match == band for match in matches] for band in range(bands)]).float()
        self.register_buffer("band_mix", mix / mix.sum(1, keepdim=True), persistent=False)
        self.adapter = None
        if len(matches) > bands:
            self.adapter = ChannelLinear(len(matches), bands, bias=False)
            self.adapter.weight.data = self.band_mix.clone()

    def _align(self) -> dict[int, int]:
        """For each coarse level with shared classes, the pseudo-label of ground in none of them."""
        source, rest = self.frozen.method.taxonomy, {}
        for level, nodes in enumerate(self.taxonomy.levels[:-1]):
            others = [index for index, node in enumerate(nodes) if node not in self.shared]
            if len(others) == len(nodes):
                continue
            covers = np.stack([leaves_under(source, self.shared.get(node, [])) for node in nodes], 1)
            complement = ~covers.any(1, keepdims=True)
            covers[:, others] = complement
            self.register_buffer(f"covers{level}", torch.tensor(np.hstack([covers, complement])), persistent=False)
            rest[level] = others[0] if len(others) == 1 else UNLABELLED
        if not rest:
            raise UserError(
                "The method 'translu' finds no coarse class that the source shares. Name them in "
                "model.method.shared, as in {cropland: agriculture}, or set model.method.cdsa to false."
            )
        return rest

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.frozen.eval()
        return self

    def source_images(self, images: Tensor) -> Tensor:
        with autocast(images.device, torch.float32):
            return (images.movedim(1, -1) @ self.band_mix.T).movedim(-1, 1)

    def encode(self, trunk: EncoderDecoder, images: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The maps of the trained encoder and, where they are needed, of the frozen one."""
        joints, frozen_maps, seen = trunk.backbone.joints() if self.units else [], [], dict[int, Tensor]()
        if self.units or self.aligned:
            with torch.no_grad(), intercepted(self.frozen.backbone.joints() if joints else [], seen.__setitem__):
                frozen_maps = self.frozen.backbone(self.source_images(images))

        def joined(number: int, own: Tensor) -> Tensor:
            return interact(self.units[number], own, seen[number], joints[number].form, joints[number].prefix)

        with intercepted(joints, joined):
            maps = trunk.backbone(self._own_images(images))
        return list(map(interact, self.units, maps, frozen_maps)) if self.units and not joints else maps, frozen_maps

    def _own_images(self, images: Tensor) -> Tensor:
        return self.source_images(images) if self.adapter is None else self.adapter(images)

    def run(self, trunk: EncoderDecoder, images: Tensor) -> Outputs:
        maps, frozen_maps = self.encode(trunk, images)
        features = trunk.decode(self._own_images(images), maps)
        logits, extras = [head(features) for head in self.heads], {}
        for level, masks in self._masks(images, frozen_maps).items():
            logits[level] = logits[level] * masks[:, :-1].to(logits[level].dtype)
            if self.training and self.options.pseudo_labels:
                extras[f"masks{level}"] = interpolate(masks, images.shape[2:], mode="bilinear")
        return Outputs(self.fused(logits), extras)

    @torch.no_grad()
    def _masks(self, images: Tensor, frozen_maps: list[Tensor]) -> dict[int, Tensor]:
        """By level, (N, K + 1, h, w): the source's probability of each class, and last of no shared one."""
        if not self.aligned:
            return {}
        method = self.frozen.method
        outputs = method(self.frozen.trunk.decode(self.source_images(images), frozen_maps))
        with autocast(images.device, torch.float32):
            leaves = method.scores(Outputs([level.to(images.dtype) for level in outputs.logits], outputs.extras))[-1]
            probabilities = flatten_samples(leaves).exp()
            return {
                level: unflatten_samples(probabilities @ self.get_buffer(f"covers{level}").to(probabilities), leaves)
                for level in self.aligned
            }

    def level_loss(self, level: int, scores: Tensor, outputs: Outputs, targets: Targets) -> Tensor:
        if (masks := outputs.extras.get(f"masks{level}")) is None:
            return super().level_loss(level, scores, outputs, targets)
        masks = flatten_samples(masks)
        chosen, rest = masks[:, :-1].max(1), self.aligned[level]
        otherwise = targets.classes[level] if rest == UNLABELLED else rest
        labels = torch.where(chosen.values > masks[:, -1], chosen.indices, otherwise)
        return targets.mean_over_data(
            -flatten_samples(scores).gather(1, labels.clamp_min(0)[:, None])[:, 0] * (labels >= 0)
        )
