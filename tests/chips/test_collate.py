"""Training and prediction normalise stored chips alike."""

import numpy as np
import pytest
import torch

from landtree.chips.loading.collate import to_tensors
from landtree.models import Model, normalisation
from tests.models import tiny

MEAN = np.array([500.0, -20.0, 900.0, 0.0])
STD = np.array([300.0, 150.0, 700.0, 400.0])


@pytest.fixture(scope="module")
def model():
    metadata = tiny.make_metadata({"backbone": "pixel"}, bands=["blue", "green", "red", "nir"])
    inputs = metadata.inputs.model_copy(update={"mean": MEAN.tolist(), "std": STD.tolist()})
    return Model(metadata.model_copy(update={"inputs": inputs}))


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "int32", "float32", "float64"])
def test_each_chip_is_normalised_by_its_scale_offset_and_gaps_become_the_mean(model, monkeypatch, dtype):
    monkeypatch.setattr(normalisation, "_VALUES_PER_CHUNK", 2 * 4 * 9)
    random = np.random.default_rng(0)
    stored = random.integers(0, 255, (5, 4, 3, 3)).astype(dtype)
    stored.flags.writeable = False
    scale_offset = random.uniform(1, 9, (5, 2, 4)).astype("float32")
    valid = np.ones((5, 3, 3), np.uint8)
    valid[3, 1] = 0

    batch = to_tensors({"image": stored, "valid": valid, "label": valid, "units": scale_offset}, model)

    physical = stored * scale_offset[:, 0, :, None, None] + scale_offset[:, 1, :, None, None]
    expected = (physical - MEAN[:, None, None]) / STD[:, None, None] * valid[:, None]
    np.testing.assert_allclose(batch.images, expected, atol=1e-5)
    at_prediction = model.normalise(torch.tensor(physical, dtype=torch.float32), batch.valid)
    np.testing.assert_allclose(at_prediction, expected, atol=1e-5)
