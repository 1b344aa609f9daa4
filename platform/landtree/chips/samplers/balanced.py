"""A sampler that shows rare classes more often."""

import numpy as np
from pydantic import Field

from landtree.chips.samplers.base import Sampler, SamplerOptions
from landtree.plugins.registry import register_sampler


class BalancedOptions(SamplerOptions):
    strength: float = Field(
        0.5,
        ge=0,
        le=1,
        description="A class is drawn in proportion to its labels to the power 1 − this. At 1, all are equally likely.",
    )


@register_sampler("balanced")
class BalancedSampler(Sampler):
    """Draws a class, and then one of its labels, and takes that label's chip. Chips may repeat within an epoch."""

    Options = BalancedOptions

    def label_weights(self) -> np.ndarray:
        # A class's chance, divided among its labels.
        class_totals = self.chips.label_counts.sum(axis=0).clip(min=1)
        return class_totals.astype(float) ** -self.options.strength

    def sample(self, epoch: int, shape: tuple[int, int], generator: np.random.Generator) -> np.ndarray:
        chip_weights = self.chips.label_counts @ self.label_weights()
        return generator.choice(len(self.chips), shape, p=chip_weights / chip_weights.sum())
