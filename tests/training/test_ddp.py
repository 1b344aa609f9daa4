"""Two real DDP processes against one, without Ray."""

import time
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.multiprocessing

from landtree.chips.loading.loader import LocalChipLoader
from landtree.taxonomy import UNLABELLED
from tests.generated import BUILT_IN, load_job, loop_of, store_of, with_method, write_site

RECIPE = "train={epochs: 2, batch_size: 5, optimizer: sgd, lr: 0.1, precision: float32, class_weights: inverse}"
RUNS = {
    "whole": [RECIPE, "train.augment.scale=[0.5, 1.5]"],
    "parts": [RECIPE, "train.accumulate=2", "train.epochs=1"],
    "phases": [RECIPE, "task=multilabel", "model.method={name: tbae, scheme: cascade, autoencoder_epochs: 1}"],
    "bfloat16": [RECIPE, "train.precision=bfloat16", "train.epochs=1"],
}
# Its layers of batch normalisation are timm's own kind.
NETWORK = ["model.backbone=test_efficientnet", "model.decoder={name: unet, width: 4}", "train.clip=null"]
STEPS = [(method, labels) for method in BUILT_IN for labels in ("uneven", "none on one rank")]


def gradients(loop, labelled):
    """Of one batch of five chips, in float64, since deep networks magnify rounding."""
    loop.model.network.double()
    generator, own = torch.Generator().manual_seed(0), slice(loop.team.rank, None, loop.team.size)
    images = torch.randn(5, 4, 16, 16, generator=generator).double()
    labels = torch.randint(len(loop.model.taxonomy.nodes), (5, 16, 16), generator=generator)
    labels[1::2, 0 if labelled == "none on one rank" else 3 :] = UNLABELLED
    if loop.model.description.multilabel:
        labels = labels[:, 5, : len(loop.model.taxonomy.nodes)].clamp_max(1)
    loop.stepper.schedule.last_epoch = loop.order.steps  # Some terms start at zero.
    loop.stepper.parallel = loop.team.parallel(loop.model.network, share_buffers=False)
    loop.stepper.step(images[own], images[own, 0] < 2, labels[own])
    return {name: own.grad for name, own in loop.model.network.named_parameters() if own.grad is not None}


def share_waiting(loop):
    """On a clock by which a step takes a second, and the second worker alone waits three for each batch."""
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now, time=time.time, monotonic=time.monotonic)
    batches, step, late = LocalChipLoader.batches, loop.stepper.step, 3 * loop.team.rank

    def after(seconds, result):
        clock.now += seconds
        return result

    loop.stepper.step = lambda *batch: after(4 - late, step(*batch))
    with (
        patch("landtree.training.trainer.time", clock),
        patch.object(LocalChipLoader, "batches", lambda *asked: (after(late, batch) for batch in batches(*asked))),
    ):
        loop.fit()
    return loop.history[0]["train.share_waiting_for_data"]


def work(rank, workers, site, folder):
    if workers > 1:
        torch.set_num_threads(1)
        torch.distributed.init_process_group("gloo", f"file://{folder}/meet", rank=rank, world_size=workers)
    store, found = store_of(load_job(site), folder / f"store-{workers}-{rank}"), {}
    for name, overrides in (RUNS | {"again": RUNS["whole"]}).items():
        job = load_job(site, *overrides)
        loop = loop_of(job, store_of(job, folder / f"store-{workers}-{rank}"), folder / f"{name}-{workers}")
        loop.fit()
        found[name] = loop.model.weights(), [record["train.loss"] for record in loop.history]
    for method, labels in STEPS:
        job = with_method(site, method, RECIPE, *NETWORK)
        own = store if job.task == "segmentation" else store_of(job, folder / f"store-{workers}-{rank}")
        found[method, labels] = gradients(loop_of(job, own, folder / "step"), labels)
    found["waiting"] = share_waiting(
        loop_of(load_job(site, RECIPE, "train.epochs=1"), store, folder / f"waiting-{workers}")
    )
    torch.save(found, folder / f"{workers}-{rank}.pt")


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    torch.multiprocessing.spawn(work, (2, write_site(folder / "site"), folder), nprocs=2)
    work(0, 1, folder / "site", folder)
    return [torch.load(folder / f"{name}.pt") for name in ("1-0", "2-0", "2-1")]


@pytest.mark.parametrize("step", STEPS, ids=" ".join)
def test_a_step_on_two_workers_gives_the_gradients_of_one(found, step):
    alone, first, _ = (own[step] for own in found)
    assert max(own.abs().max() for own in alone.values()) > 0.01
    torch.testing.assert_close(first, alone, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("run", ["whole", "parts", "phases"])
def test_two_workers_with_uneven_shares_train_as_one_does(found, run):
    alone, first, second = (own[run] for own in found)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, alone, rtol=1e-3, atol=1e-4)
    assert any("running_var" in name for name in alone[0])


def test_shared_statistics_in_bfloat16(found):
    assert found[1]["bfloat16"][1] == pytest.approx(found[0]["bfloat16"][1], rel=0.02)


def test_the_leader_records_the_waiting_of_the_worker_that_holds_all_up(found):
    assert found[1]["waiting"] == 0.75


def test_a_seeded_run_repeats_exactly(found):
    for own in found:
        torch.testing.assert_close(own["again"], own["whole"], rtol=0, atol=0)


def test_a_batch_in_parts_gives_the_gradients_of_the_whole(site, tmp_path):
    store, results = store_of(load_job(site), tmp_path), []
    for parts in (1, 2, 5):
        job = load_job(site, RECIPE, f"train.accumulate={parts}")
        loop = loop_of(job, store, tmp_path / "run")
        for layer in loop.model.network.modules():  # Batch normalisation sees a part alone.
            if isinstance(layer, torch.nn.BatchNorm2d):
                layer.forward = lambda values: values
        results.append(gradients(loop, "uneven"))
        assert np.diff([[part.start, part.stop] for part in loop.stepper.parts]).max() == -(-5 // parts)
    for result in results[1:]:
        torch.testing.assert_close(result, results[0])
