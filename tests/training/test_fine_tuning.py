"""`model.from`: what a new network takes from a trained one, whatever its classes, bands, method and task."""

import pytest
import torch

from landtree import Job, Taxonomy
from landtree.errors import ConfigError, ModelError
from landtree.models.fine_tuning.heads import match_classes
from landtree.models.model import Model
from landtree.models.transfer_learning import PinnedModel
from landtree.training.build_model import build_model, dry_run_model, with_inherited_parts
from landtree.utils import progress
from tests.generated import BUILT_IN
from tests.models.tiny import CHIP, SMALL, TREES, make_metadata, transfer_from

RGB = ["red", "green", "blue"]
PIXEL = {"name": "pixel", "width": 8, "layers": 1}
TREE = Taxonomy.from_paths(TREES["3 levels"])
# As many classes at each level as TREE has. The leaves i and c change places, d moves, and x replaces f.
CHANGED_TREE = Taxonomy.from_paths(["ghi", "abc", "abx", "aed"])
METHODS = [name for name in BUILT_IN if name != "translu"]


def make_parent(method="flat", backbone=PIXEL, task="segmentation", bands=RGB, **model):
    """Returns a model in which no value is one that a fresh network has."""
    parent = Model(make_metadata({"backbone": backbone, "method": method, **model}, task, TREE, bands))
    for tensor in parent.network.state_dict().values():
        if tensor.is_floating_point():
            tensor.add_(0.01 + 0.01 * torch.rand(tensor.shape))
    parent.network.eval()
    return parent


def fine_tune(parent, tree=TREE, bands=RGB, task="segmentation", seed=0, **model):
    """Returns the model as it is before its first step."""
    data = {"images": "images", "labels": "labels.tif"}
    settings = {"name": "new", "task": task, "taxonomy": "gid", "data": data, "model": {"from": "models:/x/1", **model}}
    job = Job.model_validate(settings)
    pinned = PinnedModel("models:/x/1", parent)
    weights = dry_run_model(job, tree, bands, CHIP, pinned)
    architecture = with_inherited_parts(job, tree, pinned).model.complete()
    child = build_model(make_metadata(architecture, task, tree, bands), seed, weights)
    child.network.eval()
    return child


def parent_with(method):
    task = "scene" if method in ("autoencoder", "tbae") else "segmentation"
    return make_parent({"name": method, **SMALL.get(method, {})}, task=task), task


@pytest.mark.parametrize("method", METHODS)
def test_on_the_same_tree_it_starts_as_the_parent_with_the_bands_in_any_order(method):
    parent, task = parent_with(method)
    images = torch.randn(2, 3, CHIP, CHIP)

    child = fine_tune(parent, bands=["B02", "B03", "B04"], task=task)

    assert child.metadata.architecture == parent.metadata.architecture
    torch.testing.assert_close(child.network(images.flip(1)), parent.network(images))


@pytest.mark.parametrize("method", METHODS)
def test_on_a_changed_tree_known_classes_keep_their_rows_and_new_ones_follow_the_seed(method):
    parent, task = parent_with(method)
    child, other_seed = (fine_tune(parent, CHANGED_TREE, task=task, seed=seed).weights() for seed in (0, 1))
    old = parent.weights()
    head = next(name for name in (f"method.{head}.weight" for head in ("head", "fine_head", "heads.2")) if name in old)

    assert torch.equal(child[head][[0, 1, 3]], old[head][[3, 0, 1]])
    assert not torch.equal(child[head][2], other_seed[head][2])
    assert all(tensor.isfinite().all() for tensor in child.values())
    assert all(torch.equal(child[name], old[name]) for name in old if name.startswith("trunk."))


def test_relations_between_classes_start_afresh_on_a_changed_tree_of_the_same_shape():
    parent = make_parent("sahc")
    child = fine_tune(parent, CHANGED_TREE).weights()
    fresh = build_model(make_metadata(parent.metadata.architecture, tree=CHANGED_TREE, bands=RGB), 0, None).weights()
    joints = [name for name in child if "log_joints" in name]
    assert joints and all(torch.equal(child[name], fresh[name]) for name in joints)


