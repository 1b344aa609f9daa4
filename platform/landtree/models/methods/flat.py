"""The baseline that classifies the leaves and ignores the levels above them."""

from typing import Any, ClassVar

from torch import Tensor

from landtree.models.losses.functional import log_softmax
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.targets import Targets
from landtree.models.losses.terms import LossValue
from landtree.models.losses.tree_ops import aggregate_log_probs, log_probs_per_level
from landtree.models.methods.base import Method
from landtree.models.methods.hook_types import Outputs
from landtree.models.methods.layers import ChannelLinear
from landtree.plugins.registry import register_method
from landtree.tasks import TASK_NAMES
from landtree.taxonomy import Taxonomy


@register_method("flat")
class Flat(Method):
    """One softmax over the leaves. A coarse class has the summed probability of its leaves.

    A label that stops at a coarse class supervises that sum, and favours none of the leaves in it.
    For the task `multilabel`, each leaf has a sigmoid.
    """

    tasks: ClassVar[tuple[str, ...]] = TASK_NAMES

    def __init__(self, features: int, taxonomy: Taxonomy, options: Any = None) -> None:
        super().__init__(features, taxonomy, options)
        self.head = ChannelLinear(features, taxonomy.sizes[-1])

    def forward(self, features: Tensor) -> Outputs:
        return Outputs([self.head(features)])

    def loss_terms(self, outputs: Outputs, targets: Targets) -> LossValue:
        return self._classification_loss(outputs, targets)

    def set_loss_terms(self, outputs: Outputs, targets: LabelSets) -> LossValue:
        return self._multilabel_loss(outputs, targets)

    def scores(self, outputs: Outputs) -> list[Tensor]:
        return log_probs_per_level(self.taxonomy, log_softmax(outputs.logits[0]))

    def _classification_loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        leaves = log_softmax(outputs.logits[0])
        return targets.deepest_loss(lambda level: aggregate_log_probs(self.taxonomy, leaves, level))

    def _multilabel_loss(self, outputs: Outputs, targets: LabelSets) -> Tensor:
        return targets.deepest_loss(self.greatest_leaves(outputs.logits[0]))
