"""The built-in losses against other libraries' implementations."""

import pytest
import torch
from segmentation_models_pytorch.losses import LovaszLoss
from segmentation_models_pytorch.losses.lovasz import _lovasz_softmax_flat
from sklearn.metrics import f1_score, jaccard_score
from torch.nn.functional import cross_entropy, one_hot
from torchvision.ops import sigmoid_focal_loss

import landtree
from landtree.config.train import TrainConfig
from landtree.models.losses.build import build_losses, build_targets
from landtree.tasks import MULTILABEL, SEGMENTATION
from tests.generated import BUILT_IN, load_job, with_method
from tests.models.test_methods import TREE

FINEST = TREE.depth - 1
LEAVES = len(TREE.leaves)


@pytest.fixture
def batch():
    """Logits and classes. Some pixels have no label, and the last class has none."""
    generator = torch.Generator().manual_seed(0)
    logits = 2 * torch.randn(3, LEAVES, 5, 6, generator=generator, dtype=torch.float64)
    return logits, torch.randint(-1, LEAVES - 1, (3, 5, 6), generator=generator)


def loss_of(setting, logits, classes, class_weights=None):
    nodes = torch.tensor([*TREE.leaves, -1])[classes]
    losses = build_losses(TrainConfig(loss=setting).loss)
    targets = build_targets(SEGMENTATION, TREE, nodes, class_weights=class_weights, losses=losses)
    return targets.level_loss(FINEST, logits.log_softmax(1)).item()


@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_label_smoothing_is_torchs(batch, memory_format):
    logits, classes = batch
    expected = cross_entropy(logits, classes, ignore_index=-1, label_smoothing=0.2)
    setting = {"name": "cross-entropy", "label_smoothing": 0.2}
    assert loss_of(setting, logits.contiguous(memory_format=memory_format), classes) == pytest.approx(expected.item())


def test_the_focal_loss_weighs_torchs_cross_entropy(batch):
    logits, classes = batch
    each = cross_entropy(logits, classes, ignore_index=-1, reduction="none")[classes >= 0]
    assert loss_of({"name": "focal", "gamma": 0}, logits, classes) == pytest.approx(each.mean().item())
    assert loss_of("focal", logits, classes) == pytest.approx(((1 - (-each).exp()) ** 2 * each).mean().item())


def test_the_multilabel_focal_loss_is_torchvisions():
    generator = torch.Generator().manual_seed(0)
    labels = torch.randint(-1, 2, (7, len(TREE.nodes)), generator=generator)
    logits = torch.randn(7, LEAVES, generator=generator)
    targets = build_targets(MULTILABEL, TREE, labels, losses=build_losses(TrainConfig(loss="focal").loss))
    leaves = labels[:, TREE.leaves]
    expected = sigmoid_focal_loss(logits, (leaves > 0).float(), alpha=-1, gamma=2)[leaves >= 0].mean()
    torch.testing.assert_close(targets.level_loss(FINEST, logits), expected)


def test_the_lovasz_loss_is_smps(batch):
    logits, classes = batch
    expected = LovaszLoss("multiclass", ignore_index=-1)(logits.float(), classes)
    assert loss_of("lovasz", logits, classes) == pytest.approx(expected.item(), rel=1e-5)


def test_the_multilabel_lovasz_loss_is_smps_for_each_class():
    generator = torch.Generator().manual_seed(0)
    labels = torch.randint(-1, 2, (40, len(TREE.nodes)), generator=generator)
    logits = torch.randn(40, LEAVES, generator=generator)
    targets = build_targets(MULTILABEL, TREE, labels, losses=build_losses(TrainConfig(loss="lovasz").loss))
    expected = []
    for class_logits, truth in zip(logits.T, labels[:, TREE.leaves].T, strict=True):
        known = truth >= 0
        expected.append(_lovasz_softmax_flat(class_logits[known, None].sigmoid(), 1 - truth[known], classes=[0]))
    torch.testing.assert_close(targets.level_loss(FINEST, logits), torch.stack(expected).mean())


@pytest.mark.parametrize("name", ["dice", "lovasz"])
def test_right_sets_of_labels_cost_nothing_where_some_stop_early(name):
    labels = torch.zeros(2, len(TREE.nodes))
    labels[:, TREE.levels[0][0]] = 1
    labels[0, [TREE.levels[1][0], TREE.leaves[0]]] = 1
    logits = [100 * labels[:, nodes] - 50 for nodes in TREE.levels]
    targets = build_targets(MULTILABEL, TREE, labels, losses=build_losses(TrainConfig(loss=name).loss))
    assert targets.deepest_loss(logits).item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("name", "score"), [("dice", f1_score), ("lovasz", jaccard_score)])
def test_for_certain_answers_a_loss_is_one_minus_scikit_learns_score(batch, name, score):
    logits, classes = batch
    predicted = logits.argmax(1)
    certain = 100.0 * one_hot(predicted, LEAVES).movedim(-1, 1)
    labelled = classes >= 0
    per_class = score(classes[labelled], predicted[labelled], labels=range(LEAVES - 1), average=None)
    assert loss_of(name, certain, classes) == pytest.approx(1 - per_class.mean(), abs=1e-5)

    weights = [torch.arange(1.0, size + 1) for size in TREE.sizes]
    shares = (weights[FINEST][:-1] / weights[FINEST][:-1].sum()).numpy()
    assert loss_of(name, certain, classes, weights) == pytest.approx(1 - per_class @ shares, abs=1e-5)


@pytest.mark.parametrize("method", BUILT_IN)
def test_every_method_takes_label_smoothing(site, method):
    job = with_method(site, method, "train.loss={name: cross-entropy, label_smoothing: 0.1}")
    assert landtree.check(job)["images"] == 1


def test_smoothing_is_refused_where_it_would_do_nothing(site):
    overrides = [
        "model.method={name: hssn, cross_entropy: false}",
        "train.loss={name: cross-entropy, label_smoothing: 0.1}",
    ]
    with pytest.raises(landtree.ConfigError, match="would have no effect"):
        landtree.check(load_job(site, *overrides))


@pytest.mark.long
@pytest.mark.parametrize("name", ["dice", "focal", "lovasz"])
def test_a_loss_alone_trains_a_model(site, name):
    job = load_job(site, "model.method=flat", f"train.loss={name}")
    assert landtree.train(job, workspace=site / "workspace", local=True)["test"]["levels"][-1]["oa"] > 0.95
