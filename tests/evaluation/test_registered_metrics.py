"""Every registered metric, and what a user's metric gets and must keep to."""

import subprocess
import sys

import numpy as np
import pytest
from sklearn import metrics as sklearn

from landtree import Taxonomy
from landtree.errors import ConfigError, PluginError
from landtree.evaluation.metrics import ClassCounts, ConfusionCounts, Metric, check_metrics, flatten_metrics
from landtree.evaluation.multilabel_metrics import multilabel_metrics
from landtree.plugins.registry import METRICS, is_built_in
from landtree.tasks import SEGMENTATION
from landtree.training.build_model import check_options
from tests.generated import load_job
from tests.training.plugins import Kappa

BUILT_IN = sorted(name for name, metric in METRICS.entries().items() if is_built_in(metric))
TREE = Taxonomy.from_paths("abc")


@pytest.fixture
def register(monkeypatch):
    """Registers a function of the counts as a metric, for this test alone."""

    def add(name, function, multilabel=False):
        members = {"compute": staticmethod(function), "supports_multilabel": multilabel}
        monkeypatch.setitem(METRICS.entries(), name, type("UserMetric", (Metric,), members))

    return add


def class_counts(confusions):
    confusions = np.array(confusions, dtype=float)
    true = confusions.sum(-1)
    total = np.broadcast_to(true.sum(-1, keepdims=True), true.shape)
    return ClassCounts(confusions.diagonal(0, -2, -1), true, confusions.sum(-2), total)


def random_counts(generator, groups, samples_per_group, accuracy=0.7):
    labels = generator.integers(3, size=(groups, samples_per_group))
    predicted = (labels + (generator.random(labels.shape) > accuracy)) % 3
    counts = ConfusionCounts(TREE)
    counts.add(labels, predicted[:, None], np.arange(groups))
    return counts, labels.ravel(), predicted.ravel()


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_registered_metric_prefers_better_predictions_in_each_draw(name):
    draws = [[[9, 0], [0, 5]], [[8, 1], [1, 4]], [[3, 6], [4, 1]], [[0, 0], [0, 0]]]
    metric = METRICS[name]()

    perfect, good, bad, empty = metric.compute(class_counts(draws))

    assert perfect > good > bad
    assert np.isnan(empty)
    assert metric.compute(class_counts(draws[1])) == good


def test_an_extra_metric_is_added_and_changes_nothing_else(register):
    register("kappa", Kappa().compute)
    counts, labels, predicted = random_counts(np.random.default_rng(0), 20, 50)

    metrics = counts.metrics(["kappa"])

    expected = sklearn.cohen_kappa_score(labels, predicted)
    assert flatten_metrics(metrics, "val")["val.level1.kappa"] == pytest.approx(expected)
    (level,) = metrics["levels"]
    assert list(level) == ["samples", "oa", "mf1", "miou", "kappa", "classes", "confusion", "intervals"]
    del level["kappa"], level["intervals"]["kappa"]
    assert metrics == counts.metrics()


@pytest.mark.long
@pytest.mark.parametrize(("groups", "samples_per_group"), [(20, 50), (100, 1)])
def test_the_interval_of_an_extra_metric_covers_its_true_value_at_any_scale(register, groups, samples_per_group):
    register("percent", lambda counts: 100 * Kappa().compute(counts))
    generator = np.random.default_rng(0)
    true_value = 100 * (0.7 - 1 / 3) / (1 - 1 / 3)

    results = [random_counts(generator, groups, samples_per_group)[0].metrics(["percent"]) for _ in range(150)]

    intervals = [result["levels"][0]["intervals"]["percent"] for result in results]
    assert 0.88 <= np.mean([low <= true_value <= high for low, high in intervals]) < 1


@pytest.mark.parametrize(("groups", "accuracy"), [(1, 0.7), (10, 1)])
def test_an_extra_metric_has_no_interval_where_the_draws_show_no_spread(register, groups, accuracy):
    register("kappa", Kappa().compute)
    (level,) = random_counts(np.random.default_rng(0), groups, 50, accuracy)[0].metrics(["kappa"])["levels"]
    assert level["kappa"] > 0
    assert level["intervals"]["kappa"] is None


def test_an_infinite_score_is_reported_as_none(register):
    register("infinite", lambda counts: counts.hits.sum(-1) / 0)
    (level,) = random_counts(np.random.default_rng(0), 5, 10)[0].metrics(["infinite"])["levels"]
    assert (level["infinite"], level["intervals"]["infinite"]) == (None, None)


def test_a_multilabel_metric_sees_the_true_negatives(register):
    def specificity(counts):
        negatives = counts.total - counts.true
        return (negatives - (counts.predicted - counts.hits)).sum(-1) / negatives.sum(-1)

    register("specificity", specificity, multilabel=True)
    labels, predicted = np.random.default_rng(0).integers(2, size=(2, 80, 3))

    (level,) = multilabel_metrics(TREE, labels, predicted, np.arange(80), ["specificity"])["levels"]

    assert level["specificity"] == pytest.approx(sklearn.recall_score(1 - labels, 1 - predicted, average="micro"))
    low, high = level["intervals"]["specificity"]
    assert low < level["specificity"] < high


def test_a_multilabel_job_refuses_a_metric_for_single_labels(site, register):
    register("kappa", Kappa().compute)
    job = load_job(site, "task=multilabel", "model.method=flat", "train.monitor=kappa")
    with pytest.raises(ConfigError, match="'kappa' is for samples with one class"):
        check_options(job, job.tree())


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("confusion", Kappa().compute, "cannot be called 'confusion'"),
        ("f0.5", Kappa().compute, "cannot be called 'f0.5'"),
        ("mine", lambda counts: counts.misses, "'mine' failed: AttributeError"),
        ("mine", lambda counts: counts.hits.sum() / counts.true.sum(), r"gave the shape \(\)"),
        ("mine", lambda counts: counts.hits.sum(-1) / counts.true.sum(), "mixes the bootstrap draws"),
    ],
)
def test_a_broken_metric_is_refused(register, name, function, message):
    register(name, function)
    with pytest.raises(PluginError, match=message):
        check_metrics([name], SEGMENTATION)


def test_the_metrics_load_without_torch():
    code = "import sys, landtree.evaluation.metrics; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
