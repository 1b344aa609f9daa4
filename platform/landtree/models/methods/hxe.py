"""The hierarchical cross-entropy (HXE) of Bertinetto et al."""

import math
from typing import Any

from pydantic import Field, NonNegativeFloat
from torch import Tensor

from landtree.models.losses.functional import flatten_samples
from landtree.models.losses.targets import Targets
from landtree.models.losses.tree_ops import parent_values
from landtree.models.methods.base import MethodOptions
from landtree.models.methods.flat import Flat
from landtree.models.methods.hook_types import Outputs
from landtree.plugins.registry import register_method
from landtree.tasks import SINGLE_LABEL_TASKS
from landtree.taxonomy import Taxonomy


class HxeOptions(MethodOptions):
    alpha: NonNegativeFloat = Field(0.5, description="A decision at depth d weighs exp(−αd). 0 is `flat`.")
    normalise: bool = Field(False, description="Divide by the weights' sum over all nodes, as the authors' code does.")


@register_method("hxe")
class Hxe(Flat):
    """One softmax over the leaves. Each step down the true path costs its conditional log-probability, weighted."""

    Options = HxeOptions
    tasks = SINGLE_LABEL_TASKS

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        return super().search_space(options, taxonomy) | {"model.method.alpha": {"uniform": [0.1, 0.9]}}

    def loss_terms(self, outputs: Outputs, targets: Targets) -> Tensor:
        taxonomy = self.taxonomy
        log_probs = [flatten_samples(level) for level in self.scores(outputs)]
        path_sums = [self._weight_at(1) * log_probs[0]]
        for level in range(1, taxonomy.depth):
            conditional = log_probs[level] - parent_values(taxonomy, log_probs[level - 1], level)
            path_sums.append(parent_values(taxonomy, path_sums[-1], level) + self._weight_at(level + 1) * conditional)
        loss = targets.deepest_loss(lambda level: log_probs[level], reweighted_at=lambda level: path_sums[level])
        if not self.options.normalise:
            return loss
        total_weight = self._weight_at(0) + sum(self._weight_at(len(node.path)) for node in taxonomy.nodes)
        return loss / total_weight

    def _weight_at(self, depth: int) -> float:
        """Weighs the step to a node. The root has depth 0."""
        return math.exp(-self.options.alpha * depth)
