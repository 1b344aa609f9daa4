"""Single-label scores, against scikit-learn's and HiClass's."""

import json

import hiclass.metrics
import numpy as np
import pytest
from sklearn import metrics as sklearn

from landtree import Taxonomy
from landtree.evaluation.metrics import ConfusionCounts

TREE = Taxonomy.from_paths(["abc", "abd", "aec", "f", "ghi", "gj", "xyz"])


def sample(consistent):
    """The last leaf is neither true nor predicted anywhere."""
    generator = np.random.default_rng(0)
    labels = generator.choice([-1, *range(len(TREE.nodes) - 3)], 500)
    if consistent:
        return labels, TREE.classes_of_label[generator.choice(TREE.leaves[:-1], 500)]
    return labels, np.column_stack([generator.integers(size - 1, size=500) for size in TREE.sizes])


def metrics_of(labels, predicted):
    counts = ConfusionCounts(TREE)
    counts.add(labels, predicted)
    return counts.metrics()


@pytest.mark.parametrize("level", range(3))
def test_level_scores_equal_scikit_learns(level):
    labels, predicted = sample(consistent=False)
    scores = metrics_of(labels, predicted)["levels"][level]
    truth = TREE.classes_of_label[labels, level]
    pair = truth[truth >= 0], predicted[truth >= 0, level]
    assert scores["oa"] == pytest.approx(sklearn.accuracy_score(*pair))
    assert scores["mf1"] == pytest.approx(sklearn.f1_score(*pair, average="macro"))
    assert scores["miou"] == pytest.approx(sklearn.jaccard_score(*pair, average="macro"))
    assert scores["confusion"] == sklearn.confusion_matrix(*pair, labels=range(TREE.sizes[level])).tolist()
    expected = sklearn.precision_recall_fscore_support(*pair)
    for name, values in zip(("precision", "recall", "f1", "support"), expected, strict=True):
        assert [class_metrics[name] for class_metrics in scores["classes"][:-1]] == pytest.approx(values)


@pytest.mark.parametrize("consistent", [True, False])
def test_hierarchical_f1_equals_hiclasss(consistent):
    labels, predicted = sample(consistent)
    labels, predicted = labels[labels >= 0], predicted[labels >= 0]
    truth = TREE.classes_of_label[labels]

    def named(classes):
        names = [["".join(TREE.nodes[TREE.levels[i][c]].path) for i, c in enumerate(row)] for row in classes]
        return np.where(truth >= 0, names, "")

    expected = hiclass.metrics.f1(named(truth), named(predicted))
    assert metrics_of(labels, predicted)["hierarchical_f1"] == pytest.approx(expected)


def test_inconsistency_is_the_share_of_non_paths():
    labels, predicted = sample(consistent=False)
    paths = TREE.classes_of_label[TREE.leaves].tolist()
    expected = np.mean([row not in paths for row in predicted[labels >= 0].tolist()])
    assert metrics_of(labels, predicted)["inconsistent"] == pytest.approx(expected)
    assert metrics_of(*sample(consistent=True))["inconsistent"] == 0


def test_counts_add_up_exactly():
    labels, predicted = sample(consistent=False)
    first, second = ConfusionCounts(TREE), ConfusionCounts(TREE)
    first.add(labels[:7], predicted[:7])
    second.add(labels[7:], predicted[7:])
    first.merge(second)
    assert first.metrics() == metrics_of(labels, predicted)


def test_absent_classes_and_levels_give_no_nan():
    metrics = metrics_of(np.array([0, -1]), np.zeros((2, 3), dtype=int))
    assert json.loads(json.dumps(metrics, allow_nan=False))["samples"] == 1
    assert [level["miou"] for level in metrics["levels"]] == [1.0, None, None]
