import time
from functools import partial
from types import SimpleNamespace

import pytest
import torch

from landtree import UserError
from landtree.chips.loading.loader import LocalChipLoader
from landtree.config.train import TrainConfig
from landtree.models import Model
from landtree.training.checkpoints import load_checkpoint
from landtree.training.history import data_wait_warnings
from landtree.training.optim import class_weights, lr_factor
from tests.generated import load_job, loop_of, store_of

# Dropout in the decoder makes the result depend on the random state.
WITH_DROPOUT = ["model.backbone=test_resnet", "model.decoder={name: fpn, width: 32}", "train.epochs=3"]


class Killed(Exception):
    pass


def fit(site, run, *overrides, killed_in=None, killed_after=None):
    job = load_job(site, "train.batch_size=12", *overrides)
    loop = loop_of(job, store_of(job, run.parent / "store"), run)
    step, loop.steps_taken = loop.stepper.step, 0

    def step_or_die(*batch):
        if len(loop.history) + 1 == killed_in or loop.steps_taken == killed_after:
            raise Killed
        loop.steps_taken += 1
        return step(*batch)

    loop.stepper.step = step_or_die
    loop.fit()
    return loop


@pytest.mark.parametrize("damage", [False, True])
def test_a_resumed_run_ends_exactly_as_an_unbroken_one(site, tmp_path, damage):
    fit(site, tmp_path / "whole", *WITH_DROPOUT)
    with pytest.raises(Killed):
        fit(site, tmp_path / "broken", *WITH_DROPOUT, killed_in=3)
    if damage:
        with (tmp_path / "broken" / "checkpoints" / "epoch-000002.pt").open("r+b") as file:
            file.seek(500_000)
            file.write(b"damage" * 100)
    loop = fit(site, tmp_path / "broken", *WITH_DROPOUT)
    assert loop.run.read("outcome")["resumed_from_epoch"] == (1 if damage else 2)
    whole, broken = (load_checkpoint(tmp_path / name / "checkpoints") for name in ("whole", "broken"))
    torch.testing.assert_close(broken["model"], whole["model"], rtol=0, atol=0)


@pytest.mark.parametrize("fault", [None, "mid-write"])
def test_a_run_resumes_within_an_epoch_and_old_checkpoints_go(site, tmp_path, fault):
    settings = [*WITH_DROPOUT, "train.epochs=2", "train.batch_size=4", "train.checkpoint_steps=3"]
    whole, folder = fit(site, tmp_path / "whole", *settings), tmp_path / "broken" / "checkpoints"
    with pytest.raises(Killed):
        fit(site, tmp_path / "broken", *settings, killed_after=whole.order.steps + 7)
    assert [file.name for file in sorted(folder.iterdir())] == [f"epoch-000001-step-00000{step}.pt" for step in (3, 6)]
    if fault:
        (folder / ".epoch-000002.pt.1234.partial").write_bytes(b"PK half")
    loop = fit(site, tmp_path / "broken", *settings)
    assert loop.steps_taken == whole.order.steps - 6 and [file.name for file in folder.iterdir()] == ["epoch-000002.pt"]
    torch.testing.assert_close(loop.model.weights(), whole.model.weights(), rtol=0, atol=0)
    assert [own["train.loss"] for own in loop.history] == [own["train.loss"] for own in whole.history]


def test_compiling_changes_neither_the_result_nor_the_saved_form(site, tmp_path, monkeypatch):
    graphs = []
    monkeypatch.setattr(
        torch, "compile", partial(torch.compile, backend=lambda graph, _: graphs.append(graph) or graph)
    )
    plain, compiled = (fit(site, tmp_path / own, f"train.compile={own}").run.model for own in ("false", "true"))
    torch.testing.assert_close(Model.load(compiled).weights(), Model.load(plain).weights())
    assert len(graphs) == 1


