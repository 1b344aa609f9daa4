"""Which jobs share a run, a grid or a dry run. `tests/release` holds the keys of released jobs."""

import sys

import pytest

import landtree
from landtree.distributed.local import LocalExecutor
from landtree.errors import ModelError
from landtree.experiments.context import ExperimentContext
from landtree.experiments.keys import grid_key
from landtree.experiments.sweeps.sweep import Sweep
from landtree.plugins import loader
from landtree.plugins.registry import LOSSES
from landtree.storage.workspace import Workspace
from tests.generated import load_job

GRID = "grid={train.seed: [0, 1]}"
METRIC_PLUGIN = """
import landtree
from landtree.evaluation.metrics import Metric

@landtree.register_metric("worst")
class Worst(Metric):
    def compute(self, counts):
        return counts.{}.min(-1)
"""


@pytest.fixture
def context(site):
    return ExperimentContext(Workspace.at(site / "workspace"), LocalExecutor(), dry=True)


def all_keys(context, job):
    return context.key(job), Sweep(context, job).folder.path.name, grid_key(job, job.grid)


@pytest.mark.parametrize(
    "default",
    [
        "train.loss=cross-entropy",
        "train.loss=[{name: cross-entropy}]",
        "train.sampling=shuffle",
        "train.metrics=[]",
        "train.augment.transforms=[]",
    ],
)
def test_a_default_that_is_spelt_out_changes_no_key(site, context, default):
    assert all_keys(context, load_job(site, GRID, default)) == all_keys(context, load_job(site, GRID))


def test_another_loss_changes_every_key(site, context):
    keys = all_keys(context, load_job(site, GRID))
    changed = all_keys(context, load_job(site, GRID, "train.loss=[cross-entropy, cross-entropy]"))
    assert not set(keys) & set(changed)


def test_the_run_key_covers_the_code_of_a_plugin_only_if_the_job_names_its_class(
    site, context, monkeypatch, scratch_registries
):
    def keys_with(score):
        (site / "worst_metric.py").write_text(METRIC_PLUGIN.format(score))
        with monkeypatch.context() as patch:
            patch.setattr(loader, "_loaded", dict(loader._loaded))
            patch.setattr(sys, "dont_write_bytecode", True)
            try:
                job = load_job(site, "plugins=worst_metric.py")
                return context.key(job), context.key(job.override({"train.metrics": ["worst"]}))
            finally:
                del sys.modules["worst_metric"]

    unnamed_before, named_before = keys_with("iou")
    unnamed_after, named_after = keys_with("f1")
    assert unnamed_before == unnamed_after and named_before != named_after


def test_jobs_share_a_dry_run_unless_they_differ_in_what_it_tries(site, context, monkeypatch):
    tried = []
    monkeypatch.setattr("landtree.experiments.context.dry_run_model", lambda job, *_, **__: tried.append(job))
    base = load_job(site)
    seed = base.override({"train.seed": 1, "train.lr": 0.5})
    loss = base.override({"train.loss": ["cross-entropy", "cross-entropy"]})
    for job in (base, seed, loss, loss):
        context.dry_run(job)
    assert tried == [base, loss]


def test_a_loss_that_fails_is_refused_with_its_kind_after_the_same_network_passed(site, context, scratch_registries):
    @landtree.register_loss("refusing")
    class Refusing(LOSSES["cross-entropy"]):
        def compute(self, batch):
            raise ModelError("This loss needs larger chips.")

    context.dry_run(load_job(site, "model.method=flat"))
    for _ in range(2):
        with pytest.raises(ModelError, match="needs larger chips"):
            context.dry_run(load_job(site, "model.method=flat", "train.loss=refusing"))
