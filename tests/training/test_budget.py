"""The warning that a run has too few steps to learn."""

import pytest
from torch.optim.optimizer import register_optimizer_step_post_hook

import landtree
from landtree.config.train import TrainConfig
from landtree.training.budget import few_steps_warnings
from tests.generated import load_job


@pytest.mark.parametrize(
    ("chips", "settings", "steps", "advice"),
    [
        (18, {}, 20, "train.epochs=600 to take 600"),
        (200, {}, 140, "train.epochs=86 to take 602"),
        (200, {"workers": 4, "accumulate": 2}, 140, "train.epochs=86 to take 602"),
        (32, {"epochs": 199}, 199, "train.epochs=600 to take 600"),
    ],
)
def test_too_few_steps_are_counted_and_the_cure_is_named(chips, settings, steps, advice):
    (warning,) = few_steps_warnings(TrainConfig(**settings), chips)
    assert f"this run has {steps}." in warning
    assert advice in warning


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
