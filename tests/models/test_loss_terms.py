"""Losses as named terms, and the hooks and names that plug-ins rely on."""

import pytest
import torch

from landtree.errors import PluginError
from landtree.models import Method, Outputs, Targets
from landtree.models.config import ModelConfig
from landtree.models.input_spec import InputSpec
from landtree.models.losses.build import build_targets, dummy_labels
from landtree.models.losses.terms import LossTerms
from landtree.models.methods.flat import Flat
from landtree.models.methods.multihead import Multihead
from landtree.models.network import Network, explain_build_errors
from landtree.plugins.registry import METHODS, register_method
from landtree.tasks import get_task
from tests.models.test_methods import GOLDEN, LABELS, LOGITS, TREE, golden_sahc, near

LEVELS = ["level1", "level2", "level3"]
BANDS = 3
CHIP = 4
BATCH = 6


def network_of(method, task="segmentation"):
    architecture = ModelConfig(method=method, backbone={"name": "pixel", "width": 8, "layers": 1})
    return Network(architecture, TREE, InputSpec(task, BANDS, CHIP))


def batch_for(task_name="segmentation", losses=None):
    task = get_task(task_name)
    labels = dummy_labels(task, TREE, BATCH, CHIP)
    if not task.multilabel:
        labels = torch.randint(-1, len(TREE.nodes), labels.shape)
    return torch.randn(BATCH, BANDS, CHIP, CHIP), build_targets(task, TREE, labels, losses=losses)


@pytest.fixture
def network_with(monkeypatch):
    """Registers a method's class for one test, and builds a network with it."""
    monkeypatch.setattr(METHODS, "_classes", dict(METHODS.entries()))

    def build(method_class, task="segmentation"):
        register_method("mine")(method_class)
        return network_of("mine", task)

    return build


@pytest.mark.parametrize(
    ("method", "task", "names"),
    [
        ("flat", "segmentation", []),
        ("flat", "multilabel", []),
        ("hxe", "scene", []),
        ("multihead", "segmentation", LEVELS),
        ("multihead", "multilabel", LEVELS),
        ("bhccm", "segmentation", [*LEVELS, "path"]),
        ("sahc", "segmentation", [*LEVELS, "consensus"]),
        ({"name": "sahc", "variant": "journal"}, "scene", [*LEVELS, "consensus", "supervised_consensus"]),
        (
            {"name": "haf", "margin_weight": 0.3},
            "segmentation",
            ["classification", "consistency", "margin", "geometry"],
        ),
        ("hssn", "segmentation", [*LEVELS, "tree_min", "triplet"]),
        ("hrn", "segmentation", ["tree", "leaves"]),
        ("hierunet", "segmentation", ["coarse", "fine"]),
        ("lunet-mt", "object", LEVELS),
        ("lunet-c2f", "object", LEVELS),
        ("lunet-f2c", "object", LEVELS),
        ("dhrl", "scene", ["common", "label", "confusion"]),
        ({"name": "tbae", "classifier_weight": 0.3}, "multilabel", ["classification", "reconstruction"]),
    ],
)
def test_a_built_in_methods_terms_add_up_to_its_loss(method, task, names):
    network = network_of(method, task)
    network.method.plan(20)
    network.method.epoch = 7.5
    images, targets = batch_for(task)

    loss, terms = network(images, targets, with_terms=True)

    assert sorted(terms) == sorted(names)
    assert loss.requires_grad and not any(term.requires_grad for term in terms.values())
    assert torch.equal(loss, network(images, targets))
    if names:
        torch.testing.assert_close(sum(terms.values()), loss.detach())


def test_terms_are_already_weighted():
    sahc = GOLDEN["sahc"]
    levels = zip(LEVELS, sahc["level_weights"], GOLDEN["cross_entropy_per_level"], strict=True)
    expected = {name: weight * loss for name, weight, loss in levels} | {"consensus": 2 * sahc["consensus_loss_eq17"]}

    terms = golden_sahc(consensus_weight=2).loss_terms(Outputs(LOGITS), Targets(TREE, LABELS))

    assert {name: term.item() for name, term in terms.items()} == near(expected)


def test_a_term_is_absent_while_its_part_does_not_train():
    network = network_of({"name": "tbae", "scheme": "cascade", "autoencoder_epochs": 1}, "scene")
    network.method.plan(2)
    names = []
    for epoch in (0, 1):
        network.method.epoch = epoch
        names.append(list(network(*batch_for("scene"), with_terms=True)[1]))
    assert names == [["reconstruction"], ["classification"]]


