"""The hierarchical residual network (Chen, Wang, Liu and Qian)."""

from itertools import accumulate

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from landtree.models.losses.targets import Targets, flatten_samples, unflatten_samples
from landtree.models.losses.tree_ops import parent_values, repeats_parent, sum_over_children
from landtree.models.methods.base import ChannelLinear, Method, MethodOptions, Outputs, hidden_width, log_softmax
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy


class HrnOptions(MethodOptions):
    width: PositiveInt | None = Field(None, description="Of a level's features. By default the input's, 64 to 512.")
    cross_entropy_weight: NonNegativeFloat = Field(1.0, description="Of the leaves' softmax, beside the tree loss.")


@register_method("hrn")
class Hrn(Method):
    """A level's features are added to all finer ones'. The tree loss is over every path from the top to any node.

    The logits are a sigmoid head's per level, and last the leaves' softmax head's. As in the SAHC paper the
    convolutional branches are left out; we put one linear layer per level in their place.
    """

    Options = HrnOptions

    def __init__(self, features: int, taxonomy: Taxonomy, options: HrnOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        width = self.options.width or hidden_width(features)
        self.branches = nn.ModuleList(ChannelLinear(features, width) for _ in taxonomy.sizes)
        self.heads = nn.ModuleList(ChannelLinear(width, size) for size in [*taxonomy.sizes, taxonomy.sizes[-1]])

    def forward(self, features: Tensor) -> Outputs:
        summed = [level.relu() for level in accumulate(branch(features) for branch in self.branches)]
        return Outputs([head(level) for head, level in zip(self.heads, [*summed, summed[-1]], strict=True)])

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        tree, device = self.taxonomy, outputs.logits[0].device
        energies = [flatten_samples(outputs.logits[0]).sigmoid()]
        for level in range(1, tree.depth):
            own = flatten_samples(outputs.logits[level]).sigmoid() * ~repeats_parent(tree, level, device)
            energies.append(parent_values(tree, energies[-1], level) + own)
        # A leaf's state is counted once, at the finest level.
        masses = [energies[-1].exp()]
        for level in reversed(range(1, tree.depth)):
            repeated = sum_over_children(tree, repeats_parent(tree, level, device)[None].to(masses[0]), level)
            masses.insert(0, energies[level - 1].exp() * (1 - repeated) + sum_over_children(tree, masses[0], level))
        total = 1 + masses[0].sum(1, keepdim=True)
        of_leaves = targets.level_loss(tree.depth - 1, log_softmax(outputs.logits[-1]))
        of_tree = targets.deepest_loss(lambda level: (masses[level] / total).log())
        return of_tree + self.options.cross_entropy_weight * of_leaves

    def scores(self, outputs: Outputs) -> list[Tensor]:
        coarse: list[Tensor] = []
        for level, logits in enumerate(map(flatten_samples, outputs.logits[:-2])):
            if level:
                repeated = repeats_parent(self.taxonomy, level, logits.device)
                logits = torch.where(repeated, parent_values(self.taxonomy, coarse[-1], level), logits)
            coarse.append(logits)
        normalised = [unflatten_samples(logsigmoid(level).log_softmax(1), outputs.logits[0]) for level in coarse]
        return [*normalised, log_softmax(outputs.logits[-1])]
