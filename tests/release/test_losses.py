"""A seed gives the release's losses, learning rates and validation scores, epoch by epoch."""

import pytest

from tests.release import cases, fixtures, internals


@pytest.mark.parametrize("name", cases.TRAINED)
def test_training_takes_the_released_course(data, tmp_path, name):
    job = cases.job_of(data, cases.TRAINED[name])

    epochs = internals.fit(job, tmp_path)

    fixtures.assert_same_training(fixtures.losses_and_scores(epochs), fixtures.recorded("losses")[name])