def test_the_best_epoch_is_saved_and_patience_stops(site, tmp_path, monkeypatch):
    scores = iter([0.5, 0.9, 0.9, 0.7, 1.0])
    monkeypatch.setattr("landtree.training.trainer.finest_score", lambda *_: next(scores))
    loop = fit(site, tmp_path / "run", "train.epochs=9", "train.patience=2")
    outcome, checkpoint = loop.run.read("outcome"), load_checkpoint(loop.run.checkpoints)
    assert (outcome["epochs"], outcome["best_epoch"]) == (4, 2)
    saved = Model.load(loop.run.model).weights()
    torch.testing.assert_close(saved, checkpoint["best"]["weights"])
    assert not torch.equal(saved["method.heads.0.weight"], checkpoint["model"]["method.heads.0.weight"])


@pytest.mark.parametrize(
    "overrides",
    [
        ["train.optimizer=sgd", "train.schedule=step", "train.lr=0.3"],
        ["train.optimizer=adam", "train.schedule=polynomial", "train.clip=null"],
        ["train.class_weights=inverse", "train.precision=bfloat16", "model.method=flat"],
        ["train.augment={scale: [0.5, 2], rotate: 30}", "data.split.val=0", "model.method=bhccm"],
    ],
)
def test_each_recipe_learns(site, tmp_path, overrides):
    outcome = fit(site, tmp_path / "run", "train.epochs=12", *overrides).run.read("outcome")
    assert outcome["test"]["levels"][-1]["oa"] > 0.95


def test_a_diverging_run_stops_and_saves_nothing(site, tmp_path):
    with pytest.raises(UserError, match="NaN.*ower train.lr"):
        fit(site, tmp_path / "run", "train.lr=1e30")
    assert not (tmp_path / "run" / "model").exists() and load_checkpoint(tmp_path / "run" / "checkpoints") is None


def test_a_newer_checkpoint_is_refused(tmp_path):
    torch.save({"format": 99}, tmp_path / "epoch-000001.pt")
    with pytest.raises(UserError, match="format version 99"):
        load_checkpoint(tmp_path)


@pytest.mark.parametrize(
    ("schedule", "midway"), [("cosine", 0.5), ("polynomial", 0.5**0.9), ("step", 0.1), ("constant", 1)]
)
def test_schedules(schedule, midway):
    settings = TrainConfig(epochs=10, warmup=0.2, schedule=schedule)
    assert [lr_factor(settings, 10, step) for step in (0, 9, 20, 60)] == pytest.approx([0.05, 0.5, 1, midway])


def test_class_weights(tree):
    counts = [0] * len(tree.nodes)
    for code, count in {1: 100, 2: 25, 9: 75, 4: 50, 3: 50}.items():
        counts[tree.find(code)] = count
    weights = class_weights(TrainConfig(class_weights="inverse"), tree, counts)
    assert [level.tolist() for level in weights] == [[1, 5], [1, 4, 4], [1, 4, 2, 2]]
    weights = class_weights(TrainConfig(class_weights={"water": 3, 2: 7}), tree, counts)
    assert [level.tolist() for level in weights] == [[1, 3], [1, 1, 3], [1, 7, 1, 3]]


def test_a_run_records_how_long_it_waited_for_its_batches(site, tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now, time=time.time, monotonic=time.monotonic)
    monkeypatch.setattr("landtree.training.trainer.time", clock)
    job = load_job(site, "train.batch_size=12", "train.epochs=2")
    loop = loop_of(job, store_of(job, tmp_path / "store"), tmp_path / "run")
    batches, step = LocalChipLoader.batches, loop.stepper.step

    def after(seconds, result):
        clock.now += seconds
        return result

    monkeypatch.setattr(LocalChipLoader, "batches", lambda *asked: (after(9, batch) for batch in batches(*asked)))
    loop.stepper.step = lambda *batch: after(3, step(*batch))
    loop.fit()
    pace = loop.run.read("outcome")["training"]
    assert pace == {"chips_per_second": 1, "share_waiting_for_data": 0.75, "seconds": 12 * loop.order.steps}
    assert "waited for data 75%" in data_wait_warnings(pace, streamed=True, remote=False)[0]
