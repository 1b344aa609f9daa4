"""The autoencoder's schemes, and weight averaging."""

from dataclasses import replace
from itertools import pairwise

import pytest
import torch

from landtree import UserError
from landtree.training.build_model import check_options
from tests.generated import load_job, store_of, trainer_of

PATCHES = ["task=multilabel", "data.chip=3", "train.batch_size=256", "train.lr=0.01", "train.epochs=6"]


def autoencoder_job(site, scheme, *overrides):
    method = f"{{name: autoencoder, scheme: {scheme}, classifier: [16], autoencoder_epochs: 2, round_epochs: 2}}"
    return load_job(site, *PATCHES, f"model={{method: {method}}}", *overrides)


@pytest.mark.long
@pytest.mark.parametrize("backbone", ["spectral", "pixel"])
@pytest.mark.parametrize(("scheme", "phases"), [("joint", "BBBBBB"), ("cascade", "AACCCC"), ("iterative", "ACCACC")])
def test_a_frozen_part_does_not_move(site, scheme, phases, backbone):
    """An epoch trains the Autoencoder, the Classifier or Both."""
    job = autoencoder_job(site, scheme, f"model.backbone={backbone}")
    trainer = trainer_of(job, store_of(job, site), site / "run")

    states = [trainer.model.weights(), *(trainer.model.weights() for _ in trainer.epochs())]

    moved = [
        {name.split(".")[1] for name in before if not before[name].equal(after[name])}
        for before, after in pairwise(states)
    ]
    parts = {"A": {"backbone", "decoder"}, "C": {"classifier", "head"}}
    parts["B"] = parts["A"] | parts["C"]
    assert moved == [parts[phase] for phase in phases]
    assert phases[trainer.state.best.epoch - 1] != "A"


@pytest.mark.long
def test_an_epoch_without_a_classifier_loses_to_any_score(site, monkeypatch):
    scores = iter([-9.0, -5.0, -7.0, -8.0])
    monkeypatch.setattr("landtree.training.validation.finest_score", lambda *_: next(scores))
    job = autoencoder_job(site, "cascade")
    trainer = trainer_of(job, store_of(job, site), site / "run")

    list(trainer.epochs())

    assert trainer.state.best.epoch == 4


@pytest.mark.long
def test_each_part_has_its_own_rate_and_schedule(site):
    schedule = ["train.schedule=step", "train.step_epochs=2", "train.step_factor=0.5", "train.warmup=0"]
    autoencoder = ["model.method.autoencoder_lr=0.1", "model.method.autoencoder_step_epochs=1"]
    job = autoencoder_job(site, "iterative", *schedule, *autoencoder)
    trainer = trainer_of(job, store_of(job, site), site / "run")
    groups = trainer.train_step.optimizer.param_groups

    def rates():
        return {"classifier": groups[0]["lr"], "autoencoder": groups[2]["lr"]}

    before_epoch = [rates(), *(rates() for _ in trainer.epochs())]

    assert [before_epoch[epoch]["autoencoder"] for epoch in (0, 3)] == [0.1, 0.05]
    assert [before_epoch[epoch]["classifier"] for epoch in (1, 2, 4, 5)] == [0.01, 0.01, 0.005, 0.005]


@pytest.mark.long
@pytest.mark.parametrize("stop", [1, 3, 4])
def test_a_run_resumes_in_its_phase_with_its_average(site, stop):
    job = autoencoder_job(site, "iterative", "train.average=0.9", "train.patience=2")
    store = store_of(job, site)
    stopped = trainer_of(job, store, site / "resumed")
    stopped.spec = replace(stopped.spec, until=stop)
    list(stopped.epochs())
    resumed = trainer_of(job, store, site / "resumed")
    whole = trainer_of(job, store, site / "whole")
    torch.manual_seed(1)

    whole.fit()
    resumed.fit()

    assert [record["train.loss"] for record in resumed.history] == [record["train.loss"] for record in whole.history]
    torch.testing.assert_close(resumed.model.weights(), whole.model.weights(), rtol=0, atol=0)


def test_the_classifier_needs_an_epoch(site):
    job = autoencoder_job(site, "cascade", "train.epochs=2")
    with pytest.raises(UserError, match="above the autoencoder's 2"):
        check_options(job, job.tree())


def test_the_average_is_what_is_kept(site):
    job = load_job(site, "train.average=0.99", "train.epochs=1")
    trainer = trainer_of(job, store_of(job, site), site / "run")

    list(trainer.epochs())

    best_weights = trainer.state.best.weights
    kept = [tensor for tensor in best_weights.values() if tensor.is_floating_point()]
    torch.testing.assert_close(kept, trainer.train_step.ema.values, check_stride=False)
    assert not best_weights["method.heads.0.weight"].equal(trainer.model.weights()["method.heads.0.weight"])
