"""The hierarchical cross-entropy of Bertinetto et al."""

import math
from typing import Any

from pydantic import Field, NonNegativeFloat
from torch import Tensor

from landtree.models.input_spec import SINGLE_LABEL
from landtree.models.losses.targets import Targets, flatten_samples
from landtree.models.losses.tree_ops import parent_values
from landtree.models.methods.base import MethodOptions, Outputs
from landtree.models.methods.flat import Flat
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy


class HxeOptions(MethodOptions):
    alpha: NonNegativeFloat = Field(0.5, description="A decision at depth d weighs exp(−αd). 0 is `flat`.")
    normalise: bool = Field(False, description="Divide by the weights' sum over all nodes, as the authors' code does.")


@register_method("hxe")
class Hxe(Flat):
    """One softmax over the leaves. Each step down the true path costs its conditional log-probability, weighted."""

    Options = HxeOptions
    tasks = SINGLE_LABEL

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        return super().search_space(options, taxonomy) | {"model.method.alpha": {"uniform": [0.1, 0.9]}}

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        tree, alpha, scores = self.taxonomy, self.options.alpha, list(map(flatten_samples, self.scores(outputs)))
        paths = [math.exp(-alpha) * scores[0]]
        for level in range(1, tree.depth):
            step = scores[level] - parent_values(tree, scores[level - 1], level)
            paths.append(parent_values(tree, paths[-1], level) + math.exp(-alpha * (level + 1)) * step)
        total = 1 + sum(math.exp(-alpha * len(node.path)) for node in tree.nodes) if self.options.normalise else 1
        return targets.deepest_loss(paths.__getitem__) / total
