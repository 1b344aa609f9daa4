"""Choosing the levels' thresholds together, on generated answers."""

import numpy as np
import pytest

from landtree.evaluation.thresholds import fit_thresholds
from landtree.models.postprocess.calibration import RISK, answered_levels
from tests.evaluation.generated_answers import generate, judge, simulate


@pytest.fixture
def generator():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("groups", "size", "depth", "overconfidence"), [(60, 30, 4, 2), (400, 3, 2, 1)])
def test_the_promise_holds_on_new_groups(groups, size, depth, overconfidence):
    broken, answered = simulate(60, [0.9], groups, size, depth, overconfidence)
    assert broken[0] <= RISK
    assert answered[0] > 0.7


def test_unsure_samples_get_coarse_answers_and_little_accuracy_is_wasted(generator):
    validation = generate(generator, 4000, 1, 3)
    new_data = generate(generator, 50_000, 1, 3)
    leaves_alone = validation._replace(confidence=validation.confidence[-1:], correct=validation.correct[-1:])
    leaf_threshold = fit_thresholds(*leaves_alone, [0.93])[0][0]
    _, shares_without_backoff = judge(new_data, [None, None, leaf_threshold])

    accuracy, shares = judge(new_data, fit_thresholds(*validation, [0.93])[0])

    assert 0.93 < accuracy < 0.945
    assert shares.min() > 0.03
    assert 1 - shares.sum() < 0.6 * (1 - shares_without_backoff.sum())
    assert shares @ [1, 2, 3] > shares_without_backoff @ [1, 2, 3]


def test_asking_for_more_accuracy_never_makes_an_answer_finer(generator):
    answers = generate(generator, 300, 10, 4)
    levels = np.stack([answered_levels(answers.confidence, row) for row in fit_thresholds(*answers)])
    assert (levels[0] == 3).all() and (levels[-1] == -1).all()
    assert (np.diff(levels, axis=0) <= 0).all()


@pytest.mark.parametrize("leaf_errors", [30, 500])
def test_a_model_that_is_always_certain_backs_off_to_the_level_that_is_right(leaf_errors):
    correct = np.arange(1000) >= np.array([[20], [leaf_errors]])
    assert fit_thresholds(np.ones((2, 1000)), correct, np.arange(1000), np.ones(1000), [0.965]) == [[1, None]]


def test_a_sample_counts_by_its_weight():
    correct = np.arange(1000)[None] >= 50

    def threshold(weight_of_errors):
        weights = np.where(correct[0], 1, weight_of_errors)
        return fit_thresholds(np.ones((1, 1000)), correct, np.arange(1000), weights, [0.9])[0][0]

    assert threshold(1) == 1 and threshold(3) is None


def test_samples_without_a_confidence_are_left_out(generator):
    answers = generate(generator, 200, 1, 2)
    expected = fit_thresholds(*(values[..., 10:] for values in answers))
    answers.confidence[0, :10] = np.nan
    assert fit_thresholds(*answers) == expected
    assert fit_thresholds(*(values[..., :10] for values in answers), [0.5]) == [[None, None]]
    assert fit_thresholds(*(values[..., :0] for values in answers), [0.5]) == [[None, None]]
