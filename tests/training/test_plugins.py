"""A user's transform and metric, from a plug-in file through a whole run."""

import inspect
import sys

import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

import landtree
from landtree.plugins import loader
from landtree.plugins.registry import METRICS, TRANSFORMS
from tests.generated import client_of, fields, load_job, write_raster
from tests.training import plugins

REGISTRATIONS = """
import landtree


class MinusHits(Metric):
    def compute(self, counts):
        return -counts.hits.sum(-1)


landtree.register_transform("my-noise")(Noise)
landtree.register_metric("kappa")(Kappa)
landtree.register_metric("minus-hits")(MinusHits)
"""


@pytest.fixture
def plugin(site, monkeypatch):
    """Returns the override that loads the plug-in, and afterwards forgets what it registered."""
    for registry in (TRANSFORMS, METRICS):
        monkeypatch.setattr(registry, "_classes", dict(registry.entries()))
    monkeypatch.setattr(loader, "_loaded", dict(loader._loaded))
    (site / "noise_and_kappa.py").write_text(inspect.getsource(plugins) + REGISTRATIONS)
    yield "plugins=[noise_and_kappa.py]"
    del sys.modules["noise_and_kappa"]


def kappa_of(confusion):
    true, predicted = np.indices(np.shape(confusion)).reshape(2, -1)
    return cohen_kappa_score(true, predicted, sample_weight=np.ravel(confusion))


@pytest.mark.long
def test_a_plugins_transform_and_metrics_reach_the_results_and_mlflow(site, plugin):
    workspace = site / "workspace"
    codes = fields(100, 120)
    codes[::7] = 1  # Some labels are wrong, so that no model is faultless.
    write_raster(site / "labels.tif", codes)
    recipe = [plugin, "train.epochs=3", "train.lr=0.005"]
    extras = [
        "train.augment.transforms=[{name: my-noise, std: 1}]",
        "train.metrics=[kappa]",
        "train.monitor=minus-hits",
    ]
    job = load_job(site, *recipe, *extras)

    result = landtree.train(job, workspace=workspace, local=True)

    for level in result["val"]["levels"] + result["test"]["levels"]:
        assert level["kappa"] == pytest.approx(kappa_of(level["confusion"]))
    finest = result["test"]["levels"][-1]
    low, high = finest["intervals"]["kappa"]
    assert low < finest["kappa"] < high

    client = client_of(workspace)

    def logged(run, name):
        return [point.value for point in client.get_metric_history(run["run_id"], name)]

    assert len(logged(result, "val.level3.kappa")) == 3
    # This metric prefers the worst epoch, so no standard one would pick the same.
    assert result["best_epoch"] == 1 + np.argmax(logged(result, "val.level3.minus-hits"))
    assert result["best_epoch"] != 1 + np.argmax(logged(result, "val.level3.miou"))

    evaluated = landtree.evaluate(
        landtree.load_model(result["model_uri"], workspace=workspace), job, workspace=workspace, local=True
    )
    assert evaluated["test"] == result["test"]

    without_noise = landtree.train(load_job(site, *recipe), workspace=workspace, local=True)
    assert logged(result, "train.loss")[-1] > 1.1 * logged(without_noise, "train.loss")[-1]
    assert "kappa" not in without_noise["test"]["levels"][-1]


@pytest.mark.ray
def test_a_plugins_transform_and_metric_reach_two_workers(site, plugin):
    extras = ["train.augment.transforms=[{name: my-noise, std: 1}]", "train.monitor=kappa"]
    job = load_job(site, plugin, "train.epochs=1", *extras)

    alone = landtree.train(job, workspace=site / "alone", local=True)
    together = landtree.train(job.override({"train.workers": 2}), workspace=site / "together")

    finest = together["test"]["levels"][-1]
    assert finest["kappa"] == pytest.approx(kappa_of(finest["confusion"]))
    assert finest["kappa"] == pytest.approx(alone["test"]["levels"][-1]["kappa"], abs=0.01)
