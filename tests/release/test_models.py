"""Models that the release saved still load, and give the same answers."""

import numpy as np
import pytest

import landtree
from tests.release import cases, fixtures
from tests.release.answers import answers_of, assert_same_answers


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    return fixtures.unpack("models", tmp_path_factory.mktemp("released")) / "models"


@pytest.mark.parametrize("name", cases.SAVED)
def test_a_released_model_gives_the_same_answers_and_checksum(models, name):
    model = landtree.load_model(models / name)

    answers = answers_of(model, np.load(models / name / "images.npy"))

    assert_same_answers(answers, np.load(models / name / "answers.npz"))
    # The keys of maps, and of runs that start from this model, hash its checksum.
    assert model.checksum() == fixtures.recorded("keys")["model checksums"][name]
