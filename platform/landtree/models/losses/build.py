"""Builds a job's losses, and the kind of targets that its task needs."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from landtree.models.losses.base import Loss
from landtree.models.losses.batch_samples import BatchShard
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.targets import Targets
from landtree.plugins.component import ComponentConfig
from landtree.tasks import LabelKind, Task
from landtree.taxonomy import Taxonomy


def build_losses(configs: Iterable[ComponentConfig]) -> list[Loss]:
    """Builds the losses that `train.loss` lists."""
    return [config.registered_class()(config.options()) for config in configs]


def build_targets(
    task: Task,
    taxonomy: Taxonomy,
    labels: Tensor,
    valid: Tensor | None = None,
    class_weights: Sequence[Tensor] | None = None,
    shard: BatchShard | None = None,
    losses: Sequence[Loss] | None = None,
) -> Targets | LabelSets:
    """Wraps a batch's labels for the method's loss.

    Args:
        task: Decides the kind of targets.
        taxonomy: The class tree.
        labels: As the chip loader gives them.
        valid: Shaped (N, H, W), and True where the images have data. It counts only if each pixel has a label.
        class_weights: A vector for each level.
        shard: This worker's shard of the batch. By default there is one worker.
        losses: The classification losses to add up. By default cross-entropy.

    Returns:
        What `Network.forward` takes as its targets.
    """
    valid_samples = valid if task.dense else None
    return _TARGET_KINDS[task.label].build(taxonomy, labels, valid_samples, class_weights, shard, losses)


def dummy_labels(task: Task, taxonomy: Taxonomy, batch: int, chip: int) -> Tensor:
    """Makes up labels for `batch` chips of `chip` × `chip` pixels, to try a network without data."""
    shape = (batch, chip, chip) if task.dense else (batch,)
    return _TARGET_KINDS[task.label].make_dummy_labels(taxonomy, shape)


def _build_label_sets(
    taxonomy: Taxonomy,
    labels: Tensor,
    valid: Tensor | None,
    class_weights: Sequence[Tensor] | None,
    shard: BatchShard | None,
    losses: Sequence[Loss] | None,
) -> LabelSets:
    return LabelSets(taxonomy, labels, class_weights, shard, losses)


def _label_with_first_node(taxonomy: Taxonomy, shape: tuple[int, ...]) -> Tensor:
    return torch.zeros(shape)


def _label_with_every_node(taxonomy: Taxonomy, shape: tuple[int, ...]) -> Tensor:
    return torch.ones(*shape, len(taxonomy.nodes))


class _TargetKind(NamedTuple):
    build: Callable[..., Targets | LabelSets]
    make_dummy_labels: Callable[[Taxonomy, tuple[int, ...]], Tensor]


_TARGET_KINDS: dict[LabelKind, _TargetKind] = {
    "single": _TargetKind(Targets, _label_with_first_node),
    "multiple": _TargetKind(_build_label_sets, _label_with_every_node),
}
