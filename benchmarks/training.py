"""Steady samples a second of `landtree train`, against a bare loop and against TorchGeo. ResNet-18 with U-Net."""

import statistics
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import cross_entropy

import landtree
from benchmarks.data import BANDS, CLASSES, ensure_tile, prepare_on_ray, tile_job
from benchmarks.harness import Harness, median_ratio
from landtree.chips.loading.collate import to_tensors
from landtree.chips.store.store import ChipStore
from landtree.distributed.machine import machine_cores
from landtree.models.device import autocast, compute_dtype
from landtree.models.model import Model
from landtree.training.build_model import build_metadata
from landtree.training.run_folder import RunFolder
from landtree.utils.memory import keep_freed_memory

_BATCH_SIZE = 8
_DEFAULT_SIDE = 1792
_OVERRIDES = {"train": {"epochs": 3, "batch_size": _BATCH_SIZE}}
_CPU = torch.device("cpu")
_UNIT = "samples a second"


class BareLoop:
    """The plainest PyTorch loop over the same network, on one batch that is already in memory."""

    def __init__(self, job: landtree.Job, store: ChipStore) -> None:
        model = Model(build_metadata(job, job.tree(), store))
        batch = to_tensors(store.read("train", np.arange(_BATCH_SIZE)), model)
        self.images = batch.images.contiguous(memory_format=torch.channels_last)
        self.labels = torch.tensor(model.taxonomy.classes_of_label[batch.labels, -1]).flatten()
        self.network = torch.nn.Sequential(model.network.trunk, model.network.method.head).train()
        self.optimizer = torch.optim.AdamW(self.network.parameters(), fused=True)
        self.dtype = compute_dtype("auto", _CPU)

    def train(self, steps: int = 12) -> float:
        """Takes the steps, and returns the samples a second."""
        started = time.perf_counter()
        for _ in range(steps):
            self.optimizer.zero_grad()
            with autocast(_CPU, self.dtype):
                logits = self.network(self.images).movedim(1, -1).flatten(0, 2)
            cross_entropy(logits.float(), self.labels, ignore_index=-1).backward()
            self.optimizer.step()
        return steps * _BATCH_SIZE / (time.perf_counter() - started)


def against_torch(harness: Harness) -> dict:
    """Compares the method `flat` with a bare loop at the same precision."""
    tile = ensure_tile(harness.size or _DEFAULT_SIDE)
    job = tile_job(tile, _OVERRIDES | {"model.method": "flat"})
    loop = BareLoop(job, prepare_on_ray(job, harness.folder))
    torch.set_num_threads(machine_cores())
    keep_freed_memory()
    loop.train(steps=2)  # Warms it up.
    result = harness.compare_rates(_UNIT, ours=partial(_train_landtree, job, harness.folder), reference=loop.train)
    return result | {"precision": str(loop.dtype)}


def against_torchgeo(harness: Harness) -> dict:
    """Compares the defaults of both, and then TorchGeo at our precision."""
    tile = ensure_tile(harness.size or _DEFAULT_SIDE)
    job = tile_job(tile, _OVERRIDES)
    store = prepare_on_ray(job, harness.folder)
    dtype = compute_dtype("auto", _CPU)
    equal_precision = "bf16-mixed" if dtype == torch.bfloat16 else "32-true"
    torch.set_num_threads(machine_cores())
    rates = harness.alternate(
        ours=partial(_train_landtree, job, harness.folder),
        reference=partial(_train_torchgeo, tile, store, "32-true"),
        equal=partial(_train_torchgeo, tile, store, equal_precision),
    )
    return {
        "ratio": median_ratio(rates["ours"], rates["reference"]),
        "ratio_at_equal_precision": median_ratio(rates["ours"], rates["equal"]),
        **rates,
        "unit": _UNIT,
        "precision": str(dtype),
    }


def _train_landtree(job: landtree.Job, workspace: Path) -> float:
    """Returns the rate after the first epoch. It counts waiting for data and augmentation, but not checkpoints."""
    landtree.train(job, workspace=workspace, fresh=True)
    run = RunFolder(next((workspace / "runs").glob("[!.]*")))
    later_epochs = run.read("history")["epochs"][1:]
    return statistics.harmonic_mean([epoch["train.chips_per_second"] for epoch in later_epochs])


def _train_torchgeo(tile: Path, store: ChipStore, precision: str) -> float:
    """Returns the rate of TorchGeo's segmentation task after its first two steps."""
    # Imported here, so that `against_torch` runs without TorchGeo.
    import lightning
    from torchgeo.trainers import SemanticSegmentationTask

    from benchmarks import peer

    step_ends = []

    class StepTimer(lightning.Callback):
        def on_train_batch_end(self, *_: object) -> None:
            step_ends.append(time.perf_counter())

    task = SemanticSegmentationTask("unet", "resnet18", in_channels=BANDS, num_classes=CLASSES, ignore_index=-1)
    loader = peer.build_loader(str(tile), store, chips=8 * _BATCH_SIZE, batch_size=_BATCH_SIZE, workers=1)
    trainer = lightning.Trainer(
        max_steps=7,
        precision=precision,
        callbacks=[StepTimer()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(task, loader)
    return _BATCH_SIZE / statistics.fmean(end - start for start, end in pairwise(step_ends[1:]))