def test_the_total_is_rounded_as_its_formula_is():
    one, tiny = torch.tensor(1.0), torch.tensor(2.0**-24)

    one_by_one = LossTerms({"a": one}) + {"b": tiny} + {"b": tiny}
    small_first = LossTerms({"a": one}) + 2 * LossTerms({"b": tiny})

    assert dict(one_by_one) == dict(small_first) == {"a": 1, "b": 2.0**-23}
    assert (one_by_one.total, small_first.total) == (1, 1 + 2.0**-23)


@pytest.mark.parametrize(("task", "hook"), [("segmentation", "loss"), ("multilabel", "set_loss")])
def test_a_subclass_can_add_to_a_built_in_loss(network_with, task, hook):
    def add_one(self, outputs, targets):
        return getattr(Multihead, hook)(self, outputs, targets) + 1

    network = network_with(type("PlusOne", (Multihead,), {hook: add_one}), task)
    plain = network_of("multihead", task)
    plain.load_state_dict(network.state_dict())
    images, targets = batch_for(task)

    loss, terms = network(images, targets, with_terms=True)

    assert torch.equal(loss, plain(images, targets) + 1) and terms == {}


def test_a_subclass_can_add_a_named_term(network_with):
    class Penalised(Multihead):
        def loss_terms(self, outputs, targets):
            return super().loss_terms(outputs, targets) + {"penalty": self.heads[0].weight.square().sum()}

    network = network_with(Penalised)
    loss, terms = network(*batch_for(), with_terms=True)

    assert list(terms) == [*LEVELS, "penalty"]
    torch.testing.assert_close(loss.detach(), sum(terms.values()))


class WarmsUp(Flat):
    def __init__(self, features, taxonomy, options):
        super().__init__(features, taxonomy, options)
        self.offset = torch.nn.Parameter(torch.tensor(3.0))

    def loss(self, outputs, targets):
        terms = {"classification": super().loss(outputs, targets)}
        if self.epoch >= 1:
            terms["extra/offset"] = self.offset.square()
        return terms


@pytest.fixture
def _process_group():
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.usefixtures("_process_group")
def test_a_plugins_terms_pass_through_distributed_data_parallel(network_with):
    network = network_with(WarmsUp)
    parallel = torch.nn.parallel.DistributedDataParallel(network, find_unused_parameters=True)
    images, targets = batch_for()

    loss, terms = parallel(images, targets, with_terms=True)
    loss.backward()
    assert terms == {"classification": loss} and network.method.offset.grad is None

    network.method.epoch = 1
    loss, terms = parallel(images, targets, with_terms=True)
    loss.backward()
    assert loss == terms["classification"] + 9 and network.method.offset.grad == 6
    assert not any(term.requires_grad for term in terms.values())


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (0.5, r"Broken.loss returned a value of type float, and must return a scalar tensor"),
        (None, "returned a value of type NoneType"),
        (torch.ones(2), r"shape \(2,\), and must return a scalar"),
        ({}, "returned no terms"),
        ({"edges": torch.ones(2, 3)}, r"for the term 'edges', returned a tensor of shape \(2, 3\)"),
        ({"edges": 0}, "for the term 'edges', returned a value of type int"),
        *(({name: torch.ones(())}, "cannot be logged") for name in ("", "a(1)", "../a", "a//b", "a\n", "a" * 201, 1)),
    ],
)
def test_a_bad_loss_is_blamed_on_the_plugin(network_with, returned, message):
    class Broken(Flat):
        def loss(self, outputs, targets):
            return returned

    network = network_with(Broken)
    with pytest.raises(PluginError, match=message), explain_build_errors(network.architecture, CHIP, BATCH):
        network(*batch_for())


@pytest.mark.parametrize("prefix", ["default", "usual"])
def test_either_name_of_a_methods_defaults_sets_both(prefix):
    settings = {f"{prefix}_decoding": "top-down", f"{prefix}_backbone": {"name": "pixel"}}
    mixin = type("Mixin", (), settings)
    direct = type("Direct", (METHODS["haf"],), settings)

    for method in (direct, type("Child", (direct,), {}), type("Mixed", (mixin, METHODS["haf"]), {})):
        assert method.default_decoding == method.usual_decoding == "top-down"
        assert method.default_backbone == method.usual_backbone == {"name": "pixel"}
    assert (Method.usual_decoding, METHODS["haf"].usual_decoding) == ("path", "bottom-up")


def test_the_aliases_of_targets_give_the_same_samples():
    _, targets = batch_for()
    features = torch.randn(BATCH, 5, CHIP, CHIP)
    picks, samples = targets.picks(24), targets.sample_batch(24)

    assert torch.equal(picks.pooled(picks.take(features)), samples.gather(samples.take(features)))
    assert torch.equal(targets.shares_of_data(torch.float32), targets.data_weights(torch.float32))
