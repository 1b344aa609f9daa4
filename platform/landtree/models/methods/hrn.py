"""The hierarchical residual network (HRN), by Chen, Wang, Liu and Qian."""

from itertools import accumulate

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from landtree.models.losses.functional import flatten_samples, log_softmax, unflatten_samples
from landtree.models.losses.targets import Targets
from landtree.models.losses.terms import LossTerms
from landtree.models.losses.tree_ops import parent_values, repeats_parent, sum_over_children
from landtree.models.methods.base import Method, MethodOptions
from landtree.models.methods.hook_types import Outputs
from landtree.models.methods.layers import ChannelLinear, hidden_width
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy


class HrnOptions(MethodOptions):
    width: PositiveInt | None = Field(None, description="Of a level's features. By default the input's, 64 to 512.")
    cross_entropy_weight: NonNegativeFloat = Field(1.0, description="Of the leaves' softmax, beside the tree loss.")


@register_method("hrn")
class Hrn(Method):
    """Each level has its own features, which are added to those of all finer levels.

    The logits are those of a sigmoid head for each level, and last of a softmax head for the leaves. The loss has the
    terms `tree`, over every path from the top to any node, and `leaves`.

    As in the SAHC paper, the convolutional branches are left out. We put one linear layer per level in their place.
    """

    Options = HrnOptions

    def __init__(self, features: int, taxonomy: Taxonomy, options: HrnOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        width = self.options.width or hidden_width(features)
        self.branches = nn.ModuleList(ChannelLinear(features, width) for _ in taxonomy.sizes)
        self.heads = nn.ModuleList(ChannelLinear(width, size) for size in [*taxonomy.sizes, taxonomy.sizes[-1]])

    def forward(self, features: Tensor) -> Outputs:
        residual_sums = accumulate(branch(features) for branch in self.branches)
        head_inputs = [level.relu() for level in residual_sums]
        head_inputs.append(head_inputs[-1])
        return Outputs([head(inputs) for head, inputs in zip(self.heads, head_inputs, strict=True)])

    def loss_terms(self, outputs: Outputs, targets: Targets) -> LossTerms:
        masses = self._subtree_masses(self._path_energies(outputs.logits))
        partition = 1 + masses[0].sum(1, keepdim=True)  # The 1 is the state in which no node is on.
        leaves = targets.level_loss(self.taxonomy.depth - 1, log_softmax(outputs.logits[-1]))
        tree = targets.deepest_loss(lambda level: (masses[level] / partition).log())
        return LossTerms({"tree": tree, "leaves": self.options.cross_entropy_weight * leaves})

    def _path_energies(self, logits: list[Tensor]) -> list[Tensor]:
        """Sums the sigmoids along the path to each node. Each level's result is (samples, K)."""
        energies = [flatten_samples(logits[0]).sigmoid()]
        for level in range(1, self.taxonomy.depth):
            is_new_node = ~repeats_parent(self.taxonomy, level, logits[0].device)
            activations = flatten_samples(logits[level]).sigmoid() * is_new_node
            energies.append(parent_values(self.taxonomy, energies[-1], level) + activations)
        return energies

    def _subtree_masses(self, energies: list[Tensor]) -> list[Tensor]:
        """Sums exp(energy) over each node and all nodes below it."""
        taxonomy = self.taxonomy
        masses = [energies[-1].exp()]
        for level in reversed(range(1, taxonomy.depth)):
            # A leaf that finer levels repeat is counted once, at the finest level.
            repeats = repeats_parent(taxonomy, level, masses[0].device)[None].to(masses[0])
            is_repeated = sum_over_children(taxonomy, repeats, level)
            parent_mass = energies[level - 1].exp() * (1 - is_repeated)
            masses.insert(0, parent_mass + sum_over_children(taxonomy, masses[0], level))
        return masses

    def scores(self, outputs: Outputs) -> list[Tensor]:
        """Normalises the sigmoids of each coarse level, and takes the softmax head for the leaves."""
        coarse_logits: list[Tensor] = []
        for level in range(self.taxonomy.depth - 1):
            logits = flatten_samples(outputs.logits[level])
            if level > 0:
                repeats = repeats_parent(self.taxonomy, level, logits.device)
                logits = torch.where(repeats, parent_values(self.taxonomy, coarse_logits[-1], level), logits)
            coarse_logits.append(logits)
        coarse = [unflatten_samples(logsigmoid(logits).log_softmax(1), outputs.logits[0]) for logits in coarse_logits]
        return [*coarse, log_softmax(outputs.logits[-1])]