def test_another_method_takes_the_rows_of_the_leaves():
    parent = make_parent("flat")
    child = fine_tune(parent, method="multihead")
    assert torch.equal(child.network.method.heads[2].weight, parent.network.method.head.weight)


def test_a_tree_of_another_depth_drops_the_level_weights_and_matches_classes_by_name():
    parent = make_parent({"name": "multihead", "level_weights": [1, 2, 3]})
    child = fine_tune(parent, Taxonomy.from_paths(["i", "b"]))
    old_heads = parent.network.method.heads
    assert torch.equal(child.network.method.heads[0].bias, torch.stack([old_heads[2].bias[3], old_heads[1].bias[0]]))


def test_a_name_that_several_classes_have_is_matched_by_path_alone():
    parent = Taxonomy.from_paths([["forest", "mixed"], ["crops", "mixed"]])
    tree = Taxonomy.from_paths([["Crops", "Mixed"], ["urban", "mixed"], ["grass", "mixed"]])
    assert match_classes(tree, parent) == [2, 3, None, None, None, None]


def test_a_further_band_changes_no_answer_at_first():
    parent = make_parent(backbone="test_resnet", decoder={"name": "light", "width": 8})
    images = torch.randn(2, 4, 32, 32)
    child = fine_tune(parent, bands=["nir", *RGB])
    torch.testing.assert_close(child.network(images), parent.network(images[:, 1:]))


def test_a_missing_band_is_named():
    with progress.collected_warnings() as warnings:
        fine_tune(make_parent(), bands=["red", "green"])
    assert len(warnings) == 1 and "the bands blue, which the job lacks" in warnings[0]


@pytest.mark.parametrize(
    ("task", "changes"), [("segmentation", {"decoder": {"name": "unet", "width": 2}}), ("scene", {})]
)
def test_another_decoder_or_task_takes_the_backbone_alone(task, changes):
    parent = make_parent(backbone="test_resnet", decoder={"name": "light", "width": 2})
    child = fine_tune(parent, task=task, **changes).weights()
    old = parent.weights()
    assert all(torch.equal(child[name], old[name]) for name in old if name.startswith("trunk.backbone."))
    assert not torch.equal(child["method.head.bias"], old["method.head.bias"])


def test_the_job_alone_decides_whether_the_backbone_is_frozen():
    frozen_parent = make_parent(backbone=PIXEL | {"freeze": True})
    assert not fine_tune(frozen_parent).network.architecture.backbone.is_frozen
    assert fine_tune(make_parent(), backbone={"freeze": True}).network.architecture.backbone.is_frozen


def test_a_translu_model_gives_its_trained_branch_to_a_method_that_the_job_names():
    parent = transfer_from(make_parent("bhccm"), bands=[*RGB, "nir"])
    with pytest.raises(ConfigError, match="Name another in model.method"):
        fine_tune(parent)
    child = fine_tune(parent, method="bhccm")
    torch.testing.assert_close(child.network.trunk.state_dict(), parent.network.trunk.state_dict())


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"backbone": "resnet18"}, ConfigError, "which has 'pixel'"),
        ({"backbone": {"name": "pixel", "width": 9}}, ConfigError, "options of model.backbone out"),
        ({"bands": ["vv", "vh"]}, ModelError, "reads the bands red, green, blue"),
        ({"task": "multilabel"}, ConfigError, "does not serve the task 'multilabel'. Name another"),
        ({"method": {"name": "translu", "source": "x"}}, ValueError, "Leave model.from out"),
    ],
)
def test_a_job_that_does_not_suit_the_parent_is_refused(changes, kind, message):
    with pytest.raises(kind, match=message):
        fine_tune(make_parent("haf"), **changes)


def test_a_backbone_for_series_needs_the_parents_bands():
    bands = [f"{band}@{step}" for step in (1, 2) for band in RGB]
    parent = make_parent(backbone="convlstm", bands=bands)
    with pytest.raises(ModelError, match="in this order: red@1"):
        fine_tune(parent, bands=bands[::-1])
