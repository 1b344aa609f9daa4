"""What a saved model answers, and how close two machines' answers must be."""

import numpy as np
import torch

from tests.release.fixtures import EXACT


def answers_of(model, images):
    """The classes and confidences of `predict`, and every class's probability at each level."""
    answers = model.predict(images)
    values = torch.from_numpy(images)
    valid = values.isfinite().all(1)
    scores = model.score(model.normalise(values, valid))
    for number, level in enumerate(scores, 1):
        answers[f"probabilities{number}"] = level.exp().numpy()
    # Every third row and column is enough, and keeps the fixtures small.
    return {name: array[..., ::3, ::3] if array.ndim > 2 else array for name, array in answers.items()}


def assert_same_answers(found, expected):
    for name in expected:
        assert_same_array(found[name], expected[name], name)


def assert_same_array(found, expected, name, exact=EXACT):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), name
    if exact:
        np.testing.assert_array_equal(found, expected, err_msg=name)
    elif name.startswith("probabilities"):
        np.testing.assert_allclose(found, expected, atol=2e-4, err_msg=name)
    else:  # Where two classes are all but tied, another CPU may choose the other.
        same = np.isclose(found, expected, rtol=0, atol=1e-3, equal_nan=True)
        assert same.mean() >= 0.98, name
