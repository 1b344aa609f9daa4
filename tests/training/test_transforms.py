import numpy as np
import pytest
import torch

from landtree.config.train import AugmentConfig
from landtree.training.transforms import DRAWS, augment
from tests.generated import fields


def augmented(settings, codes, count=200):
    labels = torch.tensor(codes, dtype=torch.int16).expand(count, -1, -1)
    draws = np.random.default_rng(0).random((count, DRAWS))
    return augment(labels[:, None].float(), torch.ones_like(labels).bool(), labels, settings, draws)


@pytest.mark.parametrize(
    ("flip", "turns", "forms"), [(True, True, 8), (True, False, 4), (False, True, 4), (False, False, 1)]
)
def test_flips_and_turns_move_images_and_labels_together(flip, turns, forms):
    images, _, labels = augmented(AugmentConfig(flip=flip, quarter_turns=turns), np.arange(9).reshape(3, 3))
    assert torch.equal(images[:, 0], labels.float())
    assert len(labels.unique(dim=0)) == forms


@pytest.mark.parametrize(
    "settings", [AugmentConfig(scale=(0.5, 0.7)), AugmentConfig(rotate=45), AugmentConfig(scale=(0.5, 2), rotate=180)]
)
def test_rescaling_and_rotation_invent_no_labels(settings):
    images, valid, labels = augmented(settings, fields(48, 48, side=16))
    assert torch.equal(labels == -1, ~valid) and not valid.all()
    assert not images[:, 0][~valid].any()
    assert ((images[:, 0] - labels)[valid].abs() < 0.5).float().mean() > 0.95


def test_zooming_in_crops_at_random_places():
    codes = np.arange(64).reshape(8, 8)
    _, valid, labels = augmented(AugmentConfig(flip=False, quarter_turns=False, scale=(2, 2)), codes)
    assert valid.all() and len(labels[:, 0, 0].unique()) == 25
    assert max(len(chip.unique()) for chip in labels) <= 25
