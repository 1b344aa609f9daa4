import numpy as np
import pytest

from landtree.chips.loading import collate
from landtree.models.model import Model
from landtree.training.build_model import build_metadata
from tests.generated import load_job, store_of


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "int32", "float32", "float64"])
def test_each_chip_is_normalised_by_its_own_units_and_gaps_become_the_mean(site, tmp_path, monkeypatch, dtype):
    job, random = load_job(site), np.random.default_rng(0)
    model = Model(build_metadata(job, job.tree(), store_of(job, tmp_path)))
    monkeypatch.setattr(collate, "_CACHED_VALUES", 2 * 4 * 9)
    image, units = random.integers(0, 255, (5, 4, 3, 3)).astype(dtype), random.uniform(1, 9, (5, 2, 4)).astype("f4")
    valid = np.ones((5, 3, 3), np.uint8)
    valid[3, 1] = 0
    image.flags.writeable = False
    values, *_ = collate.to_tensors({"image": image, "valid": valid, "label": valid, "units": units}, model)
    physical = image * units[:, 0, :, None, None] + units[:, 1, :, None, None]
    np.testing.assert_allclose(values, (physical - model.mean.numpy()) / model.std.numpy() * valid[:, None], atol=1e-5)
