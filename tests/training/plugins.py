"""A user's transform and metric, not yet registered."""

import torch

from landtree.evaluation.metrics import Metric
from landtree.training.transforms import Transform, TransformOptions


class Noise(Transform):
    class Options(TransformOptions):
        std: float = 0.1

    def apply(self, batch, draws):
        images = batch.images
        generators = draws.generators(images.device)
        noise = torch.stack([torch.randn(images.shape[1:], generator=g, device=images.device) for g in generators])
        noise[:, len(self.inputs.image_bands) :] = 0
        return batch.replace(images=images + self.options.std * noise * batch.valid[:, None])


class Kappa(Metric):
    def compute(self, counts):
        samples = counts.true.sum(-1)
        observed = counts.hits.sum(-1) / samples
        by_chance = (counts.true * counts.predicted).sum(-1) / samples**2
        return (observed - by_chance) / (1 - by_chance)
