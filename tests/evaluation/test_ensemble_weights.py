"""Choosing an ensemble's weights and its correction for the priors, on generated scores."""

import numpy as np
import pytest
import torch
from sklearn.metrics import jaccard_score

from landtree import Taxonomy
from landtree.evaluation.ensemble_weights import EnsembleSearch, prior_offsets
from landtree.evaluation.samples import Samples

TREE = Taxonomy.from_paths([["a"], ["b"], ["c"]])
COUNT = 3000


def labels_of(priors=(1 / 3, 1 / 3, 1 / 3)):
    return np.random.default_rng(0).choice(3, COUNT, p=priors)


def member(labels, signal, seed, priors=(1, 1, 1)):
    """Returns the true posteriors of a noisy look at the labels, under these priors."""
    evidence = signal * np.eye(3)[labels] + np.random.default_rng(seed).normal(size=(COUNT, 3))
    scores = torch.tensor(signal * evidence + np.log(priors), dtype=torch.float32).log_softmax(1)
    return Samples([scores], labels, np.arange(COUNT) // 30, np.ones(COUNT), np.zeros(COUNT, bool))


def search_of(*members, metrics=("miou",)):
    return EnsembleSearch(TREE, members, np.bincount(members[0].labels), metrics)


def test_the_score_is_the_metric_of_the_mixture():
    labels = labels_of()
    first, second = member(labels, 1, 1), member(labels, 1, 2)
    predicted = (0.25 * first.scores[0].exp() + 0.75 * second.scores[0].exp()).argmax(1)

    assert search_of(first, second).score((0.25, 0.75)) == pytest.approx(
        jaccard_score(labels, predicted, average="macro")
    )


def test_equal_members_with_their_own_errors_share_the_weight_and_a_wrong_one_gets_none():
    labels = labels_of()
    search = search_of(member(labels, 1.5, 1), member(labels, 1.5, 2), member((labels + 1) % 3, 3, 3))

    weights = search.choose_weights()

    assert weights == pytest.approx((0.5, 0.5, 0), abs=0.12) and weights[2] == 0
    assert search.score(weights) > search.score(search.alone(0)) + 0.05


def test_a_costly_member_is_dropped_only_if_it_adds_little():
    labels = labels_of()
    good = member(labels, 1.5, 1)
    redundant = search_of(good, good)
    helpful = search_of(good, member(labels, 1.5, 2))

    assert redundant.without_costly_members((0.6, 0.4), [1, 10]) == (1, 0)
    assert redundant.without_costly_members((0.6, 0.4), [10, 1]) == (0.6, 0.4)
    assert helpful.without_costly_members((0.6, 0.4), [1, 10]) == (0.6, 0.4)


def test_the_correction_undoes_a_prior_that_is_too_strong_and_is_otherwise_left_out():
    priors = np.array([0.8, 0.15, 0.05])
    labels = labels_of(priors)

    assert search_of(member(labels, 1.5, 1, priors**2)).choose_correction((1.0,)) == 0.5
    assert search_of(member(labels, 1.5, 1, priors), metrics=["oa"]).choose_correction((1.0,)) == 0


def test_a_class_without_labels_gains_nothing_from_the_correction():
    common, rare, unseen = prior_offsets(TREE, [900, 100, 0], 0.5)

    assert rare - common == pytest.approx(np.log(3)) and unseen == common
