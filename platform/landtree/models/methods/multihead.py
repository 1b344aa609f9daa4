"""The baseline with an independent head for each level."""

from landtree.errors import ConfigError
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.terms import LossTerms
from landtree.models.methods.base import LevelHeads
from landtree.models.methods.hook_types import Outputs
from landtree.plugins.registry import register_method
from landtree.tasks import TASK_NAMES


@register_method("multihead")
class Multihead(LevelHeads):
    """The multi-level baseline of Weikmann, Perantoni and Bruzzone (equation 4). Each λ defaults to 1."""

    tasks = TASK_NAMES

    def set_loss_terms(self, outputs: Outputs, targets: LabelSets) -> LossTerms:
        if self.path_weight:
            raise ConfigError("model.method.path_weight chooses one path, so it does not suit the task 'multilabel'.")
        return self.weighted_terms(outputs.logits, targets)
