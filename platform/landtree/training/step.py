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
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.targets import Targets
from landtree.models.model import Model
from landtree.training.ddp import ProcessGroup
from landtree.training.ema import WeightEma
from landtree.training.optim import build_optimizer, class_weights
from landtree.training.sync_batchnorm import SyncBatchNormMode


class TrainStep:
    def __init__(
        self, model: Model, settings: TrainConfig, label_counts: Sequence[int], order: BatchSampler, team: ProcessGroup
    ) -> None:
        self.model, self.settings, self.team, self.steps_per_epoch = model, settings, team, order.steps
        self.parts = order.slices(team.rank)
        self.shares = [BatchShard(*own, team.size, order.parts, team.sum) for own in order.places(team.rank)]
        self.dtype = compute_dtype(settings.precision, model.device)
        if model.device.type == "cpu" and self.dtype != torch.float32:
            guard_narrow_maps(model.network)
        if settings.compile:
            model.network.compile_for_training()
        layers = model.network.modules()
        self.synced = team.size > 1 and settings.sync_batchnorm and any(isinstance(own, _BatchNorm) for own in layers)
        self.parallel = team.parallel(model.network, share_buffers=not self.synced)
        model.network.method.plan(settings.epochs)
        stages = model.network.method.stages(model.network.trunk)
        self.optimizer, self.schedule = build_optimizer(stages, settings, order.steps)
        self.average = WeightEma(model.network, settings.average)
        self.scaler = torch.amp.GradScaler(model.device.type, enabled=self.dtype == torch.float16)
        weights = class_weights(settings, model.taxonomy, label_counts)
        self.class_weights = weights and [of_level.to(model.device) for of_level in weights]

    def step(self, images: Tensor, valid: Tensor, labels: Tensor) -> Tensor:
        """Returns this worker's part of the loss; the mean over the workers is the batch's loss."""
        network = self.model.network.train()
        network.method.epoch = self.schedule.last_epoch / self.steps_per_epoch
        targets = [
            self._targets(labels[own], valid[own], share) for own, share in zip(self.parts, self.shares, strict=True)
        ]
        totals = self.team.sum(torch.stack([own.totals for own in targets]).sum(0)) / self.team.size
        self.optimizer.zero_grad()
        loss = images.new_zeros(())
        with gpu_tuning(self.settings.tf32) if images.is_cuda else nullcontext():
            for part, own in zip(self.parts, targets, strict=True):
                own.totals = totals
                with nullcontext() if own is targets[-1] else self.team.keeping_gradients(self.parallel):
                    loss += self._backward(images[part], own)
        if self.settings.clip:
            self.scaler.unscale_(self.optimizer)
            torch.nn.utils.clip_grad_norm_(network.parameters(), self.settings.clip, foreach=True)
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.schedule.step()
        self.average.update(self.schedule.last_epoch)
        return loss

    def _targets(self, labels: Tensor, valid: Tensor, share: BatchShard) -> Targets | LabelSets:
        described = self.model.description
        if described.multilabel:
            return LabelSets(described.taxonomy, labels, self.class_weights)
        return Targets(described.taxonomy, labels, valid if described.dense else None, self.class_weights, share)

    def _backward(self, images: Tensor, targets: Targets | LabelSets) -> Tensor:
        with autocast(images.device, self.dtype), SyncBatchNormMode(self.team) if self.synced else nullcontext():
            loss = self.parallel(images.contiguous(memory_format=self.model.memory_format), targets)
        self.scaler.scale(loss).backward()
        return loss.detach()

    def state(self) -> dict[str, Any]:
        """Every worker must call this, since it collects their random states."""
        device = self.model.device
        on_gpu = torch.cuda.get_rng_state(device) if device.type == "cuda" else None
        return {
            "optimizer": self.optimizer.state_dict(),
            "schedule": self.schedule.state_dict(),
            "scaler": self.scaler.state_dict(),
            "average": self.average.values,
            "random": self.team.gather([torch.get_rng_state(), on_gpu]),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.schedule.load_state_dict(state["schedule"])
        self.average.restore(state["average"])
        if state["scaler"]:
            self.scaler.load_state_dict(state["scaler"])
        on_cpu, on_gpu = state["random"][self.team.rank % len(state["random"])]
        torch.set_rng_state(on_cpu)
        if on_gpu is not None and self.model.device.type == "cuda":
            torch.cuda.set_rng_state(on_gpu, self.model.device)
