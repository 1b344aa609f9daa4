"""The warning that a run has too few steps to learn."""

import re

import pytest
from torch.optim.optimizer import register_optimizer_step_post_hook

import landtree
from landtree.config.train import TrainConfig
from landtree.training.budget import few_steps_warnings
from tests.generated import load_job


@pytest.mark.parametrize(
    ("chips", "settings", "steps"),
    [
        (18, {}, 20),
        (200, {}, 140),
        (200, {"workers": 4, "accumulate": 2}, 140),
        (32, {"epochs": 199}, 199),
        (10_000, {"steps": 150}, 150),
    ],
)
def test_too_few_steps_are_counted_and_the_cure_works(chips, settings, steps):
    (warning,) = few_steps_warnings(TrainConfig(**settings), chips)
    assert f"this run has {steps}." in warning
    advised = int(re.search(r"train\.steps=(\d+)", warning)[1])
    assert few_steps_warnings(TrainConfig(**settings | {"steps": advised}), chips) == []


@pytest.mark.parametrize(("chips", "settings"), [(32, {"epochs": 200}), (289, {}), (200, {"batch_size": 8})])
def test_enough_steps_give_no_warning(chips, settings):
    assert few_steps_warnings(TrainConfig(**settings), chips) == []


@pytest.mark.long
def test_the_warning_counts_the_steps_that_the_run_takes(site):
    optimizer_steps = []
    hook = register_optimizer_step_post_hook(lambda *_: optimizer_steps.append(1))
    try:
        result = landtree.train(load_job(site, "train.epochs=2"), workspace=site / "workspace", local=True)
    finally:
        hook.remove()
    assert f"this run has {len(optimizer_steps)}." in " ".join(result["warnings"])
