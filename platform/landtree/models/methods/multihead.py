"""A head per level, with nothing between them."""

from torch import Tensor

from landtree.errors import UserError
from landtree.models.input_spec import TASKS
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.methods.base import LevelHeads, Outputs
from landtree.plugins.registry import register_method


@register_method("multihead")
class Multihead(LevelHeads):
    """The multi-level baseline of Weikmann, Perantoni and Bruzzone (equation 4). Each λ defaults to 1."""

    tasks = TASKS

    def set_loss(self, outputs: Outputs, targets: LabelSets) -> Tensor:
        if self.path_weight:
            raise UserError("model.method.path_weight chooses one path, so it does not suit the task 'multilabel'.")
        return self.weighted_loss(outputs.logits, targets)
