"""One optimisation step, and the state that it changes."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from landtree.chips.loading.sampler import BatchSampler
from landtree.config.train import TrainConfig
from landtree.models.device import autocast, compute_dtype, gpu_tuning, guard_narrow_maps
from landtree.models.losses.batch_samples import BatchShard
from landtree.models.losses.build import build_losses, build_targets
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.targets import Targets
from landtree.models.model import Model
from landtree.training.class_weights import class_weights
from landtree.training.ddp import ProcessGroup
from landtree.training.ema import WeightEma
from landtree.training.optim import build_optimizer
from landtree.training.sync_batchnorm import SyncBatchNormMode


class TrainStep:
    """Holds a model's optimiser, schedule, gradient scaler and moving average, and advances them by one batch.

    The gradients are those of the whole batch, however it is divided among workers and into parts for accumulation.

    Args:
        model: On its training device.
        settings: The job's `train` section.
        label_counts: How many training samples have each node of the taxonomy as their label.
        batch_sampler: Says how a batch is divided, and how many steps an epoch has.
        process_group: The workers that train together.
    """

    def __init__(
        self,
        model: Model,
        settings: TrainConfig,
        label_counts: Sequence[int],
        batch_sampler: BatchSampler,
        process_group: ProcessGroup,
    ) -> None:
        self.model = model
        self.settings = settings
        self.process_group = process_group
        self.steps_per_epoch = batch_sampler.steps
        self.micro_batch_slices = batch_sampler.micro_batch_slices(process_group.rank)
        self._shards = [
            BatchShard(chips, rows, process_group.size, batch_sampler.micro_batches, process_group.sum)
            for chips, rows in batch_sampler.micro_batch_shards(process_group.rank)
        ]

        network = model.network
        if network.architecture.backbone.is_frozen:
            network.trunk.freeze_backbone()
        self.dtype = compute_dtype(settings.precision, model.device)
        if model.device.type == "cpu" and self.dtype != torch.float32:
            guard_narrow_maps(network)
        if settings.compile:
            network.compile_for_training()
        has_batchnorm = any(isinstance(layer, _BatchNorm) for layer in network.modules())
        self._sync_batchnorm = has_batchnorm and settings.sync_batchnorm and process_group.size > 1
        self.wrapped_network = process_group.wrap(network, broadcast_buffers=not self._sync_batchnorm)

        network.method.plan(settings.epochs)
        stages = network.method.stages(network.trunk)
        self.optimizer, self.schedule = build_optimizer(stages, settings, self.steps_per_epoch)
        self.ema = WeightEma(network, settings.average)
        self.scaler = torch.amp.GradScaler(model.device.type, enabled=self.dtype == torch.float16)

        self._task = model.metadata.task_spec
        self._losses = build_losses(settings.loss)
        weights = class_weights(settings, model.taxonomy, label_counts)
        self._class_weights = None if weights is None else [level.to(model.device) for level in weights]
        self.last_terms: dict[str, Tensor] = {}
        """The named terms of the loss that `step` returned last. They add up to it, unless the method names none."""

    @property
    def steps_taken(self) -> int:
        return self.schedule.last_epoch  # Torch's name: this schedule advances at every step.

    @property
    def lr(self) -> float:
        """The learning rate of the first stage in the next step."""
        return self.optimizer.param_groups[0]["lr"]

    def step(self, images: Tensor, valid: Tensor, labels: Tensor) -> Tensor:
        """Trains on this worker's chips of a batch. Returns its loss, whose mean over the workers is the batch's."""
        network = self.model.network.train()
        network.method.epoch = self.steps_taken / self.steps_per_epoch
        targets = self._build_targets(labels, valid)
        self.optimizer.zero_grad()
        with gpu_tuning(self.settings.tf32) if images.is_cuda else nullcontext():
            loss = self._accumulate_gradients(images, targets)

        if self.settings.clip:
            self.scaler.unscale_(self.optimizer)
            torch.nn.utils.clip_grad_norm_(network.parameters(), self.settings.clip, foreach=True)
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.schedule.step()
        self.ema.update(self.steps_taken)
        return loss

    def _build_targets(self, labels: Tensor, valid: Tensor) -> list[Targets | LabelSets]:
        """Builds each part's targets. All divide by the counts of the whole batch, so that their losses add up."""
        taxonomy = self.model.taxonomy
        targets = [
            build_targets(self._task, taxonomy, labels[part], valid[part], self._class_weights, shard, self._losses)
            for part, shard in zip(self.micro_batch_slices, self._shards, strict=True)
        ]
        worker_totals = torch.stack([part_targets.totals for part_targets in targets]).sum(0)
        mean_totals = self.process_group.sum(worker_totals) / self.process_group.size
        for part_targets in targets:
            part_targets.totals = mean_totals
        return targets

    def _accumulate_gradients(self, images: Tensor, targets: list[Targets | LabelSets]) -> Tensor:
        """Runs each part forward and backward. The workers exchange their gradients in the last part only."""
        total_loss = images.new_zeros(())
        self.last_terms = {}
        for part, part_targets in zip(self.micro_batch_slices, targets, strict=True):
            is_last = part_targets is targets[-1]
            with nullcontext() if is_last else self.process_group.no_sync(self.wrapped_network):
                loss, terms = self._forward(images[part], part_targets)
                self.scaler.scale(loss).backward()
            total_loss += loss.detach()
            for name, term in terms.items():
                self.last_terms[name] = self.last_terms[name] + term if name in self.last_terms else term
        return total_loss

    def _forward(self, images: Tensor, targets: Targets | LabelSets) -> tuple[Tensor, dict[str, Tensor]]:
        images = images.contiguous(memory_format=self.model.memory_format)
        batchnorm_mode = SyncBatchNormMode(self.process_group) if self._sync_batchnorm else nullcontext()
        with autocast(images.device, self.dtype), batchnorm_mode:
            return self.wrapped_network(images, targets, with_terms=True)

    def state(self) -> dict[str, Any]:
        """Returns its part of a checkpoint. Every worker must call this, since it collects their random states."""
        device = self.model.device
        gpu_random_state = torch.cuda.get_rng_state(device) if device.type == "cuda" else None
        return {
            "optimizer": self.optimizer.state_dict(),
            "schedule": self.schedule.state_dict(),
            "scaler": self.scaler.state_dict(),
            "average": self.ema.values,
            "random": self.process_group.gather([torch.get_rng_state(), gpu_random_state]),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Loads what `state` gave, which may have been on another device or another number of workers."""
        self.optimizer.load_state_dict(state["optimizer"])
        self.schedule.load_state_dict(state["schedule"])
        self.ema.restore(state["average"])
        if state["scaler"]:
            self.scaler.load_state_dict(state["scaler"])
        cpu_random_state, gpu_random_state = state["random"][self.process_group.rank % len(state["random"])]
        torch.set_rng_state(cpu_random_state)
        if gpu_random_state is not None and self.model.device.type == "cuda":
            torch.cuda.set_rng_state(gpu_random_state, self.model.device)
