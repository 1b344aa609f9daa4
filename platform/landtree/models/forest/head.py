"""The head of a forest, which turns the votes of its trees into probabilities of the leaves of the class tree."""

from functools import reduce
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from landtree.errors import ModelError
from landtree.models.device import autocast
from landtree.models.forest.trees import CompiledTrees, Trees, compile_trees
from landtree.models.losses.functional import log_softmax
from landtree.models.losses.tree_ops import log_probs_per_level
from landtree.models.methods.base import Method
from landtree.models.methods.hook_types import Outputs
from landtree.tasks import TASK_NAMES
from landtree.taxonomy import Taxonomy

# This many samples stay in the cache while one tree after another is walked.
_SAMPLES_AT_ONCE = 2**14
# The probabilities of a class that no tree votes for, and of one that had no training label.
_SEEN_FLOOR = 1e-3
_UNSEEN_FLOOR = 1e-6
# Votes often tie. The earlier class then wins by this share, so that rounding does not decide.
_TIE_BREAK = 2e-5


class ForestHead(Method):
    """Stands in for the method `flat`. Its trees are grown, and not trained by gradients.

    Attributes:
        covers: (labels, leaves): for each label that the trees vote for, 1 at the leaves that it stands for.
    """

    tasks: ClassVar[tuple[str, ...]] = TASK_NAMES
    covers: Tensor

    def __init__(self, features: int, taxonomy: Taxonomy, options: Any = None) -> None:
        super().__init__(features, taxonomy, options)
        self._feature_count = features
        self._multilabel = False
        self._compiled: CompiledTrees | Trees | None = None
        first = torch.zeros(1, dtype=torch.int32)
        leaves = taxonomy.sizes[-1]
        undecided = Trees(first, first, torch.zeros(1), first.repeat(1, 2), first, torch.full((1, leaves), 1 / leaves))
        self.set_trees(undecided, torch.eye(leaves))
        self.register_load_state_dict_pre_hook(_take_stored_trees)

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        return {
            "model.backbone.feature_share": {"uniform": [0.05, 0.6]},
            "model.backbone.min_leaf": {"choice": [1, 2, 4, 8]},
        }

    def attach(self, trunk: Any, source: Any) -> None:
        self._multilabel = trunk.input_spec.task_spec.multilabel

    @property
    def trees(self) -> Trees:
        return Trees(*(self.get_buffer(f"tree_{name}") for name in Trees._fields))

    def set_trees(self, trees: Trees, covers: Tensor) -> None:
        """Replaces the trees by copies of these, on the device that the head is on."""
        trees = Trees(*(tensor.cpu() for tensor in trees))
        if not trees.is_sound(self._feature_count):
            raise ModelError("The forest's trees are damaged. Copy the model again from its registry.")
        device = self.covers.device if hasattr(self, "covers") else None
        for name, tensor in trees._asdict().items():
            self.register_buffer(f"tree_{name}", tensor.to(device, copy=True))
        self.register_buffer("covers", covers.to(device, copy=True))
        self._compiled = None

    def forward(self, features: Tensor) -> Outputs:
        samples = features.movedim(1, -1)
        with autocast(features.device, torch.float32):
            votes = self._vote(samples.reshape(-1, self._feature_count))
            logits = (
                votes.clamp(_SEEN_FLOOR, 1 - _SEEN_FLOOR).logit() if self._multilabel else self._spread(votes).log()
            )
        return Outputs([logits.reshape(*samples.shape[:-1], -1).movedim(-1, 1)])

    def scores(self, outputs: Outputs) -> list[Tensor]:
        return log_probs_per_level(self.taxonomy, log_softmax(outputs.logits[0]))

    def _vote(self, samples: Tensor) -> Tensor:
        """Returns the trees' mean vote for each label, (samples, labels)."""
        trees = self.trees
        if torch.compiler.is_exporting():
            rows = trees.vote_rows[trees.walk(samples)].long()
            return reduce(torch.add, (trees.votes[tree_rows] for tree_rows in rows.unbind(1))) / len(trees.roots)
        if samples.is_cpu and self._compiled is None:
            self._compiled = compile_trees(trees, self._feature_count)
        walk = self._compiled.walk if self._compiled is not None and samples.is_cpu else trees.walk
        parts = samples.float().split(_SAMPLES_AT_ONCE)
        return torch.cat([embedding_bag(trees.vote_rows[walk(part)], trees.votes, mode="mean") for part in parts])

    def _spread(self, votes: Tensor) -> Tensor:
        """Divides the votes for a coarse label among its leaves, in proportion to the votes for those."""
        names_leaf = self.covers * (self.covers.sum(1, keepdim=True) == 1)
        floor = _UNSEEN_FLOOR + _SEEN_FLOOR * names_leaf.amax(0)
        leaf_votes = votes @ names_leaf + floor
        votes_per_leaf_vote = votes / (leaf_votes @ self.covers.T)
        tilt = 1 - _TIE_BREAK * torch.arange(len(floor), device=floor.device)
        return (leaf_votes * (votes_per_leaf_vote @ self.covers) + floor) * tilt


def _take_stored_trees(head: ForestHead, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """The arrays' sizes depend on the training data, so the buffers are replaced before torch compares them."""
    head.set_trees(Trees(*(state[f"{prefix}tree_{name}"] for name in Trees._fields)), state[f"{prefix}covers"])
