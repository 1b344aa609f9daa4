"""Runs, sweeps and grids that start from pretrained weights or from a registered model."""

import pytest
import safetensors.torch
import timm
import torch

import landtree
from landtree.distributed.local import LocalExecutor
from landtree.experiments.context import ExperimentContext
from landtree.experiments.sweeps.sweep import Sweep
from landtree.experiments.sweeps.trials import Trial
from landtree.registry.cards import read_card
from landtree.storage.workspace import Workspace
from landtree.submission.job_needs import data_paths
from tests.generated import TAXONOMY, client_of, load_job, write_site

PRETRAINED = (
    "model.backbone={name: test_resnet, pretrained: rgb.safetensors, pretrained_statistics: {mean: 7, std: 900}}",
    "model.decoder={name: light, width: 8}",
    "train.epochs=1",
    "tune.trials=1",
)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = write_site(tmp_path_factory.mktemp("site"), 64, 64)
    safetensors.torch.save_file(timm.create_model("test_resnet").state_dict(), site / "rgb.safetensors")
    (site / "changed.csv").write_text(TAXONOMY.replace("water,,", "water,lake,"))
    return site


@pytest.fixture(scope="module")
def workspace(site):
    return site / "workspace"


@pytest.fixture
def context(workspace):
    return ExperimentContext(Workspace.at(workspace), LocalExecutor())


@pytest.fixture(scope="module")
def parent_uri(site, workspace):
    return landtree.train(load_job(site, "train.epochs=1"), workspace=workspace, local=True)["model_uri"]


def child_job(site, parent_uri, *overrides):
    return load_job(site, "name=child", "taxonomy=changed.csv", f"model={{from: '{parent_uri}'}}", *overrides)


def test_a_run_keeps_the_normalisation_of_the_release_that_began_it(site, workspace, context):
    job = load_job(site, *PRETRAINED, "name=begun")
    context.folder(job).write("tracking", token="0")  # The first thing that the first release wrote.
    data_means = context.run(job).store.manifest.inputs.mean

    def trained_means(**options):
        result = landtree.train(job, workspace=workspace, local=True, **options)
        means = landtree.load_model(result["model_uri"], workspace=workspace).metadata.inputs.mean
        assert landtree.load_dataset(job, workspace=workspace, local=True).mean.tolist() == pytest.approx(means)
        return means

    assert trained_means() == data_means
    assert context.run(job).is_from_first_release
    assert trained_means(fresh=True) == [7, 7, 7, data_means[3]]
    assert not context.run(job).is_from_first_release


def test_all_trials_of_a_sweep_have_the_normalisation_of_the_release_that_began_it(site, workspace, context):
    old_sweep = Sweep(context, load_job(site, *PRETRAINED, "name=old-sweep"))
    old_sweep.folder.write("tracking", token="0")
    new_sweep = Sweep(context, load_job(site, *PRETRAINED, "name=new-sweep"))

    for sweep in (old_sweep, new_sweep):
        result = landtree.tune(sweep.job, workspace=workspace, local=True)
        means = landtree.load_model(result["model_uri"], workspace=workspace).metadata.inputs.mean
        assert (means[0] == 7) == (sweep is new_sweep)
        assert sweep.trial_run(Trial(0, {}, {})).is_from_first_release == (sweep is old_sweep)


def test_each_setting_for_a_pretrained_backbone_gives_another_run(site, context):
    changes = ["model.backbone.freeze=true", "train.backbone_lr=1e-4", "model.backbone.pretrained_statistics=data"]
    keys = {context.key(load_job(site, *PRETRAINED, change)) for change in ["model.backbone.freeze=false", *changes]}
    assert len(keys) == 4 and context.key(load_job(site, *PRETRAINED)) in keys


def test_a_fine_tuned_model_records_its_parent_and_keeps_its_normalisation(site, workspace, parent_uri):
    job = child_job(site, parent_uri, "model.backbone.freeze=true", "data.split.seed=1", "train.epochs=1")
    parent = landtree.load_model(parent_uri, workspace=workspace)

    assert landtree.check(job, workspace=workspace)["bands"] == parent.bands
    result = landtree.train(job, workspace=workspace, local=True)

    child = landtree.load_model(result["model_uri"], workspace=workspace)
    assert child.metadata.fine_tuned_from.checksum == parent.checksum()
    assert child.metadata.inputs.mean == parent.metadata.inputs.mean
    torch.testing.assert_close(child.network.backbone.state_dict(), parent.network.backbone.state_dict())
    card = read_card(client_of(workspace).get_model_version("child", "1").tags)
    assert (card["source"], card["method"]) == (parent_uri, "sahc")


def test_the_key_follows_the_parents_content_and_the_method_that_is_trained(site, workspace, context, parent_uri):
    parent = landtree.load_model(parent_uri, workspace=workspace)
    parent.save(site / "copy")
    next(parent.network.parameters()).data.add_(1)
    parent.save(site / "other")
    key = context.key(child_job(site, parent_uri))

    assert context.key(child_job(site, "copy")) == key
    assert context.key(child_job(site, "other")) != key
    assert context.key(child_job(site, parent_uri, "model.method=haf")) != key
    assert str(site / "copy") in data_paths([child_job(site, "copy")])


def test_a_grid_tunes_the_options_of_the_inherited_method(site, workspace, parent_uri):
    overrides = ("name=grid", "train.epochs=1", "tune.trials=2", "grid={train.seed: [0], sweep: true}")

    (cell,) = landtree.grid(child_job(site, parent_uri, *overrides), workspace=workspace, local=True)["cells"]

    assert landtree.load_model(cell["model_uri"], workspace=workspace).metadata.architecture["method"]["name"] == "sahc"
    assert "model.method.consensus_weight" in cell["tuned"]
