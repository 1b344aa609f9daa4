"""Every registered loss, and losses of each kind that a plug-in may add."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import landtree
from landtree.config.train import TrainConfig
from landtree.errors import ConfigError, PluginError
from landtree.models import Method, Targets
from landtree.models.losses.base import Loss, LossOptions
from landtree.models.losses.batch_samples import BatchShard
from landtree.models.losses.build import build_losses, build_targets, dummy_labels
from landtree.models.losses.cross_entropy import CrossEntropy
from landtree.models.losses.dice import Dice
from landtree.models.model import Model
from landtree.plugins.registry import LOSSES, METHODS, register_loss
from landtree.tasks import ALL_TASKS, MULTILABEL, SCENE, SEGMENTATION
from landtree.taxonomy import UNLABELLED
from landtree.training.build_model import dry_run_model
from tests.generated import BUILT_IN, load_job
from tests.models import tiny
from tests.models.test_loss_terms import batch_for, network_of
from tests.models.test_methods import LABELS, LOGITS, TREE

CHIPS = 6


class SmoothingOptions(LossOptions):
    amount: float = 0.1


class LabelSmoothing(Loss):
    """A loss with a value for each sample."""

    Options = SmoothingOptions

    def compute(self, batch):
        amount = self.options.amount
        soft_labels = (1 - amount) * batch.one_hot + amount / batch.one_hot.shape[1]
        return batch.sum(-(soft_labels * batch.log_probs).sum(1))


ALL_LOSSES = LOSSES.entries() | {"smoothing": LabelSmoothing}
CASES = [
    pytest.param(loss_class, task, id=f"{name}-{task.name}")
    for name, loss_class in ALL_LOSSES.items()
    for task, hook in ((SEGMENTATION, "compute"), (SCENE, "compute"), (MULTILABEL, "compute_multilabel"))
    if getattr(loss_class, hook) is not getattr(Loss, hook)
]


def random_batch(task):
    """Returns logits and labels. The first chip has no label, and only the last has labels that stop early."""
    torch.manual_seed(0)
    shape = (CHIPS, 3, 4) if task.dense else (CHIPS,)
    logits = [torch.randn(CHIPS, size, *shape[1:], dtype=torch.float64, requires_grad=True) for size in TREE.sizes]
    if task.multilabel:
        labels = torch.randint(-1, 2, (CHIPS, len(TREE.nodes)))
    else:
        labels = torch.tensor(TREE.leaves)[torch.randint(len(TREE.leaves), shape)]
        labels[-1] = TREE.levels[0][1]
    labels[0] = UNLABELLED
    return logits, labels


def loss_of_all_levels(targets, logits):
    if isinstance(targets, Targets):
        scores = [level.log_softmax(1) for level in logits]
        deepest = targets.deepest_loss(lambda level: scores[level])
    else:
        scores = logits
        deepest = targets.deepest_loss(logits)
    return deepest + sum(targets.level_loss(level, scores[level]) for level in range(TREE.depth))


def mean_over_workers(loss, task, chips_of_workers, compute=loss_of_all_levels):
    """Runs a thread for each worker. Returns the mean loss and its gradients, as data-parallel training has them."""
    logits, labels = random_batch(task)
    class_weights = [torch.rand(size, dtype=torch.float64) + 0.5 for size in TREE.sizes]
    workers = len(chips_of_workers)
    barrier = threading.Barrier(workers, timeout=10)
    offered = [None] * workers

    def work(rank):
        def all_reduce(values):
            offered[rank] = values
            barrier.wait()
            total = sum(offered)
            barrier.wait()
            return total

        chips = chips_of_workers[rank]
        shard = BatchShard(CHIPS, chips, workers, 1, all_reduce)
        targets = build_targets(task, TREE, labels[chips], None, class_weights, shard, [loss])
        targets.totals = all_reduce(targets.totals) / workers
        return compute(targets, [level[chips] for level in logits])

    with ThreadPoolExecutor(workers) as pool:
        mean = sum(pool.map(work, range(workers))) / workers
    return mean, torch.autograd.grad(mean, logits, materialize_grads=True)


@pytest.mark.parametrize(("loss_class", "task"), CASES)
class TestEveryLoss:
    def test_three_workers_have_the_gradients_of_one(self, loss_class, task):
        alone = mean_over_workers(loss_class(), task, [slice(0, CHIPS)])
        together = mean_over_workers(loss_class(), task, [slice(0, 1), slice(1, 4), slice(4, CHIPS)])

        torch.testing.assert_close(together, alone)
        assert all(gradient[1:].any() and not gradient[0].any() for gradient in alone[1])

    def test_a_step_down_its_gradient_lowers_it(self, loss_class, task):
        logits, labels = random_batch(task)
        targets = build_targets(task, TREE, labels, losses=[loss_class()])
        before = loss_of_all_levels(targets, logits)

        stepped = [level - grad for level, grad in zip(logits, torch.autograd.grad(before, logits), strict=True)]

        assert 0 < loss_of_all_levels(targets, stepped) < before

    def test_a_batch_without_labels_costs_nothing(self, loss_class, task):
        logits, labels = random_batch(task)
        targets = build_targets(task, TREE, torch.full_like(labels, UNLABELLED), losses=[loss_class()])

        loss = loss_of_all_levels(targets, logits)

        assert loss == 0 and not any(gradient.any() for gradient in torch.autograd.grad(loss, logits))


@pytest.fixture
def _plugin_losses(monkeypatch):
    monkeypatch.setattr(LOSSES, "_classes", dict(LOSSES.entries()))
    register_loss("my-smoothing")(LabelSmoothing)


@pytest.mark.usefixtures("_plugin_losses")
def test_the_jobs_losses_get_their_options_and_are_added_up():
    config = TrainConfig(loss=["cross-entropy", {"name": "my-smoothing", "amount": 0.3}])
    targets = Targets(TREE, LABELS, losses=build_losses(config.loss))
    cross_entropy = torch.nn.functional.cross_entropy
    expected = sum(cross_entropy(LOGITS[1], targets.classes[1], label_smoothing=amount) for amount in (0, 0.3))

    torch.testing.assert_close(targets.level_loss(1, LOGITS[1].log_softmax(1)), expected)


def test_a_loss_of_the_whole_batch_keeps_its_value():
    probabilities = torch.tensor([[0.8, 0.2], [0.4, 0.6], [0.5, 0.5]])
    targets = Targets(TREE, torch.tensor([*TREE.levels[0], UNLABELLED]), losses=[Dice()])

    assert targets.level_loss(0, probabilities.log()).item() == pytest.approx(1 - (1.6 / 2.2 + 1.2 / 1.8) / 2)


@pytest.mark.long
@pytest.mark.usefixtures("_plugin_losses")
def test_a_model_trains_with_a_plugins_loss():
    def train(loss):
        torch.manual_seed(0)
        model = Model(tiny.make_metadata({"backbone": {"name": "pixel", "width": 16, "layers": 1}, "method": "flat"}))
        images, labels = tiny.small_set(model)
        train_step = tiny.build_train_step(model, loss=loss, lr=0.05)
        for _ in range(40):
            tiny.step(train_step, images, labels)
        confidence, leaves = model.score(images)[-1].exp().max(1)
        assert torch.equal(torch.tensor(model.taxonomy.leaves)[leaves], labels)
        return confidence.mean().item()

    assert train("cross-entropy") > 0.95
    # Smoothing by 0.4 over four classes makes 0.7 the best probability for the true one.
    assert train({"name": "my-smoothing", "amount": 0.4}) == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize("name", sorted(set(BUILT_IN) - {"translu"}))
def test_every_method_applies_the_jobs_losses(name):
    task = METHODS[name].tasks[0]
    network = network_of(name, task).eval()

    def loss_with(copies):
        torch.manual_seed(0)
        return network(*batch_for(task, [CrossEntropy()] * copies)).item()

    once, twice, thrice = map(loss_with, (1, 2, 3))
    assert twice > once and thrice - twice == pytest.approx(twice - once, rel=1e-3)


@pytest.mark.usefixtures("_plugin_losses")
def test_the_dry_run_refuses_a_method_that_would_ignore_the_loss(site):
    def dry_run(loss):
        job = load_job(site, "model.method={name: hssn, cross_entropy: false}", f"train.loss={loss}")
        dry_run_model(job, job.tree(), ["red", "green", "blue"], 16)

    dry_run("cross-entropy")
    with pytest.raises(ConfigError, match="train.loss would have no effect.* 'hssn'"):
        dry_run("dice")


def test_a_method_is_not_refused_while_its_classifier_rests():
    network = network_of({"name": "tbae", "scheme": "cascade"}, "scene")
    network.method.plan(3)
    assert list(network(*batch_for("scene", [Dice()]), with_terms=True)[1]) == ["reconstruction"]


@pytest.mark.usefixtures("_plugin_losses")
@pytest.mark.parametrize("name", sorted(name for name in BUILT_IN if METHODS[name].run is Method.run))
def test_a_loss_that_needs_probabilities_gets_them(name):
    class CheckedDice(Dice):
        def compute(self, batch):
            totals.append(batch.log_probs.exp().sum(1))
            return super().compute(batch)

    totals = []
    network_of(name)(*batch_for(losses=[CheckedDice()]))
    assert torch.cat(totals).max() < 1 + 1e-5


def test_a_plugins_method_that_withholds_its_probabilities_refuses_dice(monkeypatch):
    monkeypatch.setattr(METHODS["flat"], "reweights_log_probs", True)
    with pytest.raises(ConfigError, match="'dice' needs probabilities, and the method 'flat'.*`reweighted`"):
        network_of("flat")(*batch_for(losses=[Dice()]))


@pytest.mark.usefixtures("_plugin_losses")
def test_a_loss_for_one_label_is_refused_for_sets_of_labels():
    with pytest.raises(ConfigError, match="'my-smoothing' does not serve tasks with several labels"):
        batch_for("multilabel", [LabelSmoothing()])


def test_a_loss_that_is_no_scalar_is_blamed_on_the_plugin():
    class Unreduced(Loss):
        def compute(self, batch):
            return -batch.log_probs[:, 0]

    with pytest.raises(PluginError, match=r"Unreduced.compute returned a tensor of shape \(6,\)"):
        Targets(TREE, LABELS, losses=[Unreduced()]).level_loss(0, LOGITS[0])


@pytest.mark.parametrize("task", ALL_TASKS, ids=lambda task: f"{task.name}-{task.sample}")
def test_only_pixels_are_masked_where_the_image_has_no_data(task):
    valid = torch.tensor([[True, False], [False, False]]).expand(3, 2, 2)

    targets = build_targets(task, TREE, dummy_labels(task, TREE, batch=3, chip=2), valid)

    assert isinstance(targets, Targets) != task.multilabel
    assert targets.totals[-1] == 3


@pytest.mark.usefixtures("_plugin_losses")
def test_a_bug_in_a_loss_is_not_blamed_on_the_backbone(site):
    @register_loss("buggy")
    class Buggy(Loss):
        def compute(self, batch):
            return batch.no_such_member

    with pytest.raises(PluginError, match="The loss 'buggy' failed: AttributeError"):
        landtree.check(load_job(site, "train.loss=buggy"))


@pytest.mark.usefixtures("_plugin_losses")
def test_each_option_of_a_method_is_tried_with_the_loss(site):
    register_loss("smoothed")(LabelSmoothing)
    job = load_job(site, "model.method=hssn", "train.loss=smoothed", "grid={model.method.cross_entropy: [false, true]}")
    plan = landtree.grid(job, workspace=site / "workspace", dry_run=True)
    assert [cell["params"] for cell in plan["cells"]] == [{"model.method.cross_entropy": True}]
    assert "would have no effect" in plan["skipped"][0]["reason"]


def test_masks_and_infinities_are_gathered_from_several_workers():
    second_of_two = BatchShard(4, slice(1, None, 2), workers=2)
    assert second_of_two.gather(torch.tensor([True, False])).tolist() == [False, True, False, False]
    assert second_of_two.gather(torch.tensor([-torch.inf, 1])).tolist() == [0, -torch.inf, 0, 1]
