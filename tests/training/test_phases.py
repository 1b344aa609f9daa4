"""The autoencoder's schemes, and weight averaging."""

from dataclasses import replace
from itertools import pairwise

import pytest
import torch

from landtree import UserError
from landtree.training.build_model import check_options
from tests.generated import load_job, loop_of, store_of

PATCHES = ["task=multilabel", "data.chip=3", "train.batch_size=256", "train.lr=0.01", "train.epochs=6"]


def job_of(site, scheme, *more):
    method = f"{{name: autoencoder, scheme: {scheme}, classifier: [16], autoencoder_epochs: 2, round_epochs: 2}}"
    return load_job(site, *PATCHES, f"model={{method: {method}}}", *more)


@pytest.mark.parametrize("backbone", ["spectral", "pixel"])
@pytest.mark.parametrize(("scheme", "turns"), [("joint", "BBBBBB"), ("cascade", "AACCCC"), ("iterative", "ACCACC")])
def test_a_frozen_part_does_not_move(site, scheme, turns, backbone):
    job = job_of(site, scheme, f"model.backbone={backbone}")
    loop = loop_of(job, store_of(job, site), site / "run")
    states = [loop.model.weights(), *(loop.model.weights() for _ in loop.epochs())]
    moved = [
        {name.split(".")[1] for name in one if not one[name].equal(other[name])} for one, other in pairwise(states)
    ]
    parts = {"A": {"backbone", "decoder"}, "C": {"classifier", "head"}}
    assert moved == [parts.get(turn, parts["A"] | parts["C"]) for turn in turns]
    assert turns[loop.best["epoch"] - 1] != "A"


def test_each_part_has_its_own_rate_and_schedule(site):
    steps = ["train.schedule=step", "train.step_epochs=2", "train.step_factor=0.5", "train.warmup=0"]
    job = job_of(site, "iterative", *steps, "model.method.autoencoder_lr=0.1", "model.method.autoencoder_step_epochs=1")
    loop = loop_of(job, store_of(job, site), site / "run")
    groups = loop.stepper.optimizer.param_groups
    rates = [(groups[2]["lr"], groups[0]["lr"]), *((groups[2]["lr"], groups[0]["lr"]) for _ in loop.epochs())]
    assert [rates[0][0], rates[3][0]] == [0.1, 0.05]
    assert [rates[epoch][1] for epoch in (1, 2, 4, 5)] == [0.01, 0.01, 0.005, 0.005]


@pytest.mark.parametrize("stop", [1, 3, 4])
def test_a_run_resumes_in_its_phase_with_its_average(site, stop):
    job = job_of(site, "iterative", "train.average=0.9", "train.patience=2")
    store = store_of(job, site)
    whole, first = (loop_of(job, store, site / name) for name in ("whole", "parted"))
    first.assignment = replace(first.assignment, until=stop)
    list(first.epochs())
    second, whole = loop_of(job, store, site / "parted"), loop_of(job, store, site / "whole")
    torch.manual_seed(1)
    whole.fit()
    second.fit()
    assert [own["train.loss"] for own in second.history] == [own["train.loss"] for own in whole.history]
    torch.testing.assert_close(second.model.weights(), whole.model.weights(), rtol=0, atol=0)


def test_the_classifier_needs_an_epoch(site):
    job = job_of(site, "cascade", "train.epochs=2")
    with pytest.raises(UserError, match="above the autoencoder's 2"):
        check_options(job, job.tree())


def test_the_average_is_what_is_kept(site):
    job = load_job(site, "train.average=0.99", "train.epochs=1")
    loop = loop_of(job, store_of(job, site), site / "run")
    list(loop.epochs())
    kept = [own for own in loop.best["weights"].values() if own.is_floating_point()]
    torch.testing.assert_close(kept, loop.stepper.average.values, check_stride=False)
    assert not loop.best["weights"]["method.heads.0.weight"].equal(loop.model.weights()["method.heads.0.weight"])
