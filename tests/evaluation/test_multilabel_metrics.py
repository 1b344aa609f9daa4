"""Multi-label scores, against scikit-learn's."""

import numpy as np
import pytest
from sklearn import metrics as sklearn

from landtree.evaluation.multilabel_metrics import multilabel_metrics, top_leaves
from landtree.taxonomy.sets import label_sets


def test_the_scores_are_scikit_learns(tree):
    generator = np.random.default_rng(0)
    true, predicted = generator.random((2, 200, 4)) < 0.4
    true[:, 0] |= ~true.any(1)
    stated = np.zeros((200, len(tree.nodes)), dtype=bool)
    stated[:, tree.leaves] = true
    metrics = multilabel_metrics(tree, label_sets(tree, stated), predicted.astype(int), np.arange(200))
    by_sample = {"average": "samples", "zero_division": 0}
    assert [metrics[name] for name in ("accuracy", "hamming_loss", "precision", "recall")] == pytest.approx(
        [
            sklearn.jaccard_score(true, predicted, **by_sample),
            sklearn.hamming_loss(true, predicted),
            sklearn.precision_score(true, predicted, **by_sample),
            sklearn.recall_score(true, predicted, **by_sample),
        ]
    )
    finest = metrics["levels"][-1]
    coarsest = [np.column_stack([leaves[:, :3].any(1), leaves[:, 3]]) for leaves in (true, predicted)]
    assert finest["mf1"] == pytest.approx(sklearn.f1_score(true, predicted, average="macro"))
    assert finest["confusion"] == sklearn.multilabel_confusion_matrix(true, predicted).tolist()
    assert [scores["accuracy"] for scores in finest["classes"]] == pytest.approx((true == predicted).mean(0))
    assert metrics["levels"][0]["oa"] == pytest.approx(sklearn.jaccard_score(*coarsest, **by_sample))
    assert metrics["intervals"]["accuracy"][0] < metrics["accuracy"] < metrics["intervals"]["accuracy"][1]


def test_what_a_coarse_label_leaves_open_is_not_judged(tree):
    labels = label_sets(tree, np.arange(len(tree.nodes))[None] == tree.find("forest"))
    metrics = multilabel_metrics(tree, labels, np.array([[1, 0, 0, 0]]), None)
    assert (metrics["hamming_loss"], metrics["accuracy"], metrics["levels"][1]["oa"]) == (0, None, 1)


def test_top_leaves():
    assert top_leaves(np.array([[0.1, 0.5, 0.4]] * 3), np.array([0, 1, 2])).tolist() == [
        [0, 0, 0],
        [0, 1, 0],
        [0, 1, 1],
    ]
