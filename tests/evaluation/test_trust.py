"""Intervals, calibration and thresholds, by simulation with blocks that differ and pixels that do not."""

import numpy as np
import pytest
import torch

from landtree import Taxonomy, UserError
from landtree.evaluation.calibration import calibrate, reliability
from landtree.evaluation.metrics import ConfusionCounts
from landtree.evaluation.samples import Samples
from landtree.evaluation.thresholds import fit_thresholds
from landtree.models.model import Model
from landtree.models.postprocess.calibration import ACCURACIES, Calibration, answered_levels, trusted_nodes
from tests.models import tiny

TREE = Taxonomy.from_paths("abc")


def tally_of(generator, blocks):
    labels = generator.integers(3, size=(blocks, 50))
    wrong = generator.random(labels.shape) > generator.beta(4, 1.5, (blocks, 1))
    tally = ConfusionCounts(TREE)
    tally.add(labels, ((labels + wrong) % 3)[:, None], np.arange(blocks))
    return tally.metrics()["levels"][0]


@pytest.mark.parametrize("blocks", [8, 40])
def test_intervals_cover_the_true_scores(blocks):
    generator, accuracy = np.random.default_rng(0), 4 / 5.5
    truth = {"oa": accuracy, "mf1": accuracy, "miou": accuracy / (2 - accuracy)}
    found = [tally_of(generator, blocks)["intervals"] for _ in range(300)]
    for name, value in truth.items():
        assert 0.9 <= np.mean([own[name][0] <= value <= own[name][1] for own in found]) <= 0.99


def test_a_faultless_or_single_unit_gives_no_false_certainty():
    labels, found = np.zeros((10, 500), dtype=int), []
    for units in (np.arange(10), np.zeros(10, dtype=int)):
        tally = ConfusionCounts(TREE)
        tally.add(labels, labels[:, None], units)
        found.append(tally.metrics()["levels"][0]["intervals"]["oa"])
    assert found == [pytest.approx([0.025**0.1, 1]), None]


def simulated(generator, blocks, pixels=100):
    """Each block is over- or underconfident as a whole."""
    fine = generator.beta(3, 1, (blocks, pixels))
    confidence = np.stack([1 - (1 - fine) / 3, fine])
    right = generator.random(fine.shape) < confidence ** np.exp(generator.normal(0, 0.8, (blocks, 1)))
    return confidence.reshape(2, -1), right.reshape(2, -1), np.arange(blocks).repeat(pixels)


@pytest.mark.parametrize(("blocks", "least_answered"), [(30, 0.1), (150, 0.5)])
def test_thresholds_keep_their_promise_on_new_blocks(blocks, least_answered):
    generator = np.random.default_rng(0)
    (confidence, right, _), kept, answered = simulated(generator, 5000, 20), [], []
    for _ in range(100):
        *validation, units = simulated(generator, blocks)
        levels = answered_levels(confidence, fit_thresholds(*validation, units, np.ones(len(units)), [0.9])[0])
        hits = right[levels, np.arange(len(levels))][levels >= 0]
        kept.append(not len(hits) or hits.mean() >= 0.9)
        answered.append((levels >= 0).mean())
    assert np.mean(kept) >= 0.9 and np.mean(answered) > least_answered


def test_a_million_pixels_of_five_blocks_promise_nothing():
    units = np.arange(5).repeat(2000)
    table = fit_thresholds(np.ones((1, len(units))), np.ones((1, len(units)), bool), units, np.full(len(units), 100))
    calibration = Calibration(temperatures=[1], units=5, accuracies=ACCURACIES, thresholds=table)
    assert (
        "too little validation data" in calibration.accuracy_warning(0.9) and calibration.accuracy_warning(0.5) is None
    )
    with pytest.raises(UserError, match="between 0 and 1"):
        calibration.thresholds_for(90)


def test_an_answer_is_the_finest_class_that_is_sure_enough(tree):
    confidence = np.array([[0.99, 0.9, 0.8, 0.5, np.nan], [0.95, 0.9, 0.4, 0.5, np.nan], [0.9, 0.3, 0.9, 0.1, np.nan]])
    nodes = trusted_nodes(tree, np.zeros((3, 5), dtype=int), answered_levels(confidence, [0.7, 0.7, 0.7]))
    assert [tree.nodes[node].name if node >= 0 else None for node in nodes] == [
        "broadleaf",
        "forest",
        "vegetation",
        None,
        None,
    ]


def test_the_temperature_undoes_overconfidence_and_changes_no_class():
    torch.manual_seed(0)
    model, logits = Model(tiny.described({"backbone": "pixel"}, "scene", "1 level")), 2 * torch.randn(5000, 3)
    labels, ones = torch.multinomial(logits.softmax(1), 1)[:, 0].numpy(), np.ones(5000)
    samples = Samples([(3 * logits).log_softmax(1)], labels, np.arange(5000), ones, ones == 0)
    before = model.decide(samples.scores).classes
    model.description = model.description.model_copy(update={"calibration": calibrate(model, samples)})
    measured = reliability(model, samples)
    assert (
        model.temperatures == pytest.approx([3], rel=0.1) and measured["after"][0] < 0.02 < 0.1 < measured["before"][0]
    )
    np.testing.assert_array_equal(model.decide(samples.scores).classes, before)
