"""The baseline with an independent head for each level."""

from landtree.errors import ConfigError
from landtree.models.input_spec import TASKS
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.terms import LossTerms
from landtree.models.methods.base import LevelHeads, Outputs
from landtree.plugins.registry import register_method


@register_method("multihead")
class Multihead(LevelHeads):
    """The multi-level baseline of Weikmann, Perantoni and Bruzzone (equation 4). Each λ defaults to 1."""

    tasks = TASKS

    def set_loss_terms(self, outputs: Outputs, targets: LabelSets) -> LossTerms:
        if self.path_weight:
            raise ConfigError("model.method.path_weight chooses one path, so it does not suit the task 'multilabel'.")
        return self.weighted_terms(outputs.logits, targets)
