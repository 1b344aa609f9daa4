"""`train.loss` with the methods that have a loss of their own in place of the cross-entropy."""

import pytest
import torch

from landtree.config.train import TrainConfig
from landtree.models import Outputs, Targets
from landtree.models.losses.build import build_losses
from landtree.plugins.registry import METHODS
from landtree.tasks import SEGMENTATION
from tests.generated import BUILT_IN
from tests.models.test_loss_terms import batch_for, network_of
from tests.models.test_methods import LABELS, LOGITS, TREE, method
from tests.models.test_registered_losses import CHIPS, mean_over_workers

NAMES = ["hxe", "dhrl", "lunet-mt", "lunet-c2f", "lunet-f2c"]
SMOOTHED = {"name": "cross-entropy", "label_smoothing": 0.2}
FINEST = TREE.depth - 1


def losses_of(setting):
    return build_losses(TrainConfig(loss=setting).loss)


def outputs_of(name, logits):
    return Outputs(logits if name.startswith("lunet") else logits[-1:])


def classification_loss(name, targets, logits=LOGITS):
    head = method(name)
    outputs = outputs_of(name, logits)
    if name == "dhrl":  # Its other terms do not depend on train.loss, and this one counts twice.
        return head._confusion_loss(outputs, targets) / 2
    return head.loss(outputs, targets)


def loss_with(name, setting, labels=LABELS):
    return classification_loss(name, Targets(TREE, labels, losses=losses_of(setting)))


@pytest.mark.parametrize("name", NAMES)
class TestEachMethod:
    @pytest.mark.parametrize("setting", ["dice", "lovasz"])
    def test_overlap_losses_judge_the_probabilities_that_it_predicts(self, name, setting):
        scores = method(name).scores(outputs_of(name, LOGITS))
        targets = Targets(TREE, LABELS, losses=losses_of(setting))
        levels = range(TREE.depth) if name.startswith("lunet") else [FINEST]
        expected = sum(targets.level_loss(level, scores[level]) for level in levels)

        torch.testing.assert_close(loss_with(name, setting), expected)
        torch.testing.assert_close(
            loss_with(name, ["cross-entropy", setting]), loss_with(name, "cross-entropy") + expected
        )

    def test_the_focal_loss_discounts_its_own(self, name):
        own = loss_with(name, "cross-entropy")
        torch.testing.assert_close(loss_with(name, {"name": "focal", "gamma": 0}), own)
        assert 0 < loss_with(name, "focal") < own

    @pytest.mark.parametrize("setting", ["dice", "focal", "lovasz", SMOOTHED], ids=str)
    def test_three_workers_have_the_gradients_of_one(self, name, setting):
        def run(chips_of_workers):
            return mean_over_workers(
                losses_of(setting)[0], SEGMENTATION, chips_of_workers, lambda *batch: classification_loss(name, *batch)
            )

        alone = run([slice(0, CHIPS)])
        torch.testing.assert_close(run([slice(0, 1), slice(1, 4), slice(4, CHIPS)]), alone)
        assert alone[1][FINEST].any()


@pytest.mark.parametrize("name", ["lunet-mt", "lunet-c2f", "lunet-f2c"])
@pytest.mark.parametrize("level", range(TREE.depth))
def test_smoothing_averages_a_levels_own_loss_over_the_smoothed_label(name, level):
    def term(labels, setting="cross-entropy"):
        targets = Targets(TREE, labels, losses=losses_of(setting))
        return method(name).loss_terms(Outputs(LOGITS), targets)[f"level{level + 1}"]

    each_class = torch.stack([term(torch.full_like(LABELS, node)) for node in TREE.levels[level]])
    torch.testing.assert_close(term(LABELS, SMOOTHED), 0.8 * term(LABELS) + 0.2 * each_class.mean())


def test_the_smoothed_label_is_the_best_prediction_for_a_smoothed_hxe():
    smoothed = 0.8 * (LABELS[:, None] == torch.tensor(TREE.leaves)).double() + 0.2 / len(TREE.leaves)
    logits = smoothed.log().requires_grad_()
    loss = classification_loss("hxe", Targets(TREE, LABELS, losses=losses_of(SMOOTHED)), [logits])
    assert torch.autograd.grad(loss, logits)[0].abs().max() < 1e-7


@pytest.mark.parametrize(
    ("name", "task"),
    [
        (name, task)
        for name in sorted(set(BUILT_IN) - {"translu"})
        for task in ("segmentation", "scene", "multilabel")
        if task in METHODS[name].tasks
    ],
)
def test_every_method_and_task_learns_from_every_loss(name, task):
    network = network_of(name, task)

    def gradient(setting):
        torch.manual_seed(0)
        loss = network(*batch_for(task, losses_of(setting)))
        trained = [parameter for parameter in network.parameters() if parameter.requires_grad]
        return torch.cat([part.flatten() for part in torch.autograd.grad(loss, trained, materialize_grads=True)])

    plain = gradient("cross-entropy")
    for setting in (SMOOTHED, *(["cross-entropy", added] for added in ("dice", "focal", "lovasz"))):
        changed = gradient(setting)
        assert changed.isfinite().all() and not torch.allclose(changed, plain), setting
