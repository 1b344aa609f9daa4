"""Bootstrap intervals, by simulation with blocks that differ and pixels that do not."""

import numpy as np
import pytest

from landtree import Taxonomy
from landtree.evaluation.metrics import ConfusionCounts

TREE = Taxonomy.from_paths("abc")


def intervals_of(labels, predicted, groups):
    counts = ConfusionCounts(TREE)
    counts.add(labels, predicted[:, None], groups)
    return counts.metrics()["levels"][0]["intervals"]


def simulate_intervals(generator, blocks):
    labels = generator.integers(3, size=(blocks, 50))
    wrong = generator.random(labels.shape) > generator.beta(4, 1.5, (blocks, 1))
    return intervals_of(labels, (labels + wrong) % 3, np.arange(blocks))


@pytest.mark.long
@pytest.mark.parametrize("blocks", [8, 40])
def test_intervals_cover_the_true_scores(blocks):
    generator = np.random.default_rng(0)
    accuracy = 4 / 5.5
    true_scores = {"oa": accuracy, "mf1": accuracy, "miou": accuracy / (2 - accuracy)}
    trials = [simulate_intervals(generator, blocks) for _ in range(300)]
    for name, score in true_scores.items():
        assert 0.9 <= np.mean([intervals[name][0] <= score <= intervals[name][1] for intervals in trials]) <= 0.99


def test_faultless_groups_or_a_single_one_give_no_false_certainty():
    labels = np.zeros((10, 500), dtype=int)
    assert intervals_of(labels, labels, np.arange(10))["oa"] == pytest.approx([0.025**0.1, 1])
    assert intervals_of(labels, labels, np.zeros(10, dtype=int))["oa"] is None
