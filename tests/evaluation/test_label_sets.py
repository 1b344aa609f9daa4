import numpy as np
import pytest
from sklearn import metrics as reference

from landtree.evaluation.multilabel_metrics import multilabel_metrics, top_leaves
from landtree.taxonomy.sets import label_sets


def test_the_scores_are_scikit_learns(tree):
    generator = np.random.default_rng(0)
    true, said = generator.random((2, 200, 4)) < 0.4
    true[:, 0] |= ~true.any(1)
    stated = np.zeros((200, len(tree.nodes)), dtype=bool)
    stated[:, tree.leaves] = true
    found = multilabel_metrics(tree, label_sets(tree, stated), said.astype(int), np.arange(200))
    by_sample = {"average": "samples", "zero_division": 0}
    assert [found[name] for name in ("accuracy", "hamming_loss", "precision", "recall")] == pytest.approx(
        [
            reference.jaccard_score(true, said, **by_sample),
            reference.hamming_loss(true, said),
            reference.precision_score(true, said, **by_sample),
            reference.recall_score(true, said, **by_sample),
        ]
    )
    finest, top = found["levels"][-1], [np.column_stack([own[:, :3].any(1), own[:, 3]]) for own in (true, said)]
    assert finest["mf1"] == pytest.approx(reference.f1_score(true, said, average="macro"))
    assert finest["confusion"] == reference.multilabel_confusion_matrix(true, said).tolist()
    assert [own["accuracy"] for own in finest["classes"]] == pytest.approx((true == said).mean(0))
    assert found["levels"][0]["oa"] == pytest.approx(reference.jaccard_score(*top, **by_sample))
    assert found["intervals"]["accuracy"][0] < found["accuracy"] < found["intervals"]["accuracy"][1]


def test_what_a_coarse_label_leaves_open_is_not_judged(tree):
    labels = label_sets(tree, np.arange(len(tree.nodes))[None] == tree.find("forest"))
    found = multilabel_metrics(tree, labels, np.array([[1, 0, 0, 0]]), None)
    assert (found["hamming_loss"], found["accuracy"], found["levels"][1]["oa"]) == (0, None, 1)


def test_top_leaves():
    assert top_leaves(np.array([[0.1, 0.5, 0.4]] * 3), np.array([0, 1, 2])).tolist() == [
        [0, 0, 0],
        [0, 1, 0],
        [0, 1, 1],
    ]
