"""The optimiser, its schedule, and class weights."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from landtree.config.train import TrainConfig
from landtree.errors import UserError
from landtree.models.methods.base import Stage
from landtree.taxonomy import Taxonomy

# Keeps a class of a few pixels from taking over the loss.
_LARGEST_WEIGHT_RATIO = 100


def build_optimizer(
    stages: Sequence[Stage], settings: TrainConfig, steps_per_epoch: int
) -> tuple[torch.optim.Optimizer, torch.optim.lr_scheduler.LambdaLR]:
    groups: list[dict[str, Any]] = []
    factors = []
    for stage in stages:
        own = settings.model_copy(update={"epochs": len(stage.epochs), **stage.changes})
        trained = [p for module in stage.modules for p in module.parameters() if p.requires_grad]
        groups.append({"params": [p for p in trained if p.ndim > 1], "lr": own.lr, "weight_decay": own.weight_decay})
        groups.append({"params": [p for p in trained if p.ndim <= 1], "lr": own.lr, "weight_decay": 0.0})
        factors += [_stage_factor(own, stage.epochs, steps_per_epoch)] * 2
    optimizer: torch.optim.Optimizer
    if settings.optimizer == "sgd":
        optimizer = torch.optim.SGD(groups, settings.lr, momentum=settings.momentum)
    else:
        kind = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
        optimizer = kind(groups, settings.lr, fused=not trained[0].is_meta)
    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, factors)


def _stage_factor(settings: TrainConfig, epochs: Sequence[int], steps_per_epoch: int) -> Callable[[int], float]:
    """A stage's schedule advances in its own epochs alone."""

    def factor(step: int) -> float:
        epoch, within = divmod(step, steps_per_epoch)
        return lr_factor(settings, steps_per_epoch, bisect_left(epochs, epoch) * steps_per_epoch + within)

    return factor


def lr_factor(settings: TrainConfig, steps_per_epoch: int, step: int) -> float:
    """The share of `lr` that the step with this number, from 0, uses."""
    total = settings.epochs * steps_per_epoch
    warmup = round(settings.warmup * total)
    if step < warmup:
        return (step + 1) / warmup
    progress, floor = min(1.0, (step - warmup) / max(1, total - warmup)), settings.min_lr / settings.lr
    if settings.schedule == "cosine":
        return floor + (1 - floor) * (1 + math.cos(math.pi * progress)) / 2
    if settings.schedule == "polynomial":
        return floor + (1 - floor) * (1 - progress) ** settings.power
    if settings.schedule == "step":
        period = steps_per_epoch * (settings.step_epochs or math.ceil(settings.epochs / 3))
        return max(floor, settings.step_factor ** (step // period))
    return 1.0


def class_weights(settings: TrainConfig, taxonomy: Taxonomy, label_counts: Sequence[int]) -> list[Tensor] | None:
    """A weight per class of each level, from the training split's count of each node or from the job."""
    given = settings.class_weights
    if given == "none":
        return None
    if isinstance(given, dict):
        by_node = {}
        for value, weight in given.items():
            node = taxonomy.find(value)
            if node is None:
                raise UserError(f"train.class_weights: '{value}' is no code or name of the taxonomy.")
            by_node[node] = weight
        return [torch.tensor([by_node.get(node, 1.0) for node in nodes]) for nodes in taxonomy.levels]
    weights = []
    for totals in taxonomy.class_totals(label_counts):
        rarity = max(1, totals.max()) / np.maximum(totals, 1)
        of_classes = np.minimum(rarity if given == "inverse" else np.sqrt(rarity), _LARGEST_WEIGHT_RATIO)
        weights.append(torch.tensor(of_classes, dtype=torch.float32))
    return weights
