"""The transforms that change values, on a series of two dates with an object's mask."""

import pytest
import torch

from landtree.config.train import AugmentConfig
from landtree.training.transforms import Augmentation, ChipBatch
from landtree.training.transforms.checks import placeholder_band_info

CHIPS = 400
MEAN = torch.tensor([0.1, 0.3, 0.2, 0.4, 0.0])[:, None, None]
STD = torch.tensor([0.02, 0.1, 0.05, 0.2, 1.0])[:, None, None]
INPUTS = placeholder_band_info(
    ["red@1", "nir@1", "red@2", "nir@2", "object"],
    mean=MEAN.flatten().tolist(),
    std=STD.flatten().tolist(),
    time={"mode": "monthly", "steps": ["2024-05", "2024-06"], "bands": ["red", "nir"]},
    added=1,
)
IMAGES = 1 + torch.rand(CHIPS, 5, 4, 4, generator=torch.Generator().manual_seed(0))


def transformed(**transform):
    augmentation = Augmentation(AugmentConfig(flip=False, quarter_turns=False, transforms=[transform]), INPUTS)
    draws = [table.at(0, slice(None)) for table in augmentation.draw_epoch(0, 0, (1, CHIPS))]
    images = augmentation.apply(
        ChipBatch(IMAGES, torch.ones(CHIPS, 4, 4, dtype=bool), torch.zeros(CHIPS)), draws
    ).images
    assert images[:, -1].equal(IMAGES[:, -1])
    return images


@pytest.mark.parametrize(("amount", "per_band"), [(0.2, 0), (0, 0.2)])
def test_gain_multiplies_physical_values_alike_on_all_dates(amount, per_band):
    images = transformed(name="gain", amount=amount, per_band=per_band)
    factors = ((images * STD + MEAN) / (IMAGES * STD + MEAN))[:, :4]
    torch.testing.assert_close(factors, factors[:, :2, :1, :1].repeat(1, 2, 4, 4))
    assert (factors.min(), factors.max()) == pytest.approx((0.8, 1.2), abs=0.01)
    assert torch.allclose(factors[:, 0], factors[:, 1]) == (per_band == 0)


def test_noise_has_the_stated_spread():
    noise = (transformed(name="noise", std=0.3) - IMAGES)[:, :4]
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.3), abs=0.01)


def test_a_band_is_dropped_on_all_dates_and_one_is_always_kept():
    images = transformed(name="band-dropout", probability=0.5)[:, :4]
    dropped = (images == 0).all((2, 3))
    assert images[~dropped].equal(IMAGES[:, :4][~dropped])
    assert dropped[:, :2].equal(dropped[:, 2:]) and not dropped.all(1).any()
    # Half would go, but of the quarter of chips that would lose both bands, each keeps one.
    assert dropped.float().mean() == pytest.approx(0.375, abs=0.04)
